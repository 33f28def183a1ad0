"""Life distributions, each of the form log(life) = mu + sigma·Z for a standard Z."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from prefect_reliability.estimators.core.arrays import Floats, check_choice

DISTRIBUTIONS: dict[str, "LifeDistribution"] = {}


class LifeDistribution(ABC):
    """The methods that take `z` describe Z; those that take `mu` and `sigma` describe the life."""

    name: str
    """As a config gives it. Defining a subclass makes that name known."""
    label: str
    has_shape = True
    """Whether it is reported as a shape 1/sigma and a scale, the hazard rising from new only at shapes over 1."""
    monotone_hazard = False
    mean_finite_below = np.inf
    """The sigma from which the mean life is infinite."""

    def __init_subclass__(cls) -> None:
        DISTRIBUTIONS[cls.name] = cls()

    @abstractmethod
    def log_pdf(self, z: Floats) -> Floats: ...

    @abstractmethod
    def log_sf(self, z: Floats) -> Floats: ...

    def log_cdf(self, z: Floats) -> Floats:
        return self.log_sf(-z)

    @abstractmethod
    def log_pdf_slopes(self, z: Floats) -> tuple[Floats, Floats]:
        """The first and second derivatives of `log_pdf`."""

    def log_sf_slopes(self, z: Floats) -> tuple[Floats, Floats]:
        """The first and second derivatives of `log_sf`."""
        hazard = np.exp(self.log_pdf(z) - self.log_sf(z))
        return -hazard, -hazard * (self.log_pdf_slopes(z)[0] + hazard)

    @abstractmethod
    def z_quantile(self, probability: ArrayLike) -> Floats: ...

    @abstractmethod
    def z_at_log_sf(self, log_sf: Floats) -> Floats:
        """The inverse of `log_sf`, which stays accurate far into the upper tail."""

    @abstractmethod
    def mean(self, mu: ArrayLike, sigma: ArrayLike) -> Floats: ...

    def log_survival(self, age: ArrayLike, mu: ArrayLike, sigma: ArrayLike) -> Floats:
        with np.errstate(divide="ignore", over="ignore"):
            return self.log_sf((np.log(np.asarray(age, dtype=float)) - np.asarray(mu)) / np.asarray(sigma))

    def survival(self, age: ArrayLike, mu: ArrayLike, sigma: ArrayLike) -> Floats:
        return np.exp(self.log_survival(age, mu, sigma))

    def cdf(self, age: ArrayLike, mu: ArrayLike, sigma: ArrayLike) -> Floats:
        return -np.expm1(self.log_survival(age, mu, sigma))

    def quantile(self, probability: ArrayLike, mu: ArrayLike, sigma: ArrayLike) -> Floats:
        return np.exp(np.asarray(mu) + np.asarray(sigma) * self.z_quantile(probability))


class _Weibull(LifeDistribution):
    name, label, monotone_hazard = "weibull", "Weibull", True

    def log_pdf(self, z: Floats) -> Floats:
        return z - np.exp(z)

    def log_sf(self, z: Floats) -> Floats:
        return -np.exp(z)

    def log_cdf(self, z: Floats) -> Floats:
        return np.where(z < -40, z, np.log(-np.expm1(-np.exp(np.clip(z, -40, 40)))))

    def log_pdf_slopes(self, z: Floats) -> tuple[Floats, Floats]:
        hazard = np.exp(z)
        return 1 - hazard, -hazard

    def log_sf_slopes(self, z: Floats) -> tuple[Floats, Floats]:
        slope = -np.exp(z)
        return slope, slope

    def z_quantile(self, probability: ArrayLike) -> Floats:
        return np.log(-np.log1p(-np.asarray(probability, dtype=float)))

    def z_at_log_sf(self, log_sf: Floats) -> Floats:
        return np.log(-log_sf)

    def mean(self, mu: ArrayLike, sigma: ArrayLike) -> Floats:
        return np.exp(np.asarray(mu) + special.gammaln(1 + np.asarray(sigma)))


class _Lognormal(LifeDistribution):
    name, label, has_shape = "lognormal", "lognormal", False

    def log_pdf(self, z: Floats) -> Floats:
        return -0.5 * z**2 - 0.5 * np.log(2 * np.pi)

    def log_sf(self, z: Floats) -> Floats:
        return special.log_ndtr(-z)

    def log_pdf_slopes(self, z: Floats) -> tuple[Floats, Floats]:
        return -z, np.full_like(z, -1.0)

    def z_quantile(self, probability: ArrayLike) -> Floats:
        return special.ndtri(probability)

    def z_at_log_sf(self, log_sf: Floats) -> Floats:
        return -special.ndtri_exp(log_sf)

    def mean(self, mu: ArrayLike, sigma: ArrayLike) -> Floats:
        return np.exp(np.asarray(mu) + np.asarray(sigma) ** 2 / 2)


class _LogLogistic(LifeDistribution):
    name, label, mean_finite_below = "loglogistic", "log-logistic", 1.0

    def log_pdf(self, z: Floats) -> Floats:
        return special.log_expit(z) + special.log_expit(-z)

    def log_sf(self, z: Floats) -> Floats:
        return special.log_expit(-z)

    def log_pdf_slopes(self, z: Floats) -> tuple[Floats, Floats]:
        cdf = special.expit(z)
        return 1 - 2 * cdf, -2 * cdf * (1 - cdf)

    def z_quantile(self, probability: ArrayLike) -> Floats:
        return special.logit(probability)

    def z_at_log_sf(self, log_sf: Floats) -> Floats:
        return np.log(-np.expm1(log_sf)) - log_sf

    def mean(self, mu: ArrayLike, sigma: ArrayLike) -> Floats:
        spread = np.asarray(sigma, dtype=float)
        return np.where(spread < 1, np.exp(np.asarray(mu)) / np.sinc(spread), np.inf)


def life_distribution(name: str) -> LifeDistribution:
    check_choice("distribution", name, DISTRIBUTIONS)
    return DISTRIBUTIONS[name]
