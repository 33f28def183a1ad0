"""The adapter for `kind = "competing_risks"`."""

from dataclasses import fields
from typing import Any

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.covariates import Encoding, Term
from prefect_reliability.estimators.core.errors import NotIdentifiableError
from prefect_reliability.estimators.core.folding import sum_by
from prefect_reliability.estimators.core.incomplete import ReportingDelay
from prefect_reliability.estimators.repairable import CompetingRisksFit
from prefect_reliability.estimators.repairable.fit import Options, fit_fleet
from prefect_reliability.estimators.repairable.fleet import Fleet
from prefect_reliability.models.common import floats, misfits, unknown_usage_units, usage_rates
from prefect_reliability.models.kind import ModelFit, ModelKind
from prefect_reliability.models.kinds.competing_risks_input import group_fleet, unit_columns
from prefect_reliability.models.state import DRAWS, RepairableState
from prefect_reliability.schemas.config.repairable import CompetingRisksModel
from prefect_reliability.schemas.model_input import GroupData
from prefect_reliability.wording import brief, listed

MOST_FRAILTIES = 10_000
_MANY_APART = 0.1


class CompetingRisksKind(ModelKind):
    """Power-law processes by mode, with a frailty that all of a unit's modes and windows share."""

    def fit(self, data: GroupData, *, seed: int, delay: ReportingDelay | None) -> ModelFit:
        config = data.model
        assert isinstance(config, CompetingRisksModel)
        if data.events.is_empty():
            raise NotIdentifiableError("No failure has been recorded.")
        settings = {one.name: getattr(config, one.name) for one in fields(Options) if one.name != "seed"}
        fleet = group_fleet(data, delay)
        fit = fit_fleet(fleet, Options(**settings, seed=seed), config.scale)
        fixed_ages = sorted(set(config.ages)) or [
            config.limit[name] for name in config.limit if name == config.scale
        ]
        ages = fixed_ages or _round_ages(float(fleet.windows.end.max()))
        checks, masked, members = fit.checks(), fit.masked_events(), fit.members()
        tables = {
            "parameters": fit.parameters,
            "metrics": fit.metrics(ages),
            "curves": fit.curves(),
            "checks": checks,
            "contrasts": fit.contrasts(),
            "masked_events": masked.with_columns(date=data.events["date"].gather(masked["event"])).drop(
                "event"
            ),
            "mode_members": members,
        }
        if fit.frailty_variance > 0:
            tables["frailties"] = fit.frailties(MOST_FRAILTIES)
        return ModelFit(
            units=fit.units,
            events=fit.events,
            log_likelihood=fit.log_likelihood,
            tables=tables,
            summary=_summary(fit, fleet, config.scale),
            warnings=(*fit.warnings, *misfits(checks), *_usage_warnings(config, fleet)),
            notes=fit.notes,
            unknown_usage_units=unknown_usage_units(data),
            key_metrics=("shape", "expected_events"),
            charts=tuple(fit.charts().values()),
            state=_state(fit, members, seed),
        )

    def fleet_state(self, fit: ModelFit, data: GroupData) -> RepairableState:
        state, scale = fit.state, data.model.scale
        encoding = Encoding(
            tuple(Term(*term) for term in state["terms"]), state["exposure"], state["usual_exposure"]
        )
        columns = list(
            dict.fromkeys([*(term.column for term in encoding.terms), *filter(None, [encoding.exposure])])
        )
        unit = data.running["unit"].cast(pl.Int64).to_numpy()
        units = unit_columns(data, columns)[unit]
        rows = data.running.select("unit").with_row_index("row")
        seen = data.windows.join(rows, on="unit", maintain_order="left_right")
        unknown = np.where(seen["usage_known"].to_numpy(), 0.0, np.nan)
        counts = sum_by(
            data.events["unit"].cast(pl.Int64).to_numpy(), floats(data.events, "quantity"), data.units.height
        )
        rate = np.array(state["rate"])
        return RepairableState(
            modes=tuple(state["modes"]),
            rate=rate,
            shape=np.array(state["shape"]),
            frailty_variance=np.array(state["frailty_variance"]),
            coef=np.array(state["coef"]).reshape(*rate.shape, len(encoding.terms)),
            design=encoding.design(units),
            exposure=encoding.exposures(units),
            age=floats(data.running, f"age:{scale}"),
            events_seen=counts[unit],
            seen_row=seen["row"].cast(pl.Int64).to_numpy(),
            seen_start=floats(seen, f"start:{scale}") + unknown,
            seen_end=floats(seen, f"end:{scale}") + unknown,
            seen_slack_days=floats(seen, "slack_days"),
            usage_rates=usage_rates(data, None if state["usage"] is None else np.array(state["usage"])),
            members={code: mode for mode, code, _ in state["members"]},
            member_events={code: float(events) for _, code, events in state["members"]},
        )


def _usage_warnings(config: CompetingRisksModel, fleet: Fleet) -> list[str]:
    """A unit left unread by years of earlier claims is less frail than most, which the likelihood does not know."""
    unknown_usage = fleet.unknown_usage
    if not (
        config.frailty
        and config.observed_from
        and unknown_usage
        and unknown_usage.usage.apart[0] > _MANY_APART
    ):
        return []
    return [
        f"Many units were read on {unknown_usage.meter} only at claims that this model does not count, such as "
        "those before `observed_from`. The frailty variance may then be about a sixth too low, which its interval "
        "leaves out. Add a readings source, or move `observed_from` back if the earlier claims are complete."
    ]


def _round_ages(oldest: float) -> list[float]:
    """The last three of 1, 2, 5, 10... under the oldest age observed, then that age."""
    steps = [
        float(f"{digit}e{int(np.floor(np.log10(oldest))) + power}")
        for power in (-2, -1, 0)
        for digit in (1, 2, 5)
    ]
    return [*[age for age in steps if age < oldest][-3:], oldest]


def _state(fit: CompetingRisksFit, members: pl.DataFrame, seed: int) -> dict[str, Any]:
    draws, encoding = fit.draws(DRAWS, seed), fit._model.encoding
    return {
        "modes": list(fit.modes),
        "rate": draws.rate.tolist(),
        "shape": draws.shape.tolist(),
        "frailty_variance": draws.frailty_variance.tolist(),
        "coef": draws.coef.ravel().tolist(),
        "usage": None if draws.usage is None else draws.usage.tolist(),
        "terms": [list(term) for term in encoding.terms],
        "exposure": encoding.exposure,
        "usual_exposure": encoding.usual_exposure,
        "members": [list(row) for row in members.rows()],
    }


def _summary(fit: CompetingRisksFit, fleet: Fleet, scale: str) -> str:
    shapes = fit.parameters.filter(pl.col("parameter") == "shape")
    rising, falling = (
        shapes.filter(side)["mode"].to_list() for side in (pl.col("lower") > 1, pl.col("upper") < 1)
    )
    if len(rising) == shapes.height:
        trend = "Failures come faster with age"
    elif len(falling) == shapes.height:
        trend = "Failures come more slowly with age, so nothing is wearing out"
    elif rising:
        trend = f"Failures of {listed(rising, 4)} come faster with age"
    else:
        trend = "There is no clear sign of wear"
    trend += f" (shape {brief(fit.shape[0])})." if len(set(fit.shape)) == 1 else "."
    # Where records begin late, a count from new would rest on ages that were never watched.
    late = (fleet.windows.start > 0).mean() > 0.5
    age = float(np.quantile(fleet.windows.end, 0.5 if late else 0.9, method="higher"))
    counts = fit.expected_events([age, age * (1 + 1e-6)])
    level = f"The average unit has {brief(counts[0])} failures by {brief(age)} {scale}."
    if late:
        mtbf = age * 1e-6 / (counts[1] - counts[0])
        level = f"At an age of {brief(age)} {scale}, the average unit fails once in {brief(mtbf)}."
    sentences = [trend, level]
    frailty = fit.parameters.filter((pl.col("parameter") == "frailty_variance") & (pl.col("lower") > 0.05))
    if frailty.height:
        sentences.append("Units differ: one that has failed often is likely to go on doing so.")
    return " ".join(sentences)
