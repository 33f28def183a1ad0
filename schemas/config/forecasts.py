"""The `[forecasts.*]` and `[warnings.*]` tables."""

from pydantic import PositiveInt

from prefect_reliability.schemas.config.base import Section


class ForecastConfig(Section):
    """Events and cost by month, from one model."""

    model: str
    months: PositiveInt = 12


class EarlyWarningConfig(Section):
    """A watch on cohorts and modes that run above their baseline."""

    model: str

    def attributes(self) -> list[str]:
        """The units' own columns that name a cohort."""
        return []
