"""Whether each kind of model finds the truth when mileage is seen only at claims, through the warehouse.

python benchmarks/unknown_usage.py [--fleets N] [--units N] [--only TEXT]
"""

import argparse
import os
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "support"))

import numpy as np
from claims_fleet import MEDIAN, SIGMA, TODAY, TRUTH, config_text, estimates, simulate
from group_data import group_data

from prefect_reliability.models.delay import reporting_delay
from prefect_reliability.models.registry import model_kind

GIVEN = f"usage_rate = {{ miles = {{ median = {MEDIAN}, sigma = {SIGMA} }} }}"
LATE = "observed_from = 2024-01-01\nfirst_failure_only = true\n"
DESIGNS = {
    "plain": ({}, ""),
    "rates given": ({}, GIVEN),
    "reports 45 days late": ({"delay": 45}, ""),
    "claims on other parts": ({"other": 1.0}, ""),
    "other parts, rates given": ({"other": 1.0}, GIVEN),
    "a third of claims unread": ({"unread": 1 / 3}, ""),
    "late, other parts": ({"other": 1.0}, LATE),
    "late, other parts, given": ({"other": 1.0}, LATE + GIVEN),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fleets", type=int, default=2)
    parser.add_argument("--units", type=int, default=40_000)
    parser.add_argument("--only", default="")
    options = parser.parse_args()
    print("Mean estimate over truth, its standard error, and how many 95% intervals held the truth")
    for kind, truth in TRUTH.items():
        for design, (hidden, extra) in DESIGNS.items():
            if options.only not in f"{kind}, {design}" or (
                LATE in extra and kind not in ("life", "time_scale")
            ):
                continue
            found = []
            for seed in range(options.fleets):
                data = group_data(
                    config_text(kind, extra), TODAY, **simulate(kind, options.units, seed, **hidden)
                )
                fit = model_kind(kind).fit(data, seed=0, delay=reporting_delay([data]))
                found.append(list(estimates(fit, kind).values()))
            ratio, low, high = (np.array(found) / np.array(list(truth.values()))[:, None]).T
            errors = np.median(high - low, axis=1) / 3.92 / np.sqrt(options.fleets)
            held = ((low <= 1) & (high >= 1)).sum(axis=1)
            cells = zip(truth, ratio.mean(axis=1), errors, held, strict=True)
            text = "  ".join(
                f"{name} {mean:.3f} ±{error:.3f} {hits}/{len(found)}" for name, mean, error, hits in cells
            )
            print(f"{kind:>15}, {design:<25} {text}", flush=True)


if __name__ == "__main__":
    main()
