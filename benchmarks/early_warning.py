"""False alarms over simulated years of nightly looks at 24 cohorts, and how soon a bad one is caught.

    python benchmarks/early_warning.py [--years N] [--bad N]

A cohort of 200 units is sold each month for two years, and the second year is watched. Claims fall with age,
frailty has variance 1, and reports are 45 days late on average. Each look estimates the delay afresh.
"""

import argparse
import os
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("POLARS_MAX_THREADS", "1")

import numpy as np

from prefect_reliability.estimators.delay import estimate_delay
from prefect_reliability.estimators.strata import AgeRecord, Strata
from prefect_reliability.monitoring.evidence import compare, thresholds
from prefect_reliability.schemas.config.forecasts import EarlyWarningConfig

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from warranty_fleet import WarrantyFleet, day

MONTH_STARTS = np.array([number for number in range(1200) if day(number).day == 1])
COHORTS, BAD = 24, 12
DEFAULTS = EarlyWarningConfig(model="")
SPREAD = DEFAULTS.cohort_spread


def simulate(rng, units, ratio=1.0, spread=0.0):
    cohort = np.repeat(np.arange(COHORTS), units)
    factor = np.where(np.arange(COHORTS) == BAD, ratio, rng.lognormal(0, spread, COHORTS))[cohort]
    sold = MONTH_STARTS[cohort] + 7 * rng.integers(0, 4, len(cohort))
    return cohort, WarrantyFleet.simulate(
        rng, sold, 0.3 / 365**0.8, 0.8, frailty=1.0, delay=45, factor=factor
    )


def look(cohort, fleet, today, months=True):
    """Which cohorts raise an alarm on this night, and whether any month does."""
    seen = fleet.happened + fleet.wait <= today
    claimed, window = np.unique(fleet.unit[seen], return_inverse=True)
    quiet = fleet.sold < today
    quiet[claimed] = False
    # Units with no claim are alike within a day of sale, so they go in as batches.
    _, first, count = np.unique(fleet.sold[quiet], return_index=True, return_counts=True)
    units = np.concatenate([claimed, np.flatnonzero(quiet)[first]])
    ago, ones = (today - fleet.happened[seen]).astype(float), np.ones(len(units))
    history = AgeRecord(
        start=0 * ones,
        end=(today - fleet.sold[units]).astype(float),
        quantity=np.concatenate([np.ones(len(claimed)), count]),
        size=ones,
        slack_days=0 * ones,
        per_day=ones,
        event_window=window,
        event_age=fleet.age[seen].astype(float),
        event_mode=np.full(len(window), -1),
        event_count=np.ones(len(window)),
        modes=0,
        delay=estimate_delay(fleet.wait[seen].astype(float), ago, np.ones(len(window))),
        whole_days=True,
    )
    strata, cohorts = Strata(history), cohort[units].max() + 1
    threshold, _ = thresholds(cohorts + 12, 0, DEFAULTS.false_alarm_rate)
    high = compare(strata.by_cohort(cohort[units], cohorts), SPREAD).evidence[0] >= threshold
    if not months:
        return high, False
    cuts = (today + 1.0 - MONTH_STARTS[today >= MONTH_STARTS])[::-1][:13]
    return high, (compare(strata.by_period(cuts, ago), SPREAD, slice(13)).evidence[0, :3] >= threshold).any()


def false_alarm(rng, units, spread, every):
    cohort, fleet = simulate(rng, units, spread=spread)
    looks = (look(cohort, fleet, today) for today in range(MONTH_STARTS[12] + 31, MONTH_STARTS[25], every))
    return any(high.any() or surge for high, surge in looks)


def caught(rng, units):
    """The days from the bad cohort's first sale to its alarm, looking weekly, and its claims reported by then."""
    cohort, fleet = simulate(rng, units, ratio=2.0)
    for days in range(7, 731, 7):
        today = MONTH_STARTS[BAD] + days
        if look(cohort, fleet, today, months=False)[0][BAD]:
            return days, np.sum((cohort[fleet.unit] == BAD) & (fleet.happened + fleet.wait <= today))
    return np.inf, np.inf


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--years", type=int, default=100)
    parser.add_argument("--bad", type=int, default=100)
    options, rng = parser.parse_args(), np.random.default_rng(0)
    for units, spread, every in ((200, 0.0, 1), (200, 0.1, 30), (2000, 0.2, 30)):
        alarms = sum(false_alarm(rng, units, spread, every) for _ in range(options.years))
        print(
            f"{units} units a cohort, healthy rates spread by {spread:.0%}, a look every {every} days: "
            f"a false alarm in {alarms} of {options.years} years",
            flush=True,
        )
    for units in (200, 1000, 4000):
        days, claims = np.array([caught(rng, units) for _ in range(options.bad)]).T
        middle, most = np.quantile(days, [0.5, 0.9], method="inverted_cdf")
        print(
            f"{units} units a cohort, one at twice the rate: {np.isfinite(days).mean():.0%} caught in two years, "
            f"half by day {middle:.0f} ({np.median(claims):.0f} claims), nine in ten by day {most:.0f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
