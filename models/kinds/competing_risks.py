"""The adapter for `kind = "competing_risks"`."""

from dataclasses import fields

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.errors import NotIdentifiableError
from prefect_reliability.estimators.core.incomplete import ReportingDelay
from prefect_reliability.estimators.core.result import metric_frame
from prefect_reliability.estimators.repairable import CompetingRisksFit
from prefect_reliability.estimators.repairable.fit import fit_fleet
from prefect_reliability.estimators.repairable.fleet import Fleet
from prefect_reliability.estimators.repairable.options import Options
from prefect_reliability.estimators.repairable.system import Prior
from prefect_reliability.models.common import units_in, unknown_usage_units
from prefect_reliability.models.kind import ModelFit, ModelKind
from prefect_reliability.models.kinds.competing_risks_input import group_fleet
from prefect_reliability.models.kinds.competing_risks_state import fleet_state, stored_state
from prefect_reliability.models.state import RepairableState
from prefect_reliability.models.stray_readings import without_stray_readings
from prefect_reliability.schemas.config.repairable import CompetingRisksModel
from prefect_reliability.schemas.model_input import GroupData
from prefect_reliability.wording import brief, listed

MOST_FRAILTIES = 10_000


class CompetingRisksKind(ModelKind):
    """Power-law processes by mode, with a frailty that all of a unit's modes and windows share."""

    def fit(self, data: GroupData, *, seed: int, delay: ReportingDelay | None) -> ModelFit:
        config = data.model
        assert isinstance(config, CompetingRisksModel)
        fleet, fit = _estimate(data, seed, delay, bare=False)
        fixed_ages = sorted(set(config.ages)) or [
            config.limit[name] for name in config.limit if name == config.scale
        ]
        ages = fixed_ages or _round_ages(float(fleet.windows.end.max()))
        checks, masked, members = fit.checks(), fit.masked_events(), fit.members()
        tables = {
            "parameters": fit.parameters,
            "metrics": fit.metrics(ages, next_failures=config.next_failures),
            "curves": fit.curves(),
            "checks": checks,
            "effects": fit.effects(),
            "contrasts": fit.contrasts(),
            "masked_events": masked.with_columns(date=data.events["date"].gather(masked["event"])).drop(
                "event"
            ),
            "mode_members": members,
        }
        if fit.frailty_variance > 0:
            tables["frailties"] = fit.frailties(MOST_FRAILTIES)
        unused_prior = _add_posterior(tables, fit, config)
        tables["metrics"] = tables["metrics"].with_columns(fit.extrapolated(tables["metrics"]))
        return ModelFit(
            units=fit.units if fleet.unknown_usage is None else units_in(data, data.windows),
            events=fit.events,
            log_likelihood=fit.log_likelihood,
            tables=tables,
            summary=_summary(fit, fleet, config.scale),
            warnings=(*fit.warnings, *unused_prior),
            notes=fit.notes,
            unknown_usage_units=unknown_usage_units(data),
            key_metrics=("shape", "expected_events"),
            charts=tuple(fit.charts().values()),
            state=stored_state(fit, data, seed),
            form=fit.form,
        )

    def _fit_state(self, data: GroupData, *, seed: int, delay: ReportingDelay | None) -> ModelFit:
        fit = _estimate(data, seed, delay, bare=True)[1]
        state = stored_state(fit, data, seed)
        return ModelFit(units=fit.units, events=fit.events, log_likelihood=None, tables={}, state=state)

    def fleet_state(self, fit: ModelFit, data: GroupData) -> RepairableState:
        return fleet_state(fit.state, data)


def _estimate(
    data: GroupData, seed: int, delay: ReportingDelay | None, bare: bool
) -> tuple[Fleet, CompetingRisksFit]:
    config = data.model
    assert isinstance(config, CompetingRisksModel)
    if data.events.is_empty():
        raise NotIdentifiableError("No failure has been recorded.")
    settings = {one.name: getattr(config, one.name) for one in fields(Options) if one.name != "seed"}
    # Units read only at earlier claims are both heavy users and frail, which would bias the frailty variance.
    fleet = group_fleet(without_stray_readings(data) if config.frailty else data, delay)
    return fleet, fit_fleet(fleet, Options(**settings, seed=seed), config.scale, bare=bare)


def _add_posterior(
    tables: dict[str, pl.DataFrame], fit: CompetingRisksFit, config: CompetingRisksModel
) -> list[str]:
    """Adds the rows that a `prior` asks for, or returns why it cannot."""
    if config.prior is None:
        return []
    prior = Prior(config.prior.shape, config.prior.events, config.prior.share)
    try:
        posterior = fit.posterior(shape_prior=prior.shape, events_prior=prior.events, share_prior=prior.share)
    except NotIdentifiableError as error:
        return [f"`prior` is not used. {error}"]
    named = posterior.with_columns(parameter="posterior_" + pl.col("parameter"))
    tables["parameters"] = pl.concat([tables["parameters"], named])
    if fit._richer is None:
        predictions = metric_frame(fit._predictions(config.next_failures, prior))
        tables["metrics"] = pl.concat([tables["metrics"], predictions])
    return []


def _round_ages(oldest: float) -> list[float]:
    """The last three of 1, 2, 5, 10... under the oldest age observed, then that age."""
    steps = [
        float(f"{digit}e{int(np.floor(np.log10(oldest))) + power}")
        for power in (-2, -1, 0)
        for digit in (1, 2, 5)
    ]
    return [*[age for age in steps if age < oldest][-3:], oldest]


def _summary(fit: CompetingRisksFit, fleet: Fleet, scale: str) -> str:
    name, richer = pl.col("parameter"), fit._richer is not None
    shapes = fit.parameters.filter(name.is_in(["form_shape", "wear_shape"] if richer else ["shape"]))
    rising, falling = (
        shapes.filter(side)["mode"].to_list() for side in (pl.col("lower") > 1, pl.col("upper") < 1)
    )
    if len(rising) == shapes.height:
        trend = "The failure rate (ROCOF) rises with age"
    elif len(falling) == shapes.height:
        trend = "The failure rate (ROCOF) falls with age, so nothing is wearing out"
    elif rising:
        trend = f"The failure rate (ROCOF) of {listed(rising, 4)} rises with age"
    else:
        trend = "There is no clear sign of wear-out"
    trend += f" (shape {brief(shapes['estimate'][0])})." if shapes["estimate"].n_unique() == 1 else "."
    used = fit.effects().filter("used").sort(pl.col("effect") != "age_curve", maintain_order=True)
    if len(fit.modes) == 1 and "age_curve" in used["effect"]:
        trend, used = used["finding"][0], used[1:]
    wear = fit._findings and fit._findings.wear
    if wear and rising and not any(wear.survives[fit.modes.index(mode)] for mode in rising):
        trend = f"The failure rate has risen over time, but {wear.doubt}."
    # Where records begin late, a count from new would rest on ages that were never watched.
    late = (fleet.windows.start > 0).mean() > 0.5
    age = float(np.quantile(fleet.windows.end, 0.5 if late else 0.9, method="higher"))
    step = 0.02 if richer else 1e-6
    counts = fit.expected_events([age, age * (1 + step)])
    level = f"The average unit has {brief(counts[0])} failures by {brief(age)} {scale}."
    if late:
        mtbf = age * step / (counts[1] - counts[0])
        level = f"At an age of {brief(age)} {scale}, the average unit's MTBF is {brief(mtbf)} {scale}."
    sentences = [trend, level, *used["finding"]]
    frailty = fit.parameters.filter(
        (name == f"{'form_' * richer}frailty_variance") & (pl.col("lower") > 0.05)
    )
    if frailty.height:
        sentences.append(
            "Units differ in failure rate (frailty): one that has failed often is likely to go on doing so."
        )
    return " ".join(sentences)
