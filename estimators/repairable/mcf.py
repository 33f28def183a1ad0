"""The mean cumulative function: events or cost for each unit by a given age, with no model assumed."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from prefect_reliability.estimators.core.arrays import Floats, as_floats
from prefect_reliability.estimators.core.chart import Chart, layer
from prefect_reliability.estimators.core.errors import InvalidDataError, NotIdentifiableError
from prefect_reliability.estimators.core.folding import sum_by
from prefect_reliability.estimators.core.intervals import normal_quantile, student_quantile
from prefect_reliability.estimators.repairable.cohorts import Pieces
from prefect_reliability.estimators.repairable.fleet import Fleet, read_fleet
from prefect_reliability.estimators.repairable.modes import read_labels
from prefect_reliability.estimators.repairable.risk_set import Curve, RiskSet, SimpleRiskSet
from prefect_reliability.estimators.repairable.uncertainty import Band

_UNKNOWN = "(unknown)"


@dataclass(frozen=True, kw_only=True, eq=False)
class MeanCumulative:
    """The mean cumulative function of a fleet.

    Attributes:
        curve: A row for each age with an event: mode, at, at_risk, events, estimate, std_error, lower, upper.
        level: The confidence level.
        warnings: Each reason to trust the curve less, in words.
    """

    curve: pl.DataFrame
    level: float
    warnings: tuple[str, ...]
    _fleet: Fleet = field(repr=False)
    _risk: RiskSet | SimpleRiskSet = field(repr=False)

    def at(self, ages: ArrayLike) -> pl.DataFrame:
        """The curve at any ages. It is null past the end of observation, where the data says nothing."""
        wanted = as_floats(ages, "ages")
        rows = np.searchsorted(self.curve["at"].to_numpy(), wanted, side="right")
        beyond = np.where(wanted > self._fleet.windows.end.max(), np.nan, 0.0)
        names = ("estimate", "std_error", "lower", "upper")
        values = {name: np.r_[0.0, self.curve[name].to_numpy()][rows] + beyond for name in names}
        return pl.DataFrame({"at": wanted, **values}).fill_nan(None)

    def by_mode(self) -> pl.DataFrame:
        """One curve for each label as recorded. Blanks among other labels come under "(unknown)"."""
        return self._stack(self._each_label(self._fleet.events.quantity))

    def cost(self, *, by_mode: bool = False) -> pl.DataFrame:
        """The curve of cost. An event with no cost takes the mean of those with its label."""
        costs = filled_costs(self._fleet)
        if costs is None:
            raise InvalidDataError("`events` has no `cost`.")
        return self._stack(self._each_label(costs) if by_mode else [(None, costs)]).rename({"events": "cost"})

    def charts(self) -> dict[str, Chart]:
        """Its plot, which `prefect_reliability.report.plot` draws."""
        steps = layer("step", "Observed", *self.curve.select("at", "estimate", "lower", "upper"))
        caption = "A curve that bends upward means that failures come faster with age."
        return {"mcf": Chart("Mean cumulative function", "Age", "Events per unit", (steps,), caption)}

    def _each_label(self, values: Floats) -> Iterable[tuple[str | None, Floats]]:
        labels = read_labels(self._fleet.events)
        for number, text in enumerate(labels.texts):
            yield text or (_UNKNOWN if len(labels.texts) > 1 else None), values * (labels.of_event == number)

    def _stack(self, series: Iterable[tuple[str | None, Floats]]) -> pl.DataFrame:
        frames = (_curve_frame(self._risk, mode, values, self.level) for mode, values in series)
        return pl.concat([frame.filter(pl.col("events") != 0) for frame in frames])


def mean_cumulative(events: Any, units: Any, *, level: float = 0.95) -> MeanCumulative:
    """Estimate the mean cumulative function (MCF): the mean number of events per unit by each age.

    This is Nelson's estimate with robust standard errors. It assumes only that units are independent, and that
    the end of observation does not depend on a unit's failures.

    Args:
        events: unit_id and age, and optionally mode, cost and quantity.
        units: unit_id and end, and optionally start, quantity and exposure.
        level: The confidence level.

    Returns:
        The curve, which can also be split by mode or given in cost.

    Raises:
        InvalidDataError: The data is impossible.

    Example:
        >>> from prefect_reliability.estimators import mean_cumulative
        >>> events = {"unit_id": ["a", "a", "b"], "age": [10, 40, 20]}
        >>> units = {"unit_id": ["a", "b"], "end": [50, 30]}
        >>> mean_cumulative(events, units).at([25, 45])["estimate"].to_list()  # 1/2 + 1/2, and then 1/1 more.
        [1.0, 2.0]
    """
    normal_quantile(level)
    exposed = "exposure" in getattr(units, "columns", units if isinstance(units, dict) else ())
    fleet = read_fleet(events, units, ["exposure"] if exposed else [])
    if not fleet.size:
        raise NotIdentifiableError("No unit was observed for any time.")
    exposure = as_floats(fleet.units["exposure"], "exposure") if exposed else np.ones(len(fleet.quantity))
    if (exposure <= 0).any():
        raise InvalidDataError("`exposure` must be above zero.")
    simple = len(fleet.windows.end) == len(exposure) and fleet.clusters > 1 and (fleet.quantity == 1).all()
    risk = SimpleRiskSet(fleet, exposure) if simple else unit_risk_set(fleet, exposure)
    curve = _curve_frame(risk, None, fleet.events.quantity, level)
    return MeanCumulative(curve=curve, level=level, warnings=fleet.warnings, _fleet=fleet, _risk=risk)


def unit_risk_set(fleet: Fleet, exposure: Floats, ages: Floats | None = None) -> RiskSet:
    """The exact risk set, in which each unit is a cohort of its own."""
    windows = fleet.windows
    order = np.argsort(windows.unit, kind="stable")
    unit = windows.unit[order]
    pieces = Pieces(unit, windows.start[order], windows.end[order], exposure[unit])
    return RiskSet(fleet, pieces, fleet.quantity, np.arange(len(exposure)), float(exposure.min()), ages)


def curve_band(curve: Curve, units: int, level: float) -> Band:
    """With intervals on the log scale, which are wider for few units."""
    z = wider = normal_quantile(level)
    if units > 1:
        wider = float(student_quantile(level, units - 1, units / (units - 1)))
    estimate, error = curve.estimate, np.sqrt(curve.variance)
    reach = np.sqrt(wider**2 * curve.variance + z**2 * curve.poisson_variance)
    if curve.arrived.min(initial=0.0) < -1e-9 * np.abs(curve.arrived).max(
        initial=0.0
    ):  # Credits can take a cost below zero.
        return Band(estimate, error, estimate - reach, estimate + reach)
    factor = np.exp(reach / np.where(estimate > 0, estimate, 1.0))
    # The curve cannot fall, and so neither may its bounds.
    return Band(
        estimate, error, np.maximum.accumulate(estimate / factor), np.maximum.accumulate(estimate * factor)
    )


def _curve_frame(
    risk: RiskSet | SimpleRiskSet, mode: str | None, values: Floats, level: float
) -> pl.DataFrame:
    curve = risk.curve(values)
    arrived, band = curve.arrived, curve_band(curve, risk.clusters, level)
    frame = pl.DataFrame({"at": risk.ages, "at_risk": risk.at_risk, "events": arrived, **band._asdict()})
    return frame.insert_column(0, pl.Series("mode", [mode], pl.String).new_from_index(0, frame.height))


def filled_costs(fleet: Fleet) -> Floats | None:
    """Each event's cost, a missing one being its label's mean or else the fleet's. None where there is none."""
    events = fleet.events
    if events.cost is None or np.isnan(events.cost).all():
        return None
    known = ~np.isnan(events.cost)
    if known.all():
        return events.cost
    labels = read_labels(events)
    spent, count = (
        sum_by(labels.of_event[known], v[known], len(labels.texts)) for v in (events.cost, events.quantity)
    )
    mean = np.where(count > 0, spent / np.maximum(count, 1), spent.sum() / count.sum())
    return np.where(known, events.cost, mean[labels.of_event] * events.quantity)
