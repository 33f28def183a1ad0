"""The SRP likelihood against enumeration, its growth with systems and cores, its memory, and a large life fit.

python benchmarks/srp_speed.py
"""

import math
import os
import resource
import time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import polars as pl

from prefect_reliability.estimators import fit_life, fit_srp, simulate_lives, simulate_srp
from prefect_reliability.estimators.core.distributions import DISTRIBUTIONS
from prefect_reliability.estimators.srp.exact import ExactSum
from prefect_reliability.estimators.srp.monte_carlo import Chains
from prefect_reliability.estimators.srp.systems import as_systems

WEIBULL, SHAPE = DISTRIBUTIONS["weibull"], 3.0
THETA = np.array([0.0, math.log(SHAPE)])


def best(work, clock=time.process_time, repeats=3):
    times = []
    for _ in range(repeats):
        began = clock()
        work()
        times.append(clock() - began)
    return min(times)


def partitions(items):
    if not items:
        yield []
        return
    for rest in partitions(items[:-1]):
        for place in range(len(rest)):
            yield [*rest[:place], [*rest[place], items[-1]], *rest[place + 1 :]]
        yield [*rest, [items[-1]]]


def enumerated(ages, end, slots):
    total = 0.0
    for blocks in partitions(ages):
        term = math.perm(slots, len(blocks)) * math.exp(-(slots - len(blocks)) * end**SHAPE)
        for block in blocks:
            last = 0.0
            for age in block:
                term *= SHAPE * (age - last) ** (SHAPE - 1) * math.exp(-((age - last) ** SHAPE))
                last = age
            term *= math.exp(-((end - last) ** SHAPE))
        total += term
    return math.log(total)


def memory():
    events, units = simulate_srp(np.full(1000, 3.2), 32, SHAPE, 1)
    began = time.process_time()
    fit = fit_srp(events, units, 32)
    print(
        f"1,000 systems of {events.height / 1000:.0f} events: peak {resource.getrusage(0).ru_maxrss / 1024:.0f} MB "
        f"(target under 1,024), {time.process_time() - began:.0f} s of CPU, shape {fit.estimate('shape'):.3f} "
        f"± {fit.parameters['std_error'][0]:.3f} (truth 3), Monte Carlo error {fit.monte_carlo_error:.2f} of that"
    )


def eight_events():
    count, ages = 5000, np.sort(np.random.default_rng(0).uniform(0.2, 0.9, 8))
    events = pl.DataFrame({"unit_id": np.repeat(np.arange(count), 8), "age": np.tile(ages, count)})
    exact = ExactSum.of(as_systems(events, pl.DataFrame({"unit_id": np.arange(count), "end": 0.9}), 16))

    def compiled(threads=1):
        return exact.sums(WEIBULL, 0.0, THETA, np.zeros(0), threads)[0] / count

    assert math.isclose(compiled(), enumerated(ages.tolist(), 0.9, 16))
    slow, fast = best(lambda: enumerated(ages.tolist(), 0.9, 16)), best(compiled) / count
    print(
        f"Eight events: {fast * 1e6:.1f} µs a system with both derivatives, against {slow * 1e3:.1f} ms for the value "
        f"by enumeration: {slow / fast:,.0f} times (target 1,000)"
    )
    chains = Chains(exact.systems, exact.chosen, WEIBULL, 0.0, 0)
    for name, work in (("exact", compiled), ("Monte Carlo", lambda threads: chains.read(THETA, 50, threads))):
        one, two = (best(lambda n=n, work=work: work(n), time.perf_counter, 5) for n in (1, 2))
        print(f"Two cores, {name}: {one / two:.2f} times one (target 1.6)")


def growth():
    for name, counts, slots, end in (("exact", (3000, 30_000), 6, 1.1), ("Monte Carlo", (30, 300), 16, 2.2)):
        fleets = [simulate_srp(np.full(count, end), slots, SHAPE, 1) for count in counts]
        small, large = (best(lambda f=f, m=slots: fit_srp(*f, m, interval="wald"), repeats=1) for f in fleets)
        print(
            f"Whole fit, {name}, {counts[1]:,} systems: {large:.2f} s, {large / small:.1f} times a tenth (target 12)"
        )


def large_life_fit():
    time_, failed, _ = simulate_lives(np.random.default_rng(1).uniform(0, 2, 10**6), 1.5, 1)
    time_, failed = time_.to_numpy(), failed.to_numpy()
    for name in DISTRIBUTIONS:
        print(
            f"Censored {name}, 1M distinct times: {best(lambda name=name: fit_life(time_, failed, name)):.3f} s"
        )


if __name__ == "__main__":
    memory()
    eight_events()
    growth()
    large_life_fit()
