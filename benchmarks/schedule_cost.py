"""The true cost of fitted schedules on simulated fleets, as a ratio to two others."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "support"))

from schedule_regret import MODELS, relative_costs

FLEETS = 20

print(f"{FLEETS} fleets each.   Over knowing the parameters   Over the best single interval")
print("kind      units          mean    worst                 mean    worst")
for kind in MODELS:
    for size in (50, 300):
        known, single = relative_costs(kind, FLEETS, size)
        print(
            f"{kind:9} {size:5} {known.mean():13.4f} {known.max():8.4f} {single.mean():20.4f} {single.max():8.4f}"
        )
