"""The observed and fitted mean cumulative functions of a fit, thinned to a bounded size."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.repairable.expected import Expected
from prefect_reliability.estimators.repairable.fleet import Fleet
from prefect_reliability.estimators.repairable.forms.figures import FormFigures
from prefect_reliability.estimators.repairable.mcf import curve_band, filled_costs
from prefect_reliability.estimators.repairable.metrics import Figures, rising_bounds
from prefect_reliability.estimators.repairable.risk_set import RiskSet
from prefect_reliability.estimators.repairable.uncertainty import Band

MOST_MODES = 20
_POINTS = 50


@dataclass(frozen=True, eq=False)
class Curves:
    """Each curve by its mode and name, all at the same `ages`."""

    ages: Floats
    bands: dict[tuple[str | None, str], Band]

    def frame(self) -> pl.DataFrame:
        """In the published table's columns."""
        keys = pl.DataFrame(
            list(self.bands), schema=dict.fromkeys(("mode", "curve"), pl.String), orient="row"
        )
        values = Band(*np.concatenate(list(self.bands.values()), axis=1))
        numbers = pl.DataFrame({"at": np.tile(self.ages, keys.height), **values._asdict()}, nan_to_null=True)
        return keys[np.repeat(np.arange(keys.height), len(self.ages))].hstack(numbers)


def fitted_curves(figures: Figures, richer: FormFigures | None) -> Curves:
    """Counts and costs, overall and for the largest modes. The fitted ones follow a `richer` form."""
    expected, model, level = figures.expected, figures.expected.model, figures.uncertainty.level
    ages, costs, prices = curve_ages(model.fleet), filled_costs(model.fleet), figures.costs
    chosen = np.sort(figures.largest[: MOST_MODES * (len(figures.largest) > 1)])
    risk = RiskSet(model.fleet, expected.pieces, expected.size, model.cohorts.of_unit, 1.0, ages)

    def logs(counts: Floats) -> Floats:
        series = [counts.sum(axis=1, keepdims=True), counts[:, chosen]]
        series += [] if prices is None else [(prices[0] @ counts)[:, None]]
        return np.log(np.maximum(np.concatenate(series, axis=1), 1e-300)).reshape(len(counts), -1)

    with np.errstate(over="ignore"):
        if richer is None:
            curve = expected.at_risk_curve(ages)
            band = figures.uncertainty.band(lambda coef: logs(curve(coef)), resampled=False)
        else:
            band = richer.band(logs(richer.curves(ages)))
        estimate, lower, upper = np.exp([band.estimate, band.lower, band.upper])
    fitted = np.stack([estimate, estimate * band.std_error, lower, upper]).reshape(4, -1, len(ages))
    fitted[[0, 2, 3]] = rising_bounds(fitted[[0, 2, 3]], ages)
    bands = {}
    for row, (mode, rows, share) in enumerate(_shares(expected, chosen)):
        bands[mode, "mcf"] = curve_band(
            risk.curve(model.fleet.events.quantity[rows] * share, rows), risk.clusters, level
        )
        bands[mode, "fitted_mcf"] = Band(*fitted[:, row])
        if costs is not None and prices is not None:
            bands[mode, "cost_mcf"] = curve_band(risk.curve(costs[rows] * share, rows), risk.clusters, level)
            spent = fitted[:, -1] if row == 0 else fitted[:, row] * prices[0][chosen[row - 1]]
            if spent[0, -1] > 1e-200:
                bands[mode, "fitted_cost_mcf"] = Band(*spent)
    return Curves(ages, bands)


def curve_ages(fleet: Fleet) -> Floats:
    """Ages at which events happened, spread evenly both in age and in rank, and the end of observation."""
    every = fleet.events.age
    ages = np.unique(np.r_[every[:: 1 + len(every) // 100_000], every.max()])
    if len(ages) > 2 * _POINTS:
        by_age = np.minimum(np.searchsorted(ages, np.linspace(ages[0], ages[-1], _POINTS)), len(ages) - 1)
        ages = ages[np.r_[by_age, np.linspace(0, len(ages) - 1, _POINTS).astype(int)]]
    return np.unique(np.r_[ages, fleet.windows.end.max()])


def _shares(expected: Expected, chosen: Ints) -> Iterator[tuple[str | None, Ints | slice, Floats | float]]:
    """The events that count towards the total and towards each chosen mode, and how much of each."""
    model, of_event = expected.model, expected.model.modes.of_event
    yield None, slice(None), 1.0
    parts, hidden = [shares[chosen] for _, shares in model.cause_shares(expected.theta)], of_event < 0
    for row, k in enumerate(chosen):
        rows = np.flatnonzero((of_event == k) | hidden)
        if parts:
            shares = np.ones(len(rows))
            shares[hidden[rows]] = np.concatenate([part[row] for part in parts])[model.masked_row]
            yield model.modes.names[k], rows, shares
        else:
            yield model.modes.names[k], rows, 1.0
