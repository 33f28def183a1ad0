"""Default intervals of the growth models."""

from functools import partial

from harness import Case, Outcome

from prefect_reliability.estimators.growth import fit_growth, simulate_growth

RATE, GROWTH = 0.5, 1.5


def outcomes(fit, truths):
    rows = fit.parameters.select("parameter", "estimate", "lower", "upper").rows()
    rows += fit.metrics().select("metric", "estimate", "lower", "upper").rows()
    return {
        name: Outcome(truths[name], *values, bool(fit.warnings)) for name, *values in rows if name in truths
    }


def piecewise(rng, method, failures, by_time=False):
    ages = simulate_growth(
        6 * failures if by_time else failures, RATE, GROWTH, discrete="discrete" in method, seed=rng
    )
    end = failures**GROWTH / RATE if by_time else ages[-1]
    ages = ages[ages <= end]
    mtbf = GROWTH / RATE * (len(ages) + by_time) ** (GROWTH - 1)
    fit = fit_growth(ages, end=end, method=method, seed=int(rng.integers(2**31)))
    return outcomes(fit, {"rate": RATE, "growth": GROWTH, "current_mtbf": mtbf})


def crow_amsaa(rng, failures):
    """Ended by time. Where a failure ends the test, the intervals are exact."""
    shape, end = 1 / GROWTH, (failures / RATE) ** GROWTH
    fit = fit_growth(end * rng.random(rng.poisson(failures)) ** GROWTH, end=end, method="crow_amsaa")
    return outcomes(fit, {"rate": RATE, "shape": shape, "current_mtbf": end / failures / shape})


CASES = [
    Case("growth, pexp", "small: 10 failures", partial(piecewise, method="pexp", failures=10)),
    Case("growth, pexp", "typical: 40 failures", partial(piecewise, method="pexp", failures=40)),
    Case(
        "growth, pexp",
        "censored: ended by time, 15 failures",
        partial(piecewise, method="pexp", failures=15, by_time=True),
    ),
    Case(
        "growth, closed form",
        "typical: 25 failures",
        partial(piecewise, method="pexp_closed_form", failures=25),
    ),
    Case(
        "growth, pass/fail", "typical: 25 failures", partial(piecewise, method="pexp_discrete", failures=25)
    ),
    Case("growth, Crow-AMSAA", "censored: ended by time, 15 failures", partial(crow_amsaa, failures=15)),
]
