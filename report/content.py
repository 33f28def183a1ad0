"""What the report is made from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date

import polars as pl

from prefect_reliability.estimators.core.chart import Chart
from prefect_reliability.schemas.config.forecasts import ForecastConfig
from prefect_reliability.schemas.model_input import GroupData
from prefect_reliability.wording import BLANK, brief, figure


@dataclass(frozen=True)
class FitStory:
    """What one fit has to show beyond its rows in the tables."""

    model: str
    group: str | None
    summary: str
    charts: tuple[Chart, ...]


@dataclass(frozen=True)
class ModelRecord:
    """The units and events that one model read."""

    groups: tuple[GroupData, ...]
    complete_to: date
    """The last day whose failures have nearly all been reported."""


@dataclass(frozen=True, kw_only=True)
class ReportContent:
    title: str
    run_id: str
    as_of: date
    tables: dict[str, pl.DataFrame]
    """Every published table of this run."""
    currency: str | None = None
    problems: tuple[str, ...] = ()
    """A line for each refused source, failed or held fit, and figure that a fault kept from being computed."""
    stories: tuple[FitStory, ...] = ()
    records: Mapping[str, ModelRecord] = field(default_factory=dict)
    """By model."""
    forecasts: Mapping[str, ForecastConfig] = field(default_factory=dict)
    previous: dict[str, pl.DataFrame] = field(default_factory=dict)
    """The last publication's `fits`, `schedule`, `forecast`, `alerts` and `loads`; empty on a first run."""
    history: pl.DataFrame | None = None
    """Key metrics of this run and earlier ones, oldest first:
    run_id, as_of, model, group, mode, metric, at, estimate, lower, upper."""

    @property
    def money_prefix(self) -> str:
        """A sign touches its amount, and a code stands apart: $120, but EUR 120."""
        mark = self.currency or ""
        return mark + "\u00a0" * (mark[-1:].isalpha() or mark.endswith("."))

    def money(self, amount: float | None) -> str:
        """An estimate."""
        return self._marked(figure(amount))

    def exact_money(self, amount: float | None) -> str:
        """A sum that was recorded or given."""
        cents = amount is not None and abs(amount) < 100 and amount % 1
        return self._marked(f"{amount:.2f}".replace("-", "−") if cents else brief(amount))

    def in_currency(self, label: str) -> str:
        return f"{label} ({self.currency})" if self.currency else label

    def _marked(self, text: str) -> str:
        sign = "−" * text.startswith("−")
        return text if text == BLANK else sign + self.money_prefix + text.removeprefix("−")
