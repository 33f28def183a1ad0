"""How often plain lives raise a false finding, and how often a richer form is found. All data is simulated.

python benchmarks/life_forms.py [--simulations N] [adapt] [power] [policy]
"""

import argparse

import numpy as np

from prefect_reliability.estimators import EstimationError, fit_life, simulate_lives
from prefect_reliability.estimators.life.causes import drawn_life
from prefect_reliability.models.form_life import FormLife
from prefect_reliability.models.state import DRAWS, RenewalState, UsageRates
from prefect_reliability.planning.policies.decide import decide
from prefect_reliability.planning.policies.rule import Terms

PLAIN = {
    "30 parts, 20 failed": (30, 1.5, 2.0, 0),
    "300 parts, 130 failed": (300, 1.0, 2.0, 0),
    "5,000 parts, 50 failed, shape 0.7": (5000, 0.002, 0.7, 0),
    "3,000 parts, 2,000 failed": (3000, 1.5, 1.5, 0),
    "2,000 parts, 300 found at 12 inspections": (2000, 0.4, 1.5, 12),
}
RICHER = {
    "limited, 2,000 parts, 4% defective": (
        2000,
        3.0,
        {"shape": 1.8, "scale": 1, "population": "limited", "share": 0.04},
    ),
    "mixture, 300 parts, 10% weak": (
        300,
        1.6,
        {"shape": [1.5, 4], "scale": [0.1, 1], "population": "mixture", "share": 0.1},
    ),
    "competing, 300 parts": (300, 1.6, {"shape": [0.7, 5], "scale": [4, 1], "population": "competing"}),
}


def shares(simulations, one):
    """The mean of what `one` returns, over the samples that can be fitted."""
    results = []
    for seed in range(simulations):
        try:
            results.append(one(np.random.default_rng(seed)))
        except EstimationError:
            continue
    return np.mean(results, axis=0)


def adapt(simulations):
    for title, (size, end, shape, inspections) in PLAIN.items():

        def one(rng, size=size, end=end, shape=shape, inspections=inspections):
            ends, after, step = end * rng.uniform(0.5, 1, size), None, end / (inspections or 1)
            ends = step * np.ceil(ends / step) if inspections else ends
            time, failed, _ = simulate_lives(ends, shape, 1, seed=rng).to_numpy().T
            if inspections:
                time = step * np.ceil(time / step - 1e-9)
                after = np.maximum(time - step, 0)
            fit = fit_life(time, failed, interval="wald", after=after, adapt=True)
            check = fit.checks().row(0, named=True)
            return fit.population != "single", check["passed"] is False, (check["p_value"] or 1) < 0.05

        richer, failed, rough = shares(simulations, one)
        print(
            f"Plain, {title}: richer form {richer:.1%}, check failed {failed:.1%}, p under 0.05 {rough:.1%}",
            flush=True,
        )


def power(simulations):
    for title, (size, end, truth) in RICHER.items():

        def one(rng, size=size, end=end, truth=truth):
            lives = simulate_lives(end * rng.uniform(0.4, 1, size), **truth, seed=rng)
            found = fit_life(lives["time"], lives["failed"], interval="wald", adapt=True).population
            return found != "single", found == truth["population"]

        richer, right = shares(simulations, one)
        print(f"True {title}: richer form {richer:.0%}, that very form {right:.0%}", flush=True)


def policy(simulations):
    """Nothing ages, and a failure costs 20 planned jobs. The modes are mere labels."""
    none = np.zeros(0)
    rates = UsageRates(scale="days", age_days=none, meters=(), rates=none, per_day=None)
    for size, modes in [(40, 2), (60, 8), (400, 8)]:

        def one(rng, size=size, modes=modes):
            time, failed, _ = simulate_lives(rng.uniform(0.5, 2, size), 1, 1, seed=rng)
            fit = fit_life(time, failed, mode=rng.integers(modes, size=size))
            parts = {"slots": none, "age": none, "part_row": none, "part_age": none, "part_count": none}
            life = FormLife.of(drawn_life(fit.causes, DRAWS, rng))
            state = RenewalState(action="replace", life=life, renews=True, usage_rates=rates, **parts)
            terms = Terms(planned_cost=1.0, failure_cost=np.array(20.0), oldest_seen=time.max())
            return decide(state, terms).interval is not None

        print(
            f"No ageing, {size} parts, {modes} modes: work ordered {shares(simulations, one):.1%}", flush=True
        )


if __name__ == "__main__":
    studies = {study.__name__: study for study in (adapt, power, policy)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--simulations", type=int, default=500)
    options = parser.parse_args()
    for name in options.studies:
        studies[name](options.simulations)
