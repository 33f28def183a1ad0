"""What a fit expects of the very fleet that it was fitted to, by age and by unit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.repairable.cohorts import Pieces
from prefect_reliability.estimators.repairable.likelihood import Block, cumulative
from prefect_reliability.estimators.repairable.model import Model

_MOST_GAPS = 100


@dataclass(frozen=True, eq=False)
class Expected:
    """Reporting delay and unknown usage are already in the windows, so whatever is here can be set beside counts."""

    model: Model
    theta: Floats

    @cached_property
    def coef(self) -> Floats:
        return self.theta[self.model.slots]

    @cached_property
    def parts(self) -> list[tuple[Block, Floats, Floats]]:
        return self.model.every_block(self.theta)

    @cached_property
    def size(self) -> Floats:
        """Of each cohort, those of unread units last."""
        return np.concatenate([size for _, size, _ in self.parts])

    @cached_property
    def pieces(self) -> Pieces:
        """The pieces of every cohort that has members."""
        read = self.model.cohorts.pieces
        if self.model.unknown_usage is None:
            return read
        unknown_usage = self.model.unknown_usage.cohorts.pieces
        cohort = np.r_[read.cohort, unknown_usage.cohort + len(self.model.cohorts.size)]
        kept = self.size[cohort] > 1e-4
        columns = (
            np.r_[getattr(read, name), getattr(unknown_usage, name)][kept]
            for name in ("start", "end", "weight")
        )
        return Pieces(cohort[kept], *columns)

    @cached_property
    def cohort_means(self) -> Floats:
        """The events that one member of each cohort expects, at frailty 1."""
        return np.concatenate([block.means(self.coef[None])[0].sum(axis=0) for block, _, _ in self.parts])

    def unit_means(self) -> Floats:
        """The same for each unit."""
        cohorts, unknown_usage = self.model.cohorts, self.model.unknown_usage
        means = np.where(cohorts.of_unit >= 0, self.cohort_means[cohorts.of_unit], 0.0)
        if unknown_usage is not None:
            size, mean = (
                v[len(cohorts.size) :].reshape(-1, len(unknown_usage.usage.rates))
                for v in (self.size, self.cohort_means)
            )
            rows = unknown_usage.cohorts.of_unit >= 0
            means[rows] = ((size * mean).sum(axis=1) / size.sum(axis=1))[unknown_usage.cohorts.of_unit[rows]]
        return means

    @cached_property
    def _average(self) -> Floats:
        """(modes, 1 + covariates): the mean over units of the risk, and of the risk times each covariate."""
        sums = sum((block.risk(self.coef[None])[0] * size) @ block.basis for block, size, _ in self.parts)
        return np.asarray(sums / self.size.sum())

    def average_levels(self, coef: Floats) -> Floats:
        """For a batch of `coef`, the log risk of the fleet's average unit, to first order in the covariates."""
        shift = ((coef - self.coef)[..., 1:] * self._average / self._average[:, :1]).sum(axis=-1)
        return np.asarray(np.log(self._average[:, 0]) + shift)

    def counts(self, edges: Floats, *, own_frailty: bool = False) -> Floats:
        """(modes, edges): the events expected in each band of age, at frailty 1 or at each unit's posterior mean."""
        variance, weights = np.expm1(self.theta[self.model.frailty_slot]) * own_frailty, []
        means = np.split(self.cohort_means, np.cumsum([len(size) for _, size, _ in self.parts])[:-1])
        for (_, size, events), mean in zip(self.parts, means, strict=True):
            weights.append((size + variance * events) / (1 + variance * mean))
        return self._bands(edges, weights, with_risk=True)

    def rises(self, coef: Floats, edges: Floats) -> Floats:
        """(..., modes, edges): the rise of age^shape/shape over each band."""
        return np.diff(cumulative(coef[..., :1], np.log(edges / self.model.reference)), prepend=0.0)

    def log_counts(self, coef: Floats) -> Floats:
        """(..., modes): how the log of the fleet's expected count moves with the shapes of `coef`, from zero."""
        edges, weights = self._count_weights
        return np.asarray(np.log((weights * self.rises(coef, edges)).sum(axis=-1)))

    @cached_property
    def _count_weights(self) -> tuple[Floats, Floats]:
        youngest, oldest = self.pieces.start.min(), self.pieces.end.max()
        edges = np.unique(
            np.r_[np.geomspace(oldest / 1e3, oldest, 25), np.linspace(youngest, oldest, 16)[1:]]
        )
        shares = np.maximum(self.counts(edges), 0.0)
        return edges, shares / (
            shares.sum(axis=1, keepdims=True) * np.maximum(self.rises(self.coef, edges), 1e-300)
        )

    def at_risk_curve(self, ages: Floats) -> "AtRiskCurve":
        """The fitted twin of the mean cumulative function: it follows the units at risk, and pauses with none."""
        order = np.argsort(self.pieces.start, kind="stable")
        start, reach = self.pieces.start[order], np.r_[0.0, np.maximum.accumulate(self.pieces.end[order])]
        opens = np.flatnonzero(start > reach[:-1])
        opens = opens[np.argsort(reach[opens] - start[opens], kind="stable")[:_MOST_GAPS]]
        edges = np.unique(np.r_[ages, start[opens], reach[opens]])
        edges = edges[(edges > 0) & (edges <= ages[-1])]
        middle = (edges + np.r_[0.0, edges[:-1]])[:, None] / 2
        watched = ~((middle > reach[opens]) & (middle < start[opens])).any(axis=1)
        terms = self.coef.shape[1] - 1
        risk = np.repeat(self._average[:, None, :], len(edges), axis=1)
        if terms > 1 or self.model.encoding.exposure is not None:
            plain = self._bands(edges, [size for _, size, _ in self.parts], with_risk=False)
            known = plain > 1e-9 * self.rises(self.coef, edges)
            for j in range(terms):
                weights = [size * block.basis[:, j] for block, size, _ in self.parts]
                risk[known, j] = self._bands(edges, weights, with_risk=True)[known] / plain[known]
        return AtRiskCurve(
            self, edges, np.searchsorted(edges, ages), risk[..., 0] * watched, risk / risk[..., :1]
        )

    def _bands(self, edges: Floats, weights: list[Floats], *, with_risk: bool) -> Floats:
        shape, log_edges = self.coef[:, :1], np.log(edges / self.model.reference)
        total, zero = np.zeros((len(shape), len(edges))), np.zeros((len(shape), 1))
        for (block, _, _), weight in zip(self.parts, weights, strict=True):
            risk = block.risk(self.coef[None])[0] if with_risk else np.ones_like(shape)
            by_age = (risk * weight) @ block.signs
            passed = np.hstack([zero, np.cumsum(by_age * cumulative(shape, block.log_age), axis=1)])
            ahead = np.hstack([np.cumsum(by_age[:, ::-1], axis=1)[:, ::-1], zero])
            place = np.searchsorted(block.log_age, log_edges, side="right")
            total += passed[:, place] + ahead[:, place] * cumulative(shape, log_edges)
        return np.diff(total, prepend=0.0)


@dataclass(frozen=True, eq=False)
class AtRiskCurve:
    """`risk` (modes, bands) is the mean among the units at risk, and `leaning` its log's slope by each coefficient."""

    expected: Expected
    edges: Floats
    wanted: np.ndarray
    risk: Floats
    leaning: Floats

    def __call__(self, coef: Floats) -> Floats:
        """(batch, modes, ages)"""
        shift = np.einsum("bkj,kej->bke", (coef - self.expected.coef)[..., 1:], self.leaning)
        return np.cumsum(self.risk * np.exp(shift) * self.expected.rises(coef, self.edges), axis=-1)[
            ..., self.wanted
        ]
