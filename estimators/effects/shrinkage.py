"""Gaussian effects whose variances are unknown, and may be zero.

Each variance is averaged over its posterior, given the others. Nothing is tested and then switched on, so
the effects move smoothly with the data. A likelihood is given as its quadratic, −x·information·x/2 + score·x.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import softmax

from prefect_reliability.estimators.core.arrays import Floats

_SIZES = np.geomspace(0.01, 8.0, 40)
"""The sizes tried, as multiples of a term's typical one."""
_ABSENT = 0.5
"""The prior probability that a term is absent."""


def size_prior(multiples: Floats, absent: float) -> Floats:
    """The probabilities of 0 and of a geometric series of `multiples` of a typical size, which is half-t on 3 df."""
    mass = multiples / (1 + multiples**2 / 3) ** 2
    return np.append(absent, (1 - absent) * mass / mass.sum())


_PRIOR: Floats = size_prior(_SIZES, _ABSENT)


@dataclass(eq=False)
class GaussianTerm:
    """The effect size·basis·z, with z standard normal. The size is 0, or else half-t about `typical`."""

    basis: Floats
    typical: float
    variance: float = 0.0
    """The one variance that shrinks the effect as much as the posterior of the size does, on average."""
    weights: Floats = field(default_factory=lambda: _PRIOR)
    """The posterior probability of each of `sizes`."""
    absent: float = _ABSENT

    @property
    def sizes(self) -> Floats:
        return np.append(0.0, self.typical * _SIZES)

    @property
    def probability(self) -> float:
        """That the term is present."""
        return float(1 - self.weights[0])

    def loadings(self) -> Floats:
        """The effect is these times standard normals."""
        return np.asarray(self.basis * np.sqrt(self.variance))

    def draw_sizes(self, uniforms: Floats) -> Floats:
        return np.interp(uniforms, np.cumsum(self.weights), self.sizes)

    def update(self, precision: Floats, residual: Floats) -> None:
        """Learns the size from what the other terms leave unexplained."""
        information, axes = np.linalg.eigh(self.basis.T @ precision @ self.basis)
        information, score = np.maximum(information, 0.0), residual @ self.basis @ axes
        variances = self.sizes[:, None] ** 2
        gain = variances * information
        log_likelihood = (variances * score**2 / (1 + gain) - np.log1p(gain)).sum(axis=1) / 2
        self.weights = softmax(np.log(size_prior(_SIZES, self.absent)) + log_likelihood)
        freedom = (gain / (1 + gain)).sum(axis=1) + 1e-9 * variances[:, 0]
        self.variance = float(np.interp(self.weights @ freedom, freedom, variances[:, 0]))


@dataclass(eq=False)
class Step(GaussianTerm):
    """At most one of the columns of `basis`, times a normal of standard deviation `typical`."""

    odds: float = 0.0
    """The prior odds of each column against none."""
    places: Floats | float = 0.0
    """The probability of each column, given that there is one."""
    heights: Floats | float = 0.0
    """The step's posterior mean, given each column."""

    def loadings(self) -> Floats:
        return np.asarray(self.basis * np.sqrt(self.variance * self.places))

    def either_or(self, contrasts: Floats, uniforms: Floats) -> Floats:
        """(contrasts, samples): how those of the effect depart from their means when one column is drawn for each sample.

        A normal effect spreads itself over the likely columns. So it would take a bad last month for a third
        of a lasting step, when it is a whole one or none.
        """
        effects = contrasts @ self.basis * self.heights
        drawn = np.searchsorted(np.cumsum(self.places)[:-1], uniforms)
        return np.asarray(
            self.probability * (effects[:, drawn] - (effects * self.places).sum(axis=1, keepdims=True))
        )

    def update(self, precision: Floats, residual: Floats) -> None:
        information = np.maximum(((precision @ self.basis) * self.basis).sum(axis=0), 1e-9)
        gain = self.typical**2 * information
        evidence = (self.typical**2 * (residual @ self.basis) ** 2 / (1 + gain) - np.log1p(gain)) / 2
        self.weights = softmax(np.append(0.0, np.log(self.odds) + evidence))
        self.places, self.heights = softmax(evidence), self.typical**2 * (residual @ self.basis) / (1 + gain)
        usual = float(self.places @ information)
        kept = self.probability * self.typical**2 * usual / (1 + self.typical**2 * usual)
        self.variance = kept / (1 - kept) / usual


Blocks = Sequence[tuple[slice, list[GaussianTerm]]]
"""Runs of the coordinates, each with the terms whose sum it is."""


def covariance(blocks: Blocks, size: int) -> Floats:
    """The prior covariance of all the coordinates."""
    total = np.zeros((size, size))
    for place, terms in blocks:
        total[place, place] = sum(_covariance(term) for term in terms)
    return total


def marginal(information: Floats, score: Floats, prior: Floats) -> tuple[Floats, Floats]:
    """The likelihood's quadratic for a further effect, once one with covariance `prior` is integrated out."""
    solved = np.linalg.solve(np.eye(len(score)) + information @ prior, np.column_stack([information, score]))
    return np.asarray((solved[:, :-1] + solved[:, :-1].T) / 2), np.asarray(solved[:, -1])


def sweep(blocks: Blocks, learnt: Blocks, information: Floats, score: Floats) -> None:
    """Updates each term of the `learnt` blocks, which are the last ones, in turn."""
    prior, first = covariance(blocks, len(score)), learnt[0][0].start
    if first:
        # The blocks before those are the same at every turn, and may be most of the coordinates.
        fixed, rest = slice(first), slice(first, None)
        shared = information[rest, fixed] @ prior[fixed, fixed]
        gain = np.linalg.solve(np.eye(first) + prior[fixed, fixed] @ information[fixed, fixed], shared.T).T
        information, score = (
            information[rest, rest] - gain @ information[fixed, rest],
            score[rest] - gain @ score[fixed],
        )
        prior = prior[rest, rest]
    for whole, terms in learnt:
        place = slice(whole.start - first, whole.stop - first)
        prior[place, place] = 0.0
        precision, residual = marginal(information, score, prior)
        parts = [_covariance(term) for term in terms]
        for index, term in enumerate(terms):
            others = np.sum(parts, axis=0) - parts[index]
            term.update(*marginal(precision[place, place], residual[place], others))
            parts[index] = _covariance(term)
        prior[place, place] = np.sum(parts, axis=0)


def _covariance(term: GaussianTerm) -> Floats:
    loadings = term.loadings()
    return np.asarray(loadings @ loadings.T)
