"""The mean cumulative function against its definition, summed unit by unit."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from repairable_data import one_system

from prefect_reliability.estimators import InvalidDataError, fit_competing_risks, mean_cumulative


def by_definition(events, units, values):
    ages, ids = np.unique(events["age"]), units["unit_id"].unique().sort().to_list()
    at_risk, seen = np.zeros((2, len(ids), len(ages)))
    for unit, start, end, exposure in units.select("unit_id", "start", "end", "exposure").rows():
        at_risk[ids.index(unit)] += exposure * ((start < ages) & (ages <= end))
    for unit, age, value in zip(events["unit_id"], events["age"], values, strict=True):
        seen[ids.index(unit), np.searchsorted(ages, age)] += value
    rise = seen.sum(axis=0) / at_risk.sum(axis=0)
    residuals = np.cumsum((seen - at_risk * rise) / at_risk.sum(axis=0), axis=1)
    return ages, np.cumsum(rise), np.sqrt((residuals**2).sum(axis=0))


def tied_fleet(seed, count):
    """Whole-number ages, late entry, and several overlapping windows for some units."""
    rng = np.random.default_rng(seed)
    unit, start = np.r_[0, 1, rng.integers(0, count, count)], rng.integers(0, 4, count + 2)
    end, window = start + rng.integers(1, 7, count + 2), rng.integers(0, count + 2, 3 * count)
    units = pl.DataFrame({"unit_id": unit, "start": start, "end": end, "exposure": 1.0 + unit % 3})
    age, mode = rng.integers(start[window] + 1, end[window] + 1), rng.choice(["a", "b"], len(window))
    cost = rng.uniform(1, 9, len(window))
    return pl.DataFrame(
        {"unit_id": unit[window], "window": window, "age": age, "mode": mode, "cost": cost}
    ), units


@given(seed=st.integers(0, 10_000), count=st.integers(2, 25), one_window_each=st.booleans())
def test_counts_costs_and_modes_match_the_definition(seed, count, one_window_each):
    events, units = tied_fleet(seed, count)
    if one_window_each:
        events, units = (
            events.with_columns(unit_id="window"),
            units.with_columns(unit_id=pl.int_range(pl.len())),
        )
    mcf, first = mean_cumulative(events, units), events["mode"][0]
    for curve, values in (
        (mcf.curve, np.ones(len(events))),
        (mcf.cost(), events["cost"]),
        (mcf.by_mode().filter(mode=first), events["mode"] == first),
        (mcf.cost(by_mode=True).filter(mode=first), events["cost"] * (events["mode"] == first)),
    ):
        ages, estimate, error = by_definition(events, units, values)
        shown = np.isin(ages, curve["at"])
        assert curve["estimate"].to_numpy() == approx(estimate[shown])
        assert curve["std_error"].to_numpy() == approx(error[shown], abs=1e-6)


def test_the_curves_of_a_fit_are_the_same_though_its_units_are_folded():
    events, units = tied_fleet(1, 300)
    units = units.with_columns(exposure=1.0)
    curves = fit_competing_risks(events, units, interval="wald").curves()
    for mode, name, values in ((None, "cost_mcf", events["cost"]), ("b", "mcf", events["mode"] == "b")):
        ages, estimate, error = by_definition(events, units, values)
        curve = curves.filter(pl.col("mode").eq_missing(mode), curve=name).head(len(ages))
        assert (
            approx(np.array([ages, estimate, error]))
            == curve.select("at", "estimate", "std_error").to_numpy().T
        )


def test_one_system_has_poisson_errors_and_nothing_is_said_past_its_end():
    curve = mean_cumulative(*one_system([1.0, 2.0, 2.0, 5.0], end=6.0)).at([0.5, 2, 6, 7])
    assert curve["estimate"].to_list() == [0, 3, 4, None]
    assert curve["std_error"].to_list()[:3] == approx([0, np.sqrt(3), 2])


def test_a_missing_cost_takes_its_modes_mean():
    events = {"unit_id": [1, 1, 2, 2], "age": [1, 2, 3, 4], "mode": list("aabb"), "cost": [10, None, 70, 90]}
    mcf = mean_cumulative(events, {"unit_id": [1, 2], "end": [5, 5]})
    assert mcf.cost()["estimate"].to_list() == [5, 10, 45, 90]
    with pytest.raises(InvalidDataError, match="no `cost`"):
        mean_cumulative(*one_system([1.0])).cost()


def test_a_fleet_with_no_event_stays_at_zero():
    mcf = mean_cumulative({"unit_id": [], "age": []}, {"unit_id": [1, 2], "end": [5, 5]})
    assert mcf.curve.is_empty() and mcf.at([3])["estimate"][0] == 0


def test_windows_that_do_not_overlap_need_no_window_column():
    units = {"unit_id": ["x", "y", "x"], "start": [5, 0, 0], "end": [9, 6, 2]}
    mcf = mean_cumulative({"unit_id": ["x", "x", "y"], "age": [2, 7, 3]}, units)
    assert mcf.curve["at_risk"].to_list() == [2, 1, 1]
    with pytest.raises(InvalidDataError, match="outside"):
        mean_cumulative({"unit_id": ["x"], "age": [4]}, units)


def test_the_bounds_of_a_small_fleets_count_rise_with_age():
    events = {"unit_id": [1, 1, 1, 2, 2, 3, 4], "age": [30, 70, 90, 40, 100, 20, 80]}
    fit = fit_competing_risks(events, {"unit_id": [1, 2, 3, 4, 5], "end": [120, 110, 100, 90, 100]})
    counts = pl.concat([fit.metrics([age]).filter(metric="expected_events") for age in (5, 20, 50, 100, 120)])
    for table in (counts, fit.curves().filter(curve="mcf"), fit.curves().filter(curve="fitted_mcf")):
        assert table["lower"].is_sorted() and table["upper"].is_sorted()
    # One failure in five units by age 20 has an exact Poisson upper limit of 5.57 / 5.
    assert counts["upper"][1] == approx(5.57 / 5, rel=0.25)


def test_a_curve_from_one_or_two_units_at_risk_has_an_interval_of_some_width():
    events = {"unit_id": [1, 1, 1, 2, 2, 3], "age": [2, 6, 9, 7, 10, 12]}
    curve = mean_cumulative(events, {"unit_id": [1, 2, 3], "start": [0, 5, 8], "end": [10, 12, 15]}).curve
    assert curve["estimate"].to_list()[:3] == [1, 1.5, 2]
    assert (curve["upper"] > 3 * curve["lower"]).all() and curve["upper"].is_sorted()
    assert (curve["lower"][0], curve["upper"][0]) == approx(np.exp([-1.96, 1.96]), rel=1e-3)
