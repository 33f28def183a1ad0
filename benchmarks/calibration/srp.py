"""Superimposed renewal processes: exact, by Monte Carlo, and pooled."""

from harness import Case
from life import outcomes

from prefect_reliability.estimators import fit_pooled_srp, fit_srp, simulate_srp


def by_system(systems, slots, shape, end, **options):
    def simulate(rng):
        events, units = simulate_srp(end * rng.uniform(0.5, 1, systems), slots, shape, 1, seed=rng)
        return outcomes(fit_srp(events, units, slots, seed=int(rng.integers(2**32)), **options), shape)

    return simulate


def pooled(systems, slots, shape, end, **options):
    def simulate(rng):
        events, units = simulate_srp(end * rng.uniform(0.5, 1, systems), slots, shape, 1, seed=rng)
        return outcomes(
            fit_pooled_srp(events["age"], units, slots, seed=int(rng.integers(2**32)), **options), shape
        )

    return simulate


CASES = [
    Case("SRP, exact", "small: 6 systems of 4 slots, 18 events", by_system(6, 4, 3, 1.5)),
    Case("SRP, exact", "typical: 60 systems of 6 slots, 130 events", by_system(60, 6, 3, 1.0)),
    Case("SRP, exact", "heavily censored: 200 systems of 16 slots, 20 events", by_system(200, 16, 3, 0.238)),
    Case(
        "SRP, Monte Carlo to 0.15",
        "typical: 6 systems of 16 slots, 110 events",
        by_system(6, 16, 3, 2.0, method="monte_carlo", monte_carlo_error=0.15),
    ),
    Case(
        "Pooled SRP, Poisson, 39 replicates",
        "typical: 200 slots, 70 events",
        pooled(20, 10, 3, 1.0, replicates=39),
    ),
    Case(
        "Pooled SRP, deconvolution, 39 replicates",
        "small: 40 slots, 15 events",
        pooled(4, 10, 3, 1.0, replicates=39),
    ),
]
