"""Whether SRP fits to long histories recover the truth, and whether Monte Carlo matches the exact fit.

python benchmarks/srp_recovery.py
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from prefect_reliability.estimators import fit_srp, simulate_srp

FLEETS = 40

for systems, slots, shape, end in ((40, 16, 3, 3.75), (10, 200, 3, 1.27), (40, 16, 0.75, 2.0)):
    fits = [
        fit_srp(
            *simulate_srp(np.full(systems, end), slots, shape, 1, seed=seed), slots, monte_carlo_error=0.2
        )
        for seed in range(FLEETS)
    ]
    print(
        f"{FLEETS} fleets of {systems} systems, {slots} slots × {np.mean([f.events for f in fits]) / systems:.0f} events"
    )
    for row, truth in enumerate((shape, 1)):
        estimate, error, lower, upper = np.array([fit.parameters.row(row)[2:6] for fit in fits]).T
        print(
            f"  {fits[0].parameters['parameter'][row]}: mean {estimate.mean():.4f} ± {estimate.std() / FLEETS**0.5:.4f}, "
            f"truth {truth}; spread {estimate.std(ddof=1):.4f}, stated {error.mean():.4f}; "
            f"covered {((lower < truth) & (truth < upper)).sum()} times"
        )

misses = []
for seed in range(FLEETS):
    name, shape = (("weibull", 3), ("weibull", 0.75), ("lognormal", 2), ("loglogistic", 4))[seed % 4]
    fleet = simulate_srp(
        np.full(20, 1.7), 4, shape, 1, distribution=name, positions_known=seed % 3 / 5, seed=seed
    )
    exact, sampled = (
        fit_srp(*fleet, 4, name, method=method).parameters for method in ("exact", "monte_carlo")
    )
    misses += ((sampled["estimate"] - exact["estimate"]) / exact["std_error"]).abs().to_list()
print(
    f"Monte Carlo against exact, {FLEETS} fleets: at most {max(misses):.3f} of a standard error (target 0.1)"
)
