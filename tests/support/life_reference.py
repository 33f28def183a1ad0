"""Every form of life written out plainly on scipy's distributions, from a fit's published parameters."""

import numpy as np
from scipy import optimize
from srp_reference import scipy_life


@np.errstate(divide="ignore")
def survival_and_density(name, population, values, age):
    """`values` holds shape and scale for each component, and then any share or threshold."""
    one = scipy_life(name, *values[:2])
    if population == "single":
        return one.sf(age), one.pdf(age)
    if population == "threshold":
        return one.sf(age - values[2]), one.pdf(age - values[2])
    if population == "limited":
        return 1 - values[2] * one.cdf(age), values[2] * one.pdf(age)
    other = scipy_life(name, *values[2:4])
    if population == "competing":
        return one.sf(age) * other.sf(age), one.pdf(age) * other.sf(age) + other.pdf(age) * one.sf(age)
    shares = np.array([values[4], 1 - values[4]])
    return shares @ [one.sf(age), other.sf(age)], shares @ [one.pdf(age), other.pdf(age)]


def log_likelihood(name, population, values, time, failed, start=0.0, after=np.nan, quantity=1, stretch=1.0):
    def at(age):
        return survival_and_density(name, population, values, (age + 0 * time) / stretch)

    alive, density = at(time)
    with np.errstate(all="ignore"):
        failure = np.where(np.isnan(after), density / stretch, at(np.nan_to_num(after))[0] - alive)
        return float(np.sum(quantity * np.log(np.where(failed, failure, alive) / at(start)[0])))


def published(fit, population):
    """A fit's estimates, in the order of `values`."""
    prefixes = {"limited": ["defective_"], "mixture": ["early_", "late_"], "competing": ["early_", "late_"]}
    values = []
    for prefix in prefixes.get(population, [""]):
        if fit.distribution == "lognormal":
            values += [1 / fit.estimate(f"{prefix}sigma"), np.exp(fit.estimate(f"{prefix}mu"))]
        else:
            values += [fit.estimate(f"{prefix}shape"), fit.estimate(f"{prefix}scale")]
    last = {"limited": "defective_share", "mixture": "early_share", "threshold": "threshold"}.get(population)
    return np.array([*values, fit.estimate(last)] if last else values)


def plain_maximum(height, start):
    """The top of a function of positive values, and its height, by a general-purpose optimiser."""
    top = optimize.minimize(
        lambda logs: np.nan_to_num(-height(np.exp(logs)), nan=1e9, posinf=1e9), np.log(start)
    )
    return np.exp(top.x), -top.fun
