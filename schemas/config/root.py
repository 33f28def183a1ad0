"""The whole config."""

import os
import re
from datetime import date, datetime
from difflib import get_close_matches
from pathlib import Path
from typing import Any
from zlib import crc32
from zoneinfo import ZoneInfo, available_timezones

from pydantic import (
    Field,
    NonNegativeInt,
    PositiveInt,
    PrivateAttr,
    SerializeAsAny,
    ValidationInfo,
    field_validator,
    model_validator,
)

from prefect_reliability.schemas.config.base import Positive, Section
from prefect_reliability.schemas.config.calendar import is_cron, machine_zone, zone_exists
from prefect_reliability.schemas.config.forecasts import EarlyWarningConfig, ForecastConfig
from prefect_reliability.schemas.config.kpis import KpiConfig
from prefect_reliability.schemas.config.model import ModelConfig
from prefect_reliability.schemas.config.places import (
    DestinationConfig,
    is_url,
    local_path,
    without_credentials,
)
from prefect_reliability.schemas.config.policies import PolicyConfig, ScheduleConfig
from prefect_reliability.schemas.config.questions import OpenQuestion
from prefect_reliability.schemas.config.sources import Sources
from prefect_reliability.schemas.config.spares import SparesConfig


class Config(Section):
    """One project's sources, models and decisions."""

    file: Path = Field(exclude=True)
    """The config file itself. The loader sets it; other paths are relative to its folder."""

    name: str = Field("reliability", min_length=1, max_length=100)
    warehouse: str = Field("reliability.duckdb", min_length=1)
    publish: str = Field("published", min_length=1)
    nightly: str = "0 2 * * *"
    timezone: str | None = None
    currency: str | None = Field(None, min_length=1, max_length=8)
    seed: NonNegativeInt = 0
    keep_runs: PositiveInt = 30
    large_move: Positive = 0.25
    settle_seconds: Positive = 5
    dask_address: str | None = None
    storage_block: str | None = None
    lease_seconds: Positive = 30
    sources: Sources = {}
    models: dict[str, SerializeAsAny[ModelConfig]] = {}
    kpis: dict[str, KpiConfig] = {}
    policies: dict[str, PolicyConfig] = {}
    schedule: ScheduleConfig = ScheduleConfig()
    forecasts: dict[str, ForecastConfig] = {}
    spares: dict[str, SparesConfig] = {}
    warnings: dict[str, EarlyWarningConfig] = {}
    destinations: dict[str, DestinationConfig] = {}

    _questions: tuple[OpenQuestion, ...] = PrivateAttr(())

    @field_validator("warehouse", "publish")
    @classmethod
    def _is_a_place(cls, place: str, info: ValidationInfo) -> str:
        if (
            info.field_name == "warehouse"
            and is_url(place)
            and not re.fullmatch(r"s3a?://[^/]+/.*[^/]", place)
        ):
            raise ValueError(
                "must be a path, or a file in S3 such as s3://bucket/fleet.duckdb: it needs conditional writes"
            )
        return without_credentials(place)

    @field_validator("nightly")
    @classmethod
    def _is_cron(cls, nightly: str) -> str:
        if not is_cron(nightly):
            raise ValueError(
                f"{nightly!r} is not a valid cron schedule. Give minute, hour, day, month and weekday: "
                '"0 2 * * *" is 02:00 daily'
            )
        return nightly

    @field_validator("timezone")
    @classmethod
    def _is_zone(cls, zone: str) -> str:
        if not zone_exists(zone):
            close = get_close_matches(zone, available_timezones(), n=1, cutoff=0.5)
            raise ValueError(
                f"{zone!r} is not a known time zone. Use a name such as {(close or ['Europe/Berlin'])[0]!r}"
            )
        return zone

    @model_validator(mode="before")
    @classmethod
    def _named_after_its_folder(cls, table: Any) -> Any:
        if not isinstance(table, dict) or "file" not in table:
            return table
        file = Path(os.path.abspath(table["file"]))
        name = file.parent.name if file.stem == "reliability" else file.stem
        return {"name": name[:100] or file.stem, **table}

    @property
    def slug(self) -> str:
        """`name` in the letters that Prefect allows in the names of deployments, artifacts and resources."""
        plain = re.sub(r"[^a-z0-9]+", "-", self.name.lower()).strip("-")
        return (
            plain if plain and self.name.isascii() else f"{plain}-{crc32(self.name.encode()):08x}".lstrip("-")
        )

    @property
    def zone(self) -> str:
        """The time zone of `nightly` and of "today": the machine's own unless `timezone` is set."""
        return self.timezone or machine_zone()

    @property
    def open_questions(self) -> tuple[OpenQuestion, ...]:
        """The questions that `init` left in the file. No run starts while there is one."""
        return self._questions

    def today(self) -> date:
        return datetime.now(ZoneInfo(self.timezone) if self.timezone else None).date()

    @property
    def folder(self) -> Path:
        return self.file.parent

    @property
    def warehouse_path(self) -> Path:
        """The file itself, or the working copy of one at a URL."""
        return local_path(self.folder, self.warehouse, "warehouse.duckdb")

    @property
    def publish_path(self) -> Path:
        """The folder itself, or the working copy of one at a URL."""
        return local_path(self.folder, self.publish, "published")

    def attributes(self, model: str) -> list[str]:
        """Every column of the units that this model, or a decision drawn from it, reads."""
        wanted = list(self.models[model].attributes())
        if any(policy.model == model for policy in self.policies.values()):
            wanted += self.schedule.attributes()
        for watch in self.warnings.values():
            if watch.model == model:
                wanted += watch.attributes()
        return list(dict.fromkeys(wanted))
