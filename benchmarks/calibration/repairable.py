"""Default intervals of the competing-risks fit, of one system, and of the mean cumulative function."""

from functools import partial

import numpy as np
import polars as pl
from harness import Case, Outcome

from prefect_reliability.estimators.repairable import fit_competing_risks, mean_cumulative, simulate_fleet

END = 20.0
SHAPE, SHARE = np.array([0.75, 1.5]), np.array([0.45, 0.55])


def fleet(rng, units, events, variance, shortest):
    """Two modes, with `events` expected by the longest of ten different ends."""
    rate = events * SHARE / END**SHAPE
    ends = np.resize(np.linspace(shortest, 1, 10), units) * END
    return rate, *simulate_fleet(ends, rate, SHAPE, frailty_variance=variance, seed=rng)


def outcome(table, truth, warned, **match):
    rows = table.filter(pl.col(name).eq_missing(value) for name, value in match.items())
    return Outcome(truth, *rows.select("estimate", "lower", "upper").row(0), warned)


def competing_risks(rng, units, events, variance, shortest=0.5, masked=0.0):
    rate, log, table = fleet(rng, units, events, variance, shortest)
    log = log.with_columns(pl.when(pl.Series(rng.random(len(log)) >= masked)).then("mode"))
    fit = fit_competing_risks(log, table, seed=int(rng.integers(2**31)))
    warned, parameters = bool(fit.warnings), fit.parameters
    found = {
        "expected_events": outcome(fit.metrics([END]), events, warned, mode=None, metric="expected_events"),
        "frailty_variance": outcome(parameters, variance, warned, parameter="frailty_variance"),
    }
    if parameters.filter(mode="2", parameter="shape")["lower"].count():
        found["rate"] = outcome(parameters, rate[1], warned, mode="2", parameter="rate")
        found["shape"] = outcome(parameters, SHAPE[1], warned, mode="2", parameter="shape")
    return found


def curve(rng, units, events, variance, shortest=0.5):
    rate, log, table = fleet(rng, units, events, variance, shortest)
    mcf = mean_cumulative(log, table)
    return {
        "mcf": outcome(
            mcf.at([0.7 * END]).with_row_index(), rate @ (0.7 * END) ** SHAPE, bool(mcf.warnings), index=0
        )
    }


def one_system(rng, failures, by_time, modes=1):
    rate, shape = (
        (np.array([0.2]), np.array([0.7])) if modes == 1 else (np.array([0.5, 0.05]), np.array([0.7, 1.3]))
    )
    ages = (rng.exponential(size=(4 * failures, modes)).cumsum(axis=0) / rate) ** (1 / shape)
    end = (failures / rate[0]) ** (1 / shape[0]) if by_time else np.sort(ages, axis=None)[failures - 1]
    seen, mode = ages <= end, str(modes)
    log = {"unit_id": np.ones(seen.sum(), int), "age": ages[seen], "mode": np.nonzero(seen)[1] + 1}
    fit = fit_competing_risks(log, {"unit_id": [1], "end": [end]})
    warned, ahead = bool(fit.warnings), np.sort(ages[~seen])
    found = {
        "next_failure": Outcome(ahead[0], *fit.next_failure(), warned),
        "third_failure": Outcome(ahead[2], *fit.next_failure(3), warned),
        "rate": outcome(fit.parameters, rate[-1], warned, mode=mode, parameter="rate"),
        "shape": outcome(fit.parameters, shape[-1], warned, mode=mode, parameter="shape"),
    }
    if modes > 1:
        found["next_failure_of_a_mode"] = Outcome(ages[~seen[:, 0], 0][0], *fit.next_failure(1, "1"), warned)
    return found


DESIGNS = {
    "small: 20 units, 5 events each, frailty variance 0.5": (20, 6, 0.5),
    "typical: 400 units, 2 events each, frailty variance 0.6": (400, 3, 0.6),
    "heavily censored: 3,000 units, 2% with a claim, frailty variance 0.8": (3000, 0.04, 0.8, 0.1),
}


def design(function, *arguments, **options):
    return lambda rng: function(rng, *arguments, **options)


CASES = [
    *(Case("competing risks", size, design(competing_risks, *values)) for size, values in DESIGNS.items()),
    Case("competing risks", "strong frailty: 50 units, variance 3", design(competing_risks, 50, 3, 3.0)),
    Case("competing risks", "35% masked: 600 units", design(competing_risks, 600, 3, 0.6, masked=0.35)),
    *(Case("mean cumulative function", size, design(curve, *values)) for size, values in DESIGNS.items()),
    Case("one system", "small: ended by the 8th failure", partial(one_system, failures=8, by_time=False)),
    Case(
        "one system", "censored: ended by time, 12 failures", partial(one_system, failures=12, by_time=True)
    ),
    Case(
        "one system",
        "typical: 40 failures, two modes",
        partial(one_system, failures=40, by_time=False, modes=2),
    ),
]
