"""How often `adapt` takes a richer repairable form on simulated fleets that follow the plain one.

python benchmarks/repairable_adapt.py [--fleets N]
"""

import argparse
from collections import Counter

import numpy as np

from prefect_reliability.estimators import fit_competing_risks, simulate_fleet

DESIGNS = {
    "30 units that wear": (30, [600.0], [2.2], 0.3, 0.0),
    "300 units, constant rate, late entry": (300, [500.0], [1.0], 0.5, 0.3),
    "150 units, two modes": (150, [700.0, 800.0], [0.7, 2.5], 0.0, 0.0),
    "3,000 units, rare failures": (3000, [9000.0], [1.4], 1.0, 0.0),
}


def form(rng, units, scale, shape, variance, late):
    """Each fleet is dated, and half of its units have had overhauls, so that every departure is looked for."""
    end = rng.uniform(300, 2200, units)
    ages = np.cumsum(rng.uniform(400, 1000, (units // 2, 4)), axis=1)
    work = {"unit_id": np.repeat(np.arange(units // 2), 4), "age": ages.ravel()}
    rate = np.array(scale) ** -np.array(shape)
    log, table = simulate_fleet(
        end, rate, shape, frailty_variance=variance, start=late * end, overhauls=work, seed=rng
    )
    return fit_competing_risks(
        log, table.with_columns(day=-end), overhauls=work, dates="day", adapt=True, interval="wald"
    ).form


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fleets", type=int, default=250)
    fleets = parser.parse_args().fleets
    for number, (name, design) in enumerate(DESIGNS.items()):
        forms = Counter(form(np.random.default_rng([number, seed]), *design) for seed in range(fleets))
        richer = fleets - forms.pop("power law", 0)
        print(f"{name}: {richer} of {fleets} richer {dict(forms)}", flush=True)


if __name__ == "__main__":
    main()
