"""The adapter for `kind = "growth"`."""

import polars as pl

from prefect_reliability.estimators.core.errors import NotIdentifiableError
from prefect_reliability.estimators.core.incomplete import ReportingDelay
from prefect_reliability.estimators.growth import GrowthFit
from prefect_reliability.estimators.growth.fit import fit_growth_fleet
from prefect_reliability.models.common import unknown_usage_units
from prefect_reliability.models.kind import ModelFit, ModelKind
from prefect_reliability.models.kinds.competing_risks_input import group_fleet
from prefect_reliability.schemas.config.repairable import GrowthModel
from prefect_reliability.schemas.model_input import GroupData
from prefect_reliability.wording import brief

_FORMS = {
    "pexp": "piecewise exponential",
    "pexp_closed_form": "piecewise exponential",
    "pexp_discrete": "piecewise geometric",
    "crow_amsaa": "power law",
}


class GrowthKind(ModelKind):
    """Reliability growth. It describes a design and not the units in service, so it has no fleet state."""

    def fit(self, data: GroupData, *, seed: int, delay: ReportingDelay | None) -> ModelFit:
        config = data.model
        assert isinstance(config, GrowthModel)
        if data.events.is_empty():
            raise NotIdentifiableError("No failure has been recorded.")
        fleet = group_fleet(data, delay)
        fit = fit_growth_fleet(fleet, config.method, config.interval, config.level, seed, config.scale)
        ignored = fleet.delay is not None and config.method != "crow_amsaa"
        return ModelFit(
            units=fit.units,
            events=fit.events,
            log_likelihood=fit.log_likelihood,
            tables={
                "parameters": fit.parameters,
                "metrics": fit.metrics().with_columns(extrapolated=False),
                "curves": fit.curves(),
                "checks": fit.checks(),
            },
            summary=_summary(fit, config.scale),
            warnings=fit.warnings,
            form=_FORMS[config.method],
            notes=("This method does not allow for failures that are not yet reported.",) * ignored,
            unknown_usage_units=unknown_usage_units(data),
            key_metrics=("shape" if config.method == "crow_amsaa" else "growth", "current_mtbf"),
            charts=tuple(fit.charts().values()),
        )


def _summary(fit: GrowthFit, scale: str) -> str:
    trend = fit.parameters.filter(pl.col("parameter") != "rate").row(0, named=True)
    above, below = (trend["lower"] or 0.0) > 1, trend["upper"] is not None and trend["upper"] < 1
    improving, worsening = (below, above) if fit.method == "crow_amsaa" else (above, below)
    verdict = "is growing" if improving else "is falling" if worsening else "shows no clear change"
    return (
        f"Reliability {verdict} ({trend['parameter']} {brief(trend['estimate'])}). "
        f"The mean time between failures is now {brief(fit.current_mtbf)} {scale}."
    )
