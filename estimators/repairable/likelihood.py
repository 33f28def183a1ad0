"""The likelihood of power-law modes under a shared gamma frailty, with its gradient and Hessian.

With u = log(age/reference), mode k of a unit has exp(shape_k·u + level_k + x·coef_k) events for each unit of u.
That is log-linear, so events of known cause enter through a few sums. Every function here takes a batch of
parameters, `coef` (batch, modes, 2 + covariates) in the order shape, level, covariates, so that the bootstrap
refits hundreds of samples in one pass. The last axis of a gradient is `coef` flattened, then the variance η.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from prefect_reliability.estimators.core.arrays import Bools, Floats, Ints
from prefect_reliability.estimators.core.folding import log_sum_and_shares
from prefect_reliability.estimators.repairable.cohorts import Cohorts

CHUNK = 2_000_000
"""The most numbers in one working array."""
_MOST_DENSE = 10_000


class Expansion(NamedTuple):
    """Sums to which each part of the likelihood adds. `hessian` is None where only the value is wanted."""

    value: Floats
    gradient: Floats
    hessian: Floats | None


def expansion(batch: int, size: int, derivatives: bool) -> Expansion:
    return Expansion(
        np.zeros(batch), np.zeros((batch, size)), np.zeros((batch, size, size)) if derivatives else None
    )


@dataclass(frozen=True, eq=False)
class Block:
    """A run of cohorts. `signs` (cohorts, ages) adds each window's end and takes off its start."""

    rows: slice
    signs: Any
    log_age: Floats
    basis: Floats
    """(cohorts, 1 + covariates): a one, then the design."""
    exposure: Floats

    def risk(self, coef: Floats) -> Floats:
        """(batch, modes, cohorts): what multiplies age^shape/shape."""
        if self.basis.shape[1] == 1:
            return np.exp(coef[:, :, 1:]) * self.exposure
        return np.exp(coef[:, :, 1:] @ self.basis.T) * self.exposure

    def over_windows(self, by_age: Floats) -> Floats:
        """From a cumulative function of age, its rise over each cohort's windows."""
        flat = by_age.reshape(-1, len(self.log_age)) @ self.signs.T
        return np.asarray(flat).reshape(*by_age.shape[:-1], len(self.exposure))

    def means(self, coef: Floats) -> Floats:
        """(batch, modes, cohorts): the events that one member expects at frailty 1."""
        return self.risk(coef) * self.over_windows(cumulative(coef[:, :, :1], self.log_age))

    def slopes(self, coef: Floats) -> tuple[Floats, Floats]:
        """The derivatives of `means` by each entry of `coef`, and its second derivative by the shape."""
        shape, risk = coef[:, :, :1], self.risk(coef)
        power, centred = cumulative(shape, self.log_age), self.log_age - 1 / shape
        slopes = np.empty((*coef.shape, len(self.exposure)))
        np.multiply(risk, self.over_windows(power * centred), out=slopes[:, :, 0])
        np.multiply((risk * self.over_windows(power))[:, :, None], self.basis.T, out=slopes[:, :, 1:])
        return slopes, risk * self.over_windows(power * (centred**2 + shape**-2))


def cumulative(shape: Floats, log_age: Floats) -> Floats:
    """The integral of exp(shape·u) up to `log_age`."""
    return np.exp(shape * log_age) / shape


def make_blocks(cohorts: Cohorts, reference: float, width: int, stride: int = 1) -> list[Block]:
    """Cut cohorts into blocks of bounded memory, each a multiple of `stride` long."""
    pieces, count = cohorts.pieces, len(cohorts.size)
    length = max(1, CHUNK * count // (width * max(len(pieces.cohort), count) * stride)) * stride
    blocks = []
    for first in range(0, count, length):
        rows = slice(first, min(first + length, count))
        some = slice(*np.searchsorted(pieces.cohort, [rows.start, rows.stop]))
        ages = np.column_stack([pieces.start[some], pieces.end[some]]).ravel()
        signs = np.outer(pieces.weight[some], [-1.0, 1.0]).ravel()
        used = ages > 0
        distinct, column = np.unique(ages[used], return_inverse=True)
        distinct = distinct if len(distinct) else np.array([reference])
        row, shape = np.repeat(pieces.cohort[some] - first, 2)[used], (rows.stop - first, len(distinct))
        matrix: Any
        if shape[0] * shape[1] <= _MOST_DENSE:
            matrix = np.bincount(row * shape[1] + column, signs[used], shape[0] * shape[1]).reshape(shape)
        else:
            matrix = _Sparse(sparse.csr_array((signs[used], (row, column)), shape))
        basis = np.column_stack([np.ones(shape[0]), cohorts.design[rows]])
        blocks.append(Block(rows, matrix, np.log(distinct / reference), basis, cohorts.exposure[rows]))
    return blocks


class _Sparse:
    """A sparse matrix on the right of `@`, without the transposing that scipy would repeat at every call."""

    __array_ufunc__ = None

    def __init__(self, matrix: Any, mirror: "_Sparse | None" = None) -> None:
        self._transposed = matrix.T
        self.T = mirror or _Sparse(self._transposed, self)

    def __rmatmul__(self, rows: Floats) -> Floats:
        return np.ascontiguousarray((self._transposed @ rows.T).T)


@dataclass(frozen=True, eq=False)
class Masked:
    """Events of uncertain cause: `features` (batch, 2 + covariates, events), `label` and `weight` (batch, events)."""

    features: Floats
    label: Ints
    weight: Floats
    allowed: Bools
    """(labels, modes)"""

    def chunks(self) -> list[slice]:
        length = max(1, CHUNK // (self.allowed.shape[1] * self.features.shape[0] * self.features.shape[1]))
        return [slice(first, first + length) for first in range(0, self.label.shape[1], length)]

    def causes(self, coef: Floats, some: slice) -> tuple[Floats, Floats]:
        """The log of the candidates' summed intensity, and each mode's share of it (batch, modes, events)."""
        logs = np.where(
            self.allowed[self.label[:, some]].transpose(0, 2, 1), coef @ self.features[:, :, some], -np.inf
        )
        return log_sum_and_shares(logs, axis=1)


@dataclass(frozen=True, eq=False)
class Sample:
    """All that the likelihood needs of the events. The first axis of each array is the batch."""

    sums: Floats
    """Like `coef`: the features of the events of known cause, summed by mode."""
    events: Floats
    """By cohort."""
    repeat_rank: Floats
    """j/quantity, for a unit's event number j counted from 0; `repeats` counts the events at each. No batch axis."""
    repeats: Floats
    masked: Masked | None

    def take(self, rows: Ints) -> "Sample":
        masked = self.masked and replace(
            self.masked,
            features=self.masked.features[rows],
            label=self.masked.label[rows],
            weight=self.masked.weight[rows],
        )
        return Sample(self.sums[rows], self.events[rows], self.repeat_rank, self.repeats[rows], masked)


def count_repeats(counts: Floats, quantity: Floats) -> tuple[Floats, Floats]:
    """`Sample.repeat_rank` and `repeats`, from the events of each unit (batch, units)."""
    ranks, repeats = [np.zeros(0)], [np.zeros((len(counts), 0))]
    repeating = (counts > 1).any(axis=0)
    for size in np.unique(quantity[repeating]):
        some = counts[:, repeating & (quantity == size)].astype(np.int64)
        top = int(some.max()) + 1
        cells = (some + top * np.arange(len(some))[:, None]).ravel()
        exactly = np.bincount(cells, minlength=top * len(some)).reshape(-1, top)
        repeats.append(np.cumsum(exactly[:, :1:-1], axis=1)[:, ::-1].astype(float))
        ranks.append(np.arange(1, top - 1) / size)
    return np.concatenate(ranks), np.concatenate(repeats, axis=1)


def expand(
    blocks: list[Block],
    size: Floats,
    sample: Sample,
    coef: Floats,
    variance: Floats,
    derivatives: bool = True,
) -> Expansion:
    """The log-likelihood of cohorts whose ages are known, less the terms that no parameter touches."""
    total = expansion(len(coef), coef[0].size + 1, derivatives)
    eta = variance[:, None]
    total.value[:] = (coef * sample.sums).sum(axis=(1, 2))
    total.value[:] += (sample.repeats * np.log1p(eta * sample.repeat_rank)).sum(axis=1)
    if total.hessian is not None:
        pull = sample.repeat_rank / (1 + eta * sample.repeat_rank)
        total.gradient[:, :-1] = sample.sums.reshape(len(coef), -1)
        total.gradient[:, -1] = (sample.repeats * pull).sum(axis=1)
        total.hessian[:, -1, -1] = -(sample.repeats * pull**2).sum(axis=1)
    if sample.masked is not None:
        _add_masked(total, sample.masked, coef)
    for block in blocks:
        members, events = size[block.rows], sample.events[:, block.rows]
        if total.hessian is None:
            mean = block.means(coef).sum(axis=1)
        else:
            slopes, bends = block.slopes(coef)
            mean = slopes[:, :, 1].sum(axis=1)
            add_cohort_derivatives(total, block, slopes, bends, eta, members, events)
        logs = np.log1p(eta * mean)
        total.value[:] -= (events * logs + members * _over(logs, eta, mean)).sum(axis=1)
    return total


def log_no_event(mean: Floats, eta: Floats) -> Floats:
    """The log of the chance that a unit has no event: −log(1 + η·mean)/η."""
    return -_over(np.log1p(eta * mean), eta, mean)


def no_event_slopes(mean: Floats, eta: Floats) -> tuple[Floats, Floats]:
    """The first two derivatives of `log_no_event` by η."""
    x = eta * mean
    small = x < 1e-3  # There the closed forms cancel, and the series is exact to rounding.
    safe = np.where(small, 1.0, x)
    shrink = 1 / (1 + safe)
    first = (shrink - np.log1p(safe) / safe) / safe
    second = -(shrink**2 + 2 * first) / safe
    if small.any():
        tiny = x[small]
        first[small] = -1 / 2 + tiny * (2 / 3 - tiny * (3 / 4 - tiny * 4 / 5))
        second[small] = 2 / 3 - tiny * (3 / 2 - tiny * 12 / 5)
    square = mean * mean
    return -square * first, -square * mean * second


def variance_at_zero_frailty(size: Floats, means: Floats) -> float:
    """Of the estimate of log(1 + η) at η = 0, since an estimate of zero is no proof that units are alike."""
    return float(np.log1p(np.sqrt(2 / (size @ means**2))) ** 2)


def add_cohort_derivatives(
    total: Expansion, block: Block, slopes: Floats, bends: Floats, eta: Floats, size: Floats, events: Floats
) -> None:
    """Add those of −(events + size/η)·log(1 + η·mean), summed over a block."""
    assert total.hessian is not None
    batch, modes, terms, _ = slopes.shape
    mean = slopes[:, :, 1].sum(axis=1)
    shrink = 1 / (1 + eta * mean)
    frailty = (size + eta * events) * shrink  # The members' posterior frailties, summed.
    flat, last = slopes.reshape(batch, modes * terms, -1), modes * terms
    by_basis = (flat @ (frailty[:, :, None] * block.basis)).reshape(batch, modes, terms, -1)
    own = np.empty((batch, modes, terms, terms))
    own[..., 1:] = by_basis
    own[:, :, 1:, 0] = by_basis[:, :, 0]
    own[:, :, 0, 0] = (bends @ frailty[:, :, None])[..., 0]
    total.gradient[:, :last] -= by_basis[..., 0].reshape(batch, last)
    _add_by_mode(total.hessian, -own)
    if eta.any():
        rooted = flat * np.sqrt(eta * frailty * shrink)[:, None]
        total.hessian[:, :last, :last] += rooted @ rooted.transpose(0, 2, 1)
    cross = (flat @ ((size * mean - events) * shrink**2)[:, :, None])[..., 0]
    total.hessian[:, :last, last] += cross
    total.hessian[:, last, :last] += cross
    first, second = no_event_slopes(mean, eta)
    pull = mean * shrink
    total.gradient[:, last] += (size * first - events * pull).sum(axis=1)
    total.hessian[:, last, last] += (size * second + events * pull**2).sum(axis=1)


def _over(logs: Floats, eta: Floats, mean: Floats) -> Floats:
    """log(1 + η·mean)/η, which is `mean` at η = 0."""
    positive = eta > 1e-200
    return logs / eta if positive.all() else np.where(positive, logs / np.where(positive, eta, 1.0), mean)


def _add_masked(total: Expansion, masked: Masked, coef: Floats) -> None:
    for some in masked.chunks():
        logs, shares = masked.causes(coef, some)
        weight, features = masked.weight[:, some], masked.features[:, :, some]
        total.value[:] += (weight * logs).sum(axis=1)
        if total.hessian is None:
            continue
        root = np.sqrt(weight)[:, None]
        features = features * root
        scores = (shares[:, :, None] * features[:, None]).reshape(len(coef), coef[0].size, -1)
        own = (scores @ features.transpose(0, 2, 1)).reshape(*coef.shape, -1)
        total.gradient[:, :-1] += own[..., 1].reshape(len(coef), -1)
        _add_by_mode(total.hessian, own)
        total.hessian[:, :-1, :-1] -= scores @ scores.transpose(0, 2, 1)


def _add_by_mode(hessian: Floats, own: Floats) -> None:
    """Add (batch, modes, terms, terms) along the diagonal."""
    index = np.arange(own.shape[1] * own.shape[2]).reshape(own.shape[1:3])
    hessian[:, index[:, :, None], index[:, None, :]] += own
