"""CPU time and memory of the plan stage, on simulated fleets with known parameters.

Each case runs in a process of its own, so that its peak memory is its own. That peak includes the inputs.
"""

import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "support"))

from known_states import MONDAY, fitted_group, planning_config, renewal, repairable

from prefect_reliability.pipeline.plan import plan

POLICY = '[policies.p]\nmodel = "m"\nplanned_cost = 400\nfailure_cost = 5000\ncurrent_interval = 500\n'
KINDS = ("overhaul", "age", "block")


def fleet_state(kind, units, rng):
    age, per_day = rng.uniform(0, 400, units), rng.lognormal(0, 0.4, units)
    shape = rng.uniform(2.7, 3.3)
    if kind == "overhaul":
        shapes = np.array([shape, 1.5, 0.6])
        events = rng.poisson(1, units)
        return repairable(1000**-shapes, shapes, age, variance=1, events=events, error=0.05, per_day=per_day)
    parts = None if kind == "age" else age[:, None] * np.minimum(rng.uniform(0, 4, (units, 6)), 1)
    return renewal(shape, 1000, age, parts=parts, error=0.05, per_day=per_day)


def one_case(kind, units, groups, limited):
    rng = np.random.default_rng(0)
    fitted = [
        fitted_group(fleet_state(kind, units // groups, rng), group=str(group)) for group in range(groups)
    ]
    workshop = f'[schedule]\ncapacity = {units // 50}\nworking_days = ["mon", "tue", "wed", "thu", "fri"]'
    config = planning_config(POLICY + (workshop if limited else ""))
    start = time.process_time()
    output = plan(config, fitted, MONDAY, None)
    seconds = time.process_time() - start
    assert not output.failures and output.tables["schedule"].height == units
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(seconds, peak, output.tables["workload"]["gap"][0])


def measure(*case):
    done = subprocess.run(
        [sys.executable, __file__, *map(str, case)], capture_output=True, text=True, check=True
    )
    return [float(word) for word in done.stdout.split()]


def main():
    print("kind      capacity  100k CPU s  1M CPU s  growth  peak GB     gap")
    for kind, limited in [*((kind, 0) for kind in KINDS), ("overhaul", 1)]:
        small, (large, peak, gap) = measure(kind, 10**5, 1, limited)[0], measure(kind, 10**6, 1, limited)
        figures = f"{small:11.2f} {large:9.2f} {large / small:6.1f}x {peak:8.2f} {gap:7.2%}"
        print(f"{kind:9} {'yes' if limited else 'no':8} {figures}")
    for kind in KINDS:
        print(f"{kind}, 200 groups of 100 units: {measure(kind, 20_000, 200, 0)[0]:.2f} CPU s")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        one_case(sys.argv[1], *map(int, sys.argv[2:]))
    else:
        main()
