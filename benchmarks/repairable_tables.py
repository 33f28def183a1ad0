"""Reproduces rows of Somboonsavatdee and Sen's simulation tables I to III, and counts false alarms of the checks.

python benchmarks/repairable_tables.py [SIMULATIONS]
"""

import os
import sys

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import polars as pl

from prefect_reliability.estimators.repairable import fit_competing_risks, simulate_fleet

END, PRINTED_SIMULATIONS = 20.0, 5000
NAMES = ("rate 1", "shape 1", "rate 2", "shape 2")
# Table, units, frailty variance, (rate, shape) of each mode, then the printed biases and efficiencies.
ROWS = [
    ("I", 25, 0.1, (4, 0.25, 0.25, 2), (-0.013, 0.001, 0.001, 0.001), (0.953, 0.950, 1.021, 1.009)),
    ("II", 10, 1.0, (1, 0.75, 0.3, 1.25), (0.012, 0.008, 0.007, 0.012), (0.983, 0.857, 0.985, 0.879)),
    ("III", 50, 5.0, (0.5, 1.5, 5, 0.8), (-0.003, 0.001, -0.042, 0.001), (1.003, 0.888, 1.007, 0.869)),
]


def table_row(rng, simulations, table, units, variance, truth, biases, efficiencies):
    """Efficiency is the large-sample variance of the paper's theorem 1 over the simulated variance."""
    rate, shape = np.reshape(truth, (2, 2)).T
    estimates = []
    for _ in range(simulations):
        events, fleet = simulate_fleet(np.full(units, END), rate, shape, frailty_variance=variance, seed=rng)
        fit = fit_competing_risks(events, fleet, interval="wald", min_mode_events=2)
        estimates.append(np.column_stack([fit.rate, fit.shape]).ravel())
    errors, count = np.array(estimates) - truth, rate * END**shape
    theory = (
        np.column_stack([rate**2 * ((shape * np.log(END)) ** 2 + 1 + variance * count), shape**2])
        / count[:, None]
    )
    efficiency = theory.ravel() / units / errors.var(axis=0)
    both = np.sqrt(1 / simulations + 1 / PRINTED_SIMULATIONS)
    squares = (errors - errors.mean(axis=0)) ** 2
    bias_z = (errors.mean(axis=0) - biases) / np.hypot(errors.std(axis=0) * both, 0.0003)  # Printed to 0.001.
    efficiency_z = np.log(efficiency / efficiencies) / (squares.std(axis=0) / squares.mean(axis=0) * both)
    print(f"Table {table}, {units} units, frailty variance {variance}: ours (printed, standard errors apart)")
    for k, name in enumerate(NAMES):
        print(
            f"  {name:8} bias {errors.mean(axis=0)[k]:7.3f} ({biases[k]:6.3f}, {bias_z[k]:4.1f})"
            f"   efficiency {efficiency[k]:.3f} ({efficiencies[k]:.3f}, {efficiency_z[k]:4.1f})"
        )


def false_alarms(rng, simulations):
    """A true model of three modes, with frailty, unequal windows and ages in whole days."""
    shape, alarms = np.array([0.8, 1.5, 2.2]), 0
    for _ in range(simulations):
        ends = rng.integers(100, 1500, 500)
        events, units = simulate_fleet(ends, 1 / 1000**shape, shape, frailty_variance=0.6, seed=rng)
        events = events.with_columns(pl.col("age").round().clip(0.5))
        alarms += not fit_competing_risks(events, units, interval="wald").checks()["passed"].all()
    print(f"A true model failed some check in {alarms} of {simulations} fleets.")


if __name__ == "__main__":
    runs, generator = int(sys.argv[1]) if len(sys.argv) > 1 else 2000, np.random.default_rng(0)
    for printed in ROWS:
        table_row(generator, runs, *printed)
    false_alarms(generator, runs // 2)
