import os
import subprocess
import sys

import numpy as np
import polars as pl
import pytest
from srp_reference import engines

from prefect_reliability.estimators import (
    EstimationError,
    InvalidDataError,
    NotIdentifiableError,
    fit_srp,
    simulate_srp,
)


@pytest.fixture(scope="module")
def cylinders(public_data):
    return engines(public_data / "cylinder.csv")


def bounds(fit):
    return fit.parameters.select("estimate", "lower", "upper").to_numpy()


# The expected values on these two data sets come from an independent maximisation of the plain sum.
def test_cylinders(cylinders):
    fit = fit_srp(*cylinders, slots=16)
    assert (fit.method, fit.monte_carlo_error, fit.units, fit.events, fit.warnings) == (
        "exact",
        0,
        120,
        206,
        (),
    )
    assert fit.estimate("shape") == pytest.approx(4.2144, abs=5e-5)
    assert fit.estimate("scale") == pytest.approx(2708.8, abs=0.05)
    assert fit.log_likelihood == pytest.approx(-1489.405, abs=5e-4)
    assert bounds(fit)[0, 1:] == pytest.approx([3.676, 4.800], abs=5e-4)
    b10 = fit.b_life(10)
    assert [b10.estimate, b10.lower, b10.upper] == pytest.approx([1588.1, 1537.7, 1641.8], abs=0.05)
    # The two intervals invert the same test, so the reliability band meets 90% at the ends of B10's.
    band = fit.reliability([b10.lower, b10.upper])
    assert [band["lower"][0], band["upper"][1]] == pytest.approx([0.9, 0.9], abs=1e-5)


def test_the_thirty_engines_of_the_thesis(cylinders):
    events, units = (frame.filter(pl.col("unit_id").is_in(list(range(806, 894, 3)))) for frame in cylinders)
    fit = fit_srp(events, units, 16)
    assert (fit.units, fit.events) == (30, 59)
    assert fit.estimate("shape") == pytest.approx(3.8730, abs=5e-5)
    assert [fit.estimate("scale"), fit.b_life(10).estimate] == pytest.approx([2780.9, 1555.4], abs=0.05)


def test_valve_seats(public_data):
    fit = fit_srp(*(frame.to_pandas() for frame in engines(public_data / "valve_seat.csv")), 16)
    assert fit.estimate("shape") == pytest.approx(1.3907, abs=5e-5)
    assert fit.estimate("scale") == pytest.approx(4031.6, abs=0.05)
    assert fit.log_likelihood == pytest.approx(-346.789, abs=5e-4)
    assert 16 * fit.mean_cumulative()["estimate"][-1] == pytest.approx(1.5427, abs=5e-5)
    assert 16 * fit.mean_cumulative()["std_error"][-1] == pytest.approx(0.3117, abs=5e-4)  # R's survival.
    assert list(fit.charts()) == ["renewal", "probability", "reliability", "events"]


@pytest.mark.parametrize(
    ("name", "shape", "known"),
    [("weibull", 3, 0), ("weibull", 0.75, 0.3), ("lognormal", 2, 0.3), ("loglogistic", 4, 0)],
)
def test_monte_carlo_lands_within_a_tenth_of_a_standard_error(name, shape, known):
    data = simulate_srp(np.full(20, 1.7), 4, shape, 1, distribution=name, positions_known=known, seed=2)
    exact, sampled = (fit_srp(*data, 4, name, method=method) for method in ("exact", "monte_carlo"))
    assert (exact.method, sampled.method, sampled.log_likelihood) == ("exact", "monte_carlo", None)
    assert 0 < sampled.monte_carlo_error <= 0.03
    misses = np.abs(bounds(sampled) - bounds(exact)) / exact.parameters["std_error"].to_numpy()[:, None]
    assert misses[:, 0].max() < 0.1
    assert misses.max() < 0.25


def test_the_method_is_chosen_system_by_system_and_row_order_is_irrelevant():
    slots = np.array([2] * 20 + [30] * 4)
    events, units = simulate_srp(np.full(24, 1.5), slots, 3, 1, seed=1)
    fit = fit_srp(events, units, "slots", monte_carlo_error=0.1)
    assert fit.method == "mixed"
    assert fit.systems["method"].to_list() == ["exact"] * 20 + ["monte_carlo"] * 4
    assert "exact for 20 systems and found by Monte Carlo for 4" in fit.checks()["finding"][0]
    shuffled = (frame.sample(fraction=1, shuffle=True, seed=1) for frame in (events, units))
    assert fit_srp(*shuffled, "slots", monte_carlo_error=0.1).parameters.equals(fit.parameters)
    with pytest.raises(InvalidDataError, match=r"Unit 2\d has .* too many assignments"):
        fit_srp(events, units, "slots", method="exact")


@pytest.mark.parametrize(
    ("systems", "slots", "shape", "end", "steady"),
    [(25, 16, 3, 3.75, True), (6, 200, 3, 1.27, False), (25, 16, 0.75, 2, False), (2, 500, 2, 2.1, False)],
)
def test_long_histories_recover_the_truth(systems, slots, shape, end, steady):
    fit = fit_srp(*simulate_srp(np.full(systems, end), slots, shape, 1, seed=4), slots, monte_carlo_error=0.2)
    assert (np.abs(bounds(fit)[:, 0] - [shape, 1]) < 3 * fit.parameters["std_error"].to_numpy()).all()
    assert any("steady state" in warning for warning in fit.warnings) == steady
    assert fit.checks()["passed"][1]


def test_expected_replacements_follow_each_systems_own_history():
    events, units = simulate_srp(np.full(3000, 1.4), 3, 5, 1, seed=5)
    fit = fit_srp(events.filter(pl.col("age") <= 1), units.with_columns(end=1.0), 3)
    expected = fit.expected_replacements(0.4)["expected_events"].to_numpy()
    later = np.bincount(events.filter(pl.col("age") > 1)["unit_id"], minlength=3000)
    earlier = np.bincount(events.filter(pl.col("age") <= 1)["unit_id"], minlength=3000)
    for count in range(4):
        assert expected[earlier == count].mean() == pytest.approx(later[earlier == count].mean(), abs=0.06)


def test_idle_units_may_be_one_row():
    events, units = simulate_srp(np.full(300, 0.4), 4, 3, 1)
    busy = units.filter(pl.col("unit_id").is_in(events["unit_id"].implode())).select(
        "unit_id", "end", quantity=1
    )
    idle = pl.DataFrame({"unit_id": [-1], "end": 0.4, "quantity": 300 - busy.height})
    folded, listed = (
        fit_srp(events, pl.concat([busy, idle], how="vertical_relaxed"), 4),
        fit_srp(events, units, 4),
    )
    assert (folded.units, folded.log_likelihood) == (300, pytest.approx(listed.log_likelihood))


def test_a_system_seen_late_is_left_out_and_counted():
    events, units = simulate_srp(np.full(40, 1.2), 3, 3, 1)
    units = units.with_columns(start=(pl.col("unit_id") < 7) * 0.5)
    events = events.join(units, on="unit_id").filter(pl.col("age") > pl.col("start"))
    fit, rest = (
        fit_srp(events, units, 3),
        fit_srp(*(one.filter(pl.col("unit_id") >= 7) for one in (events, units)), 3),
    )
    assert fit.parameters.equals(rest.parameters)
    assert fit.warnings[0].startswith(f"7 systems, with {events.height - rest.events} events, were left out")
    ahead = 3 * np.diff(fit.renewal_function([1.2, 1.7])["estimate"])[0]
    assert fit.expected_replacements(0.5)["expected_events"][0] == pytest.approx(ahead, rel=0.01)


@pytest.mark.parametrize("factor", [1e-9, 1e12])
def test_the_unit_of_time_is_irrelevant(cylinders, factor):
    events, units = cylinders
    fit = fit_srp(events.with_columns(pl.col("age") * factor), units.with_columns(pl.col("end") * factor), 16)
    assert bounds(fit) / [[1], [factor]] == pytest.approx(bounds(fit_srp(events, units, 16)), rel=1e-5)


UNITS = {"unit_id": ["A", "B"], "end": [10.0, 10.0]}


@pytest.mark.parametrize(
    ("events", "units", "slots", "message"),
    [
        ({"age": [4, 4, 4]}, UNITS, 2, "Unit B has 3 replacements at age 4, but only 2 slots"),
        ({"age": [4], "quantity": [3]}, UNITS, 2, "Unit B has 3 replacements at age 4"),
        ({"age": [4, 4], "position": ["L", "L"]}, UNITS, 2, "Unit B has two failures in one position"),
        ({"age": [1, 2, 3], "position": ["L", "R", "X"]}, UNITS, 2, "Unit B has events in 3 positions"),
        ({"age": [0]}, UNITS, 2, "Unit B has an event at age 0"),
        ({"age": [-1]}, UNITS, 2, "Unit B has an event at age -1"),
        ({"age": [11]}, UNITS, 2, "Unit B has an event at age 11"),
        ({"age": [float("nan")]}, UNITS, 2, "`age` is missing"),
        ({"age": [1], "action": ["paid"]}, UNITS, 2, "Unit B has the action 'paid'"),
        ({"age": [1], "quantity": [0.5]}, UNITS, 2, "`quantity` must hold whole numbers"),
        ({"age": [1]}, {"unit_id": ["A"], "end": [5]}, 2, "Unit B has an event but is not in `units`"),
        ({"age": [1]}, {"unit_id": ["B", "B"], "end": [5, 6]}, 2, "Unit B is blank or listed twice"),
        ({"age": [1]}, {**UNITS, "end": [-1, 5]}, 2, "Unit A ends at -1"),
        ({"age": [1]}, UNITS, 0, "`slots` must be"),
        ({"age": [1]}, {**UNITS, "m": [0, 2]}, "m", "Unit A has no slots"),
    ],
)
def test_an_impossible_log_is_refused(events, units, slots, message):
    with pytest.raises(InvalidDataError, match=message):
        fit_srp(pl.DataFrame(events).with_columns(unit_id=pl.lit("B")), units, slots)


def test_a_log_that_cannot_fix_the_life_is_refused():
    with pytest.raises(NotIdentifiableError, match="No part has failed"):
        fit_srp({"unit_id": [], "age": []}, UNITS, 2)
    with pytest.raises(NotIdentifiableError, match="last age observed"):
        fit_srp({"unit_id": ["A", "B"], "age": [10, 10]}, UNITS, 2)
    for method in ("exact", "monte_carlo"):
        with pytest.raises(EstimationError):  # Every life could be exactly 4.
            fit_srp(
                {"unit_id": ["A"] * 4, "age": [4, 4, 8, 8]}, {"unit_id": ["A"], "end": [10]}, 2, method=method
            )


def test_numba_loads_only_for_a_fit_and_needs_no_writable_cache():
    script = (
        "import sys, prefect_reliability.estimators.srp, prefect_reliability.models.kinds.srp\n"
        "assert 'numba' not in sys.modules\n"
        "from prefect_reliability.estimators.srp import kernels\n"
        "print(kernels.standard((0, 0.0, 2.0, 0.0), 3.0)[1], kernels.standard.stats.cache_path)"
    )
    # Only the locator for notebook cells is allowed, so numba finds nowhere to cache, as on a read-only disk.
    environment = {**os.environ, "NUMBA_CACHE_LOCATOR_CLASSES": "IPythonCacheLocator"}
    value, cache = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True).split()
    assert (float(value), cache) == (pytest.approx(-9), "None")
