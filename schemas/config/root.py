"""The whole config."""

from pathlib import Path

from pydantic import Field, NonNegativeInt, SerializeAsAny

from prefect_reliability.schemas.config.base import Section
from prefect_reliability.schemas.config.forecasts import EarlyWarningConfig, ForecastConfig
from prefect_reliability.schemas.config.model import ModelConfig
from prefect_reliability.schemas.config.policies import PolicyConfig, ScheduleConfig
from prefect_reliability.schemas.config.sources import SourceConfig
from prefect_reliability.schemas.config.spares import SparesConfig


class Config(Section):
    """One project's sources, models and decisions."""

    file: Path = Field(exclude=True)
    """The config file itself. The loader sets it; other paths are relative to its folder."""

    warehouse: str = "reliability.duckdb"
    publish: str = "published"
    nightly: str = "0 2 * * *"
    seed: NonNegativeInt = 0
    sources: dict[str, SourceConfig] = {}
    models: dict[str, SerializeAsAny[ModelConfig]] = {}
    policies: dict[str, PolicyConfig] = {}
    schedule: ScheduleConfig = ScheduleConfig()
    forecasts: dict[str, ForecastConfig] = {}
    spares: dict[str, SparesConfig] = {}
    warnings: dict[str, EarlyWarningConfig] = {}

    @property
    def folder(self) -> Path:
        return self.file.parent

    @property
    def warehouse_path(self) -> Path:
        return self.folder / self.warehouse

    @property
    def publish_path(self) -> Path:
        return self.folder / self.publish

    def attributes(self, model: str) -> list[str]:
        """Every column of the units that this model, or a decision drawn from it, reads."""
        wanted = list(self.models[model].attributes())
        if any(policy.model == model for policy in self.policies.values()):
            wanted += self.schedule.attributes()
        for watch in self.warnings.values():
            if watch.model == model:
                wanted += watch.attributes()
        return list(dict.fromkeys(wanted))
