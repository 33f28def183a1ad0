"""False alarms on simulated fleets with seasons, and surges caught, with and without `adapt`.

    python benchmarks/early_warning_seasons.py [--years N]

10,000 units are sold over three years, and the third is watched at the end of each month. In a further look at
its last month, that month's rate is doubled.
"""

import argparse
import os
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("POLARS_MAX_THREADS", "1")

import numpy as np

from prefect_reliability.models.findings import Findings
from prefect_reliability.models.fitted import FittedGroup
from prefect_reliability.monitoring.early_warning import add_warning
from prefect_reliability.schemas.config.forecasts import EarlyWarningConfig
from prefect_reliability.schemas.config.model import ModelConfig

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from warranty_fleet import WarrantyFleet, day

MONTH_ENDS = [number for number in range(731, 1096) if day(number + 1).day == 1]
SEASONS = {
    "None": (0.0, 1),
    "Smooth, peak 7 times the trough": (1.0, 1),
    "Two months, peak 4 times the rest": (0.7, 20),
}


def alerts(fleet, today, adapt):
    found, data = Findings(), fleet.group(ModelConfig(kind="competing_risks", adapt=adapt), today)
    add_warning(
        found, "w", EarlyWarningConfig(model="m"), [FittedGroup(data=data, fit=None, status="skipped")]
    )
    assert not found.failures
    return set(found.table("alerts")["alert"])


def trial(rng, depth, sharpness):
    """Without `adapt` and then with it: whether the year had a false alarm, and whether the surge was caught."""
    twice = WarrantyFleet.simulate(rng, rng.integers(0, 1095, 10_000), 0.8 * np.exp(depth) / 365**0.8, 0.8)
    chance = twice.season(rng.uniform(0, 365), depth, sharpness) / 2
    healthy = twice.thinned(rng, chance)
    surging = twice.thinned(rng, chance * (1 + (twice.happened > MONTH_ENDS[-2])))
    return [
        *(any(alerts(healthy, today, adapt) for today in MONTH_ENDS) for adapt in (False, True)),
        *("rate_surge" in alerts(surging, MONTH_ENDS[-1], adapt) for adapt in (False, True)),
    ]


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--years", type=int, default=40)
    years = parser.parse_args().years
    print("| Season | False alarm, `adapt = false` | False alarm | Caught, `adapt = false` | Caught |")
    for seed, (name, season) in enumerate(SEASONS.items()):
        rng = np.random.default_rng(seed)
        counts = np.sum([trial(rng, *season) for _ in range(years)], axis=0)
        print(f"| {name} |", " | ".join(f"{count} of {years}" for count in counts), "|", flush=True)


if __name__ == "__main__":
    main()
