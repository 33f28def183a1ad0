"""Default intervals of the richer repairable forms, and of one system with masked causes."""

from functools import partial

import numpy as np
import polars as pl
from harness import Case, Outcome
from repairable import outcome

from prefect_reliability.estimators.repairable import fit_competing_risks, simulate_fleet

SCALE, SHAPE = 600.0, 2.4
AGE = 1000.0


def fit(log, table, **options):
    """The plain form's rows are not measured here, so they take the quickest interval."""
    found = fit_competing_risks(log, table, interval="wald", **options)
    return found, bool(found.warnings)


def row(found, warned, name, truth):
    return {name: outcome(found.parameters, truth, warned, parameter=name)}


def count(found, warned, truth):
    return {
        "expected_events": outcome(found.metrics([AGE]), truth, warned, mode=None, metric="expected_events")
    }


def overhauls(rng, units, effect, kijima, late=0.0):
    end = rng.uniform(800, 2500, units)
    ages = np.cumsum(rng.uniform(350, 900, (units, 5)), axis=1)
    work = {"unit_id": np.repeat(np.arange(units), 5), "age": ages.ravel()}
    truth = {"overhaul_effect": effect, "kijima": kijima, "frailty_variance": 0.3}
    data = simulate_fleet(end, SCALE**-SHAPE, SHAPE, start=late * end, overhauls=work, seed=rng, **truth)
    found = fit(*data, overhauls=work, overhaul="imperfect", kijima=kijima)
    return (
        row(*found, "overhaul_effect", effect)
        | row(*found, "form_shape", SHAPE)
        | count(*found, (AGE / SCALE) ** SHAPE)
    )


def repairs(rng, units, effect, kijima, watched=np.inf):
    """The records cover the last `watched` of each unit's age."""
    end, rate = rng.uniform(200, 2500, units), (SCALE / 2) ** -SHAPE
    truth = {"repair_effect": effect, "kijima": kijima, "frailty_variance": 0.3}
    found = fit(
        *simulate_fleet(end, rate, SHAPE, start=np.maximum(end - watched, 0), seed=rng, **truth),
        repair="imperfect",
        kijima=kijima,
    )
    return row(*found, "repair_effect", effect) | row(*found, "form_shape", SHAPE)


def bathtub(rng, units):
    rate, shape = np.array([200**-0.5, 1500**-4.0]), np.array([0.5, 4.0])
    data = simulate_fleet(
        rng.uniform(300, 2500, units), rate, shape, modes=["all"] * 2, frailty_variance=0.3, seed=rng
    )
    found = fit(*data, intensity="bathtub")
    return row(*found, "early_shape", 0.5) | row(*found, "wear_shape", 4.0) | count(*found, rate @ AGE**shape)


def calendar(rng, units):
    """The rate fell to 40% a year and a half ago."""
    end, since = rng.uniform(200, 2000, units), 548

    def level(unit, age):
        return np.where(end[unit] - age < since, 0.4, 1.0)

    log, table = simulate_fleet(end, SCALE**-SHAPE, SHAPE, level=level, frailty_variance=0.3, seed=rng)
    found = fit(log, table.with_columns(day=-end), dates="day", calendar=True)
    average = 0.4 + 0.6 * (np.maximum(end - since, 0) ** SHAPE).sum() / (end**SHAPE).sum()
    present = row(*found, "present_level", 0.4 / average)
    return present | row(*found, "form_shape", SHAPE) | count(*found, 0.4 * (AGE / SCALE) ** SHAPE)


def masked_system(rng, failures=40, masked=0.3):
    rate, shape = np.array([0.5, 0.05]), np.array([0.7, 1.3])
    ages = (rng.exponential(size=(4 * failures, 2)).cumsum(axis=0) / rate) ** (1 / shape)
    end = np.sort(ages, axis=None)[failures - 1]
    seen = ages <= end
    log = pl.DataFrame({"unit_id": 1, "age": ages[seen], "mode": np.nonzero(seen)[1] + 1})
    log = log.with_columns(pl.when(pl.Series(rng.random(failures) >= masked)).then("mode"))
    found = fit_competing_risks(log, {"unit_id": [1], "end": [end]}, interval="wald", min_mode_events=2)
    warned, ahead = bool(found.warnings), np.sort(ages[~seen])
    return {
        "next_failure": Outcome(ahead[0], *found.next_failure(), warned),
        "third_failure": Outcome(ahead[2], *found.next_failure(3), warned),
        "posterior_shape": outcome(found.posterior(), shape[1], warned, mode="2", parameter="shape"),
    }


costly = partial(Case, simulations=500)
CASES = [
    costly(
        "imperfect overhauls",
        "typical: 120 units, Kijima II",
        partial(overhauls, units=120, effect=0.5, kijima=2),
    ),
    costly(
        "imperfect overhauls",
        "late entry: 120 units, Kijima I",
        partial(overhauls, units=120, effect=0.6, kijima=1, late=0.4),
    ),
    costly(
        "imperfect repairs", "small: 20 units, Kijima II", partial(repairs, units=20, effect=0.4, kijima=2)
    ),
    costly(
        "imperfect repairs", "typical: 60 units, Kijima I", partial(repairs, units=60, effect=0.8, kijima=1)
    ),
    costly(
        "imperfect repairs",
        "late entry: 100 units, Kijima II",
        partial(repairs, units=100, effect=0.4, kijima=2, watched=800),
    ),
    costly("bathtub", "typical: 200 units", partial(bathtub, units=200)),
    costly("calendar levels", "typical: 250 units", partial(calendar, units=250)),
    costly("one system", "30% masked: 40 failures, two modes", masked_system),
]
