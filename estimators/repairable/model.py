"""One fleet's competing-risks model: its data folded for the likelihood, and its parameters laid out."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from prefect_reliability.estimators.core.arrays import Bools, Floats, Ints
from prefect_reliability.estimators.core.covariates import Encoding
from prefect_reliability.estimators.core.errors import NotIdentifiableError
from prefect_reliability.estimators.core.folding import hash_rows, sum_by
from prefect_reliability.estimators.core.optimise import Derivatives, Likelihood, Optimum, maximise
from prefect_reliability.estimators.repairable.cohorts import (
    MOST_EXACT_WORK,
    PRECISIONS,
    Cohorts,
    fold_read,
    fold_unknown_usage,
)
from prefect_reliability.estimators.repairable.fleet import Fleet
from prefect_reliability.estimators.repairable.likelihood import (
    Block,
    Masked,
    Sample,
    count_repeats,
    expand,
    make_blocks,
)
from prefect_reliability.estimators.repairable.modes import Modes
from prefect_reliability.estimators.repairable.unknown_usage import UnknownUsageTerm

LEAST_SHAPE, MOST_SHAPE = 0.01, 30.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """`theta` is the distinct entries of `coef`, then log(1 + η), then the usage's parameters."""

    fleet: Fleet
    modes: Modes
    encoding: Encoding
    reference: float
    """The age at which u = 0: the events' geometric mean."""
    cohorts: Cohorts
    blocks: list[Block]
    unknown_usage: UnknownUsageTerm | None
    sample: Sample
    masked_row: Ints
    """For each masked event, its place in `sample.masked`."""
    anchors: Floats
    """A category in which a mode has no event would have the coefficient −∞, and no risk at all. So each has a
    unit exponential prior on its risk over the average unit's. A row here times `coef`, flattened, is that log."""
    empty: Bools
    """(modes, covariates): those categories."""
    constant: float
    common_shape: bool = False
    frailty: bool = True
    fixed: Floats | None = None
    """Like `coef`: the entries that are assumed, and NaN for those that are estimated."""

    @cached_property
    def slots(self) -> Ints:
        """Like `coef`: the place of each entry in `theta`."""
        slots = np.arange(self.sample.sums.size).reshape(self.sample.sums.shape[1:])
        if self.common_shape:
            slots[:, 0] = 0
        return np.unique(slots, return_inverse=True)[1].reshape(slots.shape)

    @cached_property
    def frailty_slot(self) -> int:
        return int(self.slots.max()) + 1

    @cached_property
    def size(self) -> int:
        return self.frailty_slot + 1 + (len(self.unknown_usage.usage.start) if self.unknown_usage else 0)

    @cached_property
    def work(self) -> int:
        """About how many numbers one evaluation passes over."""
        rows = len(self.cohorts.pieces.end) + (
            len(self.unknown_usage.cohorts.pieces.end) if self.unknown_usage else 0
        )
        return (rows + (self.sample.masked.label.size if self.sample.masked else 0)) * self.slots.size

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        lower[self.slots[:, 0]], upper[self.slots[:, 0]] = LEAST_SHAPE, MOST_SHAPE
        lower[self.frailty_slot], upper[self.frailty_slot] = 0.0, 15.0 if self.frailty else 0.0
        if self.fixed is not None:
            held = ~np.isnan(self.fixed)
            held[:, 0] &= not self.common_shape
            lower[self.slots[held]] = upper[self.slots[held]] = self.fixed[held]
        return lower, upper

    def split(self, theta: Floats) -> tuple[Floats, Floats]:
        """The `coef` and η of a batch of `theta`, or of one as a batch of one."""
        batch = np.atleast_2d(theta)
        return batch[:, self.slots], np.expm1(batch[:, self.frailty_slot])

    def join(self, coef: Floats, variance: float, usage: Floats | None = None) -> Floats:
        theta = np.zeros(self.size)
        theta[self.slots], theta[self.frailty_slot] = coef, np.log1p(variance)
        if usage is not None:
            theta[self.frailty_slot + 1 :] = usage
        return theta

    def derivatives(
        self, theta: Floats, sample: Sample, wanted: bool = True
    ) -> tuple[Floats, Floats, Floats]:
        """The values, gradients and Hessians of a batch. Only the values mean anything unless `wanted`."""
        coef, variance = self.split(theta)
        value, gradient, hessian = expand(self.blocks, self.cohorts.size, sample, coef, variance, wanted)
        own = gradient.shape[1]
        if len(self.anchors):
            logs = coef.reshape(len(coef), -1) @ self.anchors.T
            value += (logs - np.expm1(logs)).sum(axis=1)
            if hessian is not None:
                gradient[:, :-1] -= np.expm1(logs) @ self.anchors
                hessian[:, :-1, :-1] -= (self.anchors.T * np.exp(logs)[:, None]) @ self.anchors
        if self.unknown_usage is not None:
            more = self.unknown_usage.expand(coef, variance, theta[0, self.frailty_slot + 1 :], wanted)
            more.gradient[:, :own] += gradient
            if more.hessian is not None and hessian is not None:
                more.hessian[:, :own, :own] += hessian
            value, gradient, hessian = value + more.value, more.gradient, more.hessian
        if hessian is None:
            return value + self.constant, gradient, gradient
        stretch = (1 + variance)[:, None]
        gradient[:, own - 1 : own] *= stretch
        hessian[:, own - 1] *= stretch
        hessian[:, :, own - 1] *= stretch
        hessian[:, own - 1, own - 1] += gradient[:, own - 1]
        if self.common_shape:
            ties = np.eye(self.size)[np.r_[self.slots.ravel(), self.frailty_slot : self.size]]
            gradient, hessian = gradient @ ties, ties.T @ hessian @ ties
        return value + self.constant, gradient, hessian

    def likelihood(self) -> Likelihood:
        def value(theta: Floats) -> float:
            return float(self.derivatives(theta[None], self.sample, wanted=False)[0][0])

        def derivatives(theta: Floats) -> Derivatives:
            height, gradient, hessian = self.derivatives(theta[None], self.sample)
            return float(height[0]), gradient[0], hessian[0]

        return Likelihood(value, None, derivatives, *self.bounds)

    def log_likelihood(self, optimum: Optimum) -> float:
        """Of the data alone, without the priors."""
        logs = self.anchors @ optimum.theta[self.slots].ravel()
        return optimum.log_likelihood - float((logs - np.expm1(logs)).sum())

    def solve(self, start: Floats | None = None) -> Optimum:
        """The verified maximum."""
        optimum = maximise(self.likelihood(), self._start() if start is None else start)
        if self.steep(optimum).all():
            raise NotIdentifiableError(
                "The failures all lie at the very end of observation, so no power law describes them. Check that "
                "units without failures are listed, with their ends."
            )
        return optimum

    def steep(self, optimum: Optimum) -> Bools:
        """The modes whose shape ran to its upper bound."""
        return optimum.theta[self.slots[:, 0]] >= MOST_SHAPE

    def every_block(self, theta: Floats) -> list[tuple[Block, Floats, Floats]]:
        """Each block with its sizes and events, the unread units being spread over their likely usage."""
        parts = [(b, self.cohorts.size[b.rows], self.cohorts.events[b.rows]) for b in self.blocks]
        if self.unknown_usage is not None:
            size = self.unknown_usage.sizes(*self.split(theta), theta[self.frailty_slot + 1 :])
            parts += [
                (b, size[b.rows], self.unknown_usage.cohorts.events[b.rows])
                for b in self.unknown_usage.blocks
            ]
        return parts

    def cause_shares(self, theta: Floats) -> Iterator[tuple[slice, Floats]]:
        """For each run of `sample.masked`, the chance (modes, events) of each cause."""
        if (masked := self.sample.masked) is not None:
            for some in masked.chunks():
                yield some, masked.causes(self.split(theta)[0], some)[1][0]

    def mode_events(self, theta: Floats) -> Floats:
        """The events of each mode, with its share of the masked ones."""
        counts, masked = self.modes.known_events, self.sample.masked
        if masked is None:
            return counts
        return counts + sum(shares @ masked.weight[0, some] for some, shares in self.cause_shares(theta))

    def _start(self) -> Floats:
        """The closed forms of a fleet watched from new to one end, then the moment estimate of η."""
        fleet, known = self.fleet, self.modes.known_events
        coef = np.zeros(self.slots.shape)
        total = float(fleet.events.quantity.sum())
        typical_end = np.log(
            np.maximum(fleet.windows.end[fleet.events.window], 1e-300) / self.reference
        ).mean()
        depth = typical_end - (self.sample.sums[0, :, 0] / known if not self.common_shape else 0.0)
        coef[:, 0] = 1.0 if fleet.windows.start.any() else 1 / np.clip(depth, 0.2, 10.0)
        if self.fixed is not None:
            coef = np.where(np.isnan(self.fixed), coef, self.fixed)
        parts = self.every_block(self.join(coef - np.eye(self.slots.shape[1])[1] * 50, 0.0))
        means = [block.means(coef[None])[0] for block, _, _ in parts]
        scale = (
            known
            * total
            / known.sum()
            / sum(mean @ size for mean, (_, size, _) in zip(means, parts, strict=True))
        )
        coef[:, 1] = np.log(scale)
        squares = sum((scale @ mean) ** 2 @ size for mean, (_, size, _) in zip(means, parts, strict=True))
        pairs = (fleet.counts * (fleet.counts - 1) / fleet.quantity).sum()
        batches = (fleet.quantity[fleet.counts > 0] > 1).any()
        return self.join(
            coef, float(np.clip(pairs / squares - 1, 0.0, 0.5 if batches else 10.0)) * self.frailty
        )

    def vary(self, optimum: Optimum, *, common_shape: bool, frailty: bool) -> tuple["Model", Optimum]:
        """A sibling model and its maximum, for a likelihood-ratio test."""
        other = replace(self, common_shape=common_shape, frailty=frailty)
        if common_shape != self.common_shape:
            start = other._start()
            start[other.frailty_slot :] = optimum.theta[self.frailty_slot :]
            return other, other.solve(start)
        return other, other.solve(optimum.theta)


def build_model(fleet: Fleet, modes: Modes, encoding: Encoding) -> Model:
    """Reduce a fleet to what its likelihood needs."""
    events, unit, count = fleet.events, fleet.event_unit, len(modes.names)
    design, exposure = encoding.design(fleet.units), encoding.exposures(fleet.units)
    log_age, total = np.log(events.age), float(events.quantity.sum())
    centre = float(log_age @ events.quantity) / total
    log_age -= centre
    reference, terms = float(np.exp(centre)), 2 + design.shape[1]

    def feature(j: int, rows: Ints | slice) -> Floats:
        return (
            log_age[rows] if j == 0 else np.ones_like(log_age[rows]) if j == 1 else design[unit[rows], j - 2]
        )

    # Masked events fall in a spare first row, which is dropped.
    bucket = modes.of_event + 1
    sums = np.column_stack(
        [sum_by(bucket, feature(j, slice(None)) * events.quantity, count + 1)[1:] for j in range(terms)]
    )
    anchors, empty = _anchors(sums, encoding, (fleet.quantity * fleet.observed) @ design / fleet.size)
    rows = np.flatnonzero(bucket == 0)
    masked, masked_row = None, rows
    if len(rows):
        features = [feature(j, rows) for j in range(terms)]
        masked, masked_row = _fold_masked(
            features, modes.labels.of_event[rows], events.quantity[rows], modes.allowed
        )

    cohorts = fold_read(fleet, design, exposure, count)
    unknown_usage = None
    if fleet.unknown_usage is not None:
        cells, usage = fold_unknown_usage(fleet, design, exposure, count), fleet.unknown_usage.usage
        unknown_usage = UnknownUsageTerm(
            cells, make_blocks(cells, reference, count * terms, len(usage.rates)), usage
        )
    ranks, repeats = count_repeats(fleet.counts[None], fleet.quantity)
    return Model(
        fleet=fleet,
        modes=modes,
        encoding=encoding,
        reference=reference,
        cohorts=cohorts,
        blocks=make_blocks(cohorts, reference, count * terms),
        unknown_usage=unknown_usage,
        sample=Sample(sums[None], cohorts.events[None], ranks, repeats, masked),
        masked_row=masked_row,
        anchors=anchors,
        empty=empty,
        constant=float(fleet.counts @ np.log(exposure * fleet.quantity)) - total * centre,
    )


def _anchors(sums: Floats, encoding: Encoding, shares: Floats) -> tuple[Floats, Bools]:
    """`Model.anchors` and `empty`. `shares` is the mean of the design."""
    rows, empty = [], np.zeros((len(sums), len(encoding.terms)), dtype=bool)
    for column in dict.fromkeys(term.column for term in encoding.terms if term.level is not None):
        levels = np.array([j for j, term in enumerate(encoding.terms) if term.column == column])
        counts = np.column_stack([sums[:, 2 + levels], sums[:, 1] - sums[:, 2 + levels].sum(axis=1)])
        weights = np.r_[shares[levels], 1 - shares[levels].sum()] * (counts > 0)
        empty[:, levels] = counts[:, :-1] == 0
        for mode, level in np.argwhere(counts == 0):
            contrast = (np.arange(len(levels) + 1) == level) - weights[mode] / weights[mode].sum()
            rows.append(np.zeros_like(sums))
            rows[-1][mode, 2 + levels] = contrast[:-1]
    return np.reshape(rows, (len(rows), sums.size)), empty


def _fold_masked(
    features: list[Floats], label: Ints, quantity: Floats, allowed: Bools
) -> tuple[Masked, Ints]:
    for precision in PRECISIONS:
        varying: list[Floats] = [
            (column / precision).round() if precision else column for column in (features[0], *features[2:])
        ]
        key = hash_rows([label.astype(float), *varying])
        ordered = np.sort(key)
        if (1 + np.count_nonzero(ordered[1:] != ordered[:-1])) * allowed.shape[1] <= MOST_EXACT_WORK:
            break
    distinct, row = np.unique(key, return_inverse=True)
    weight, labels = sum_by(row, quantity, len(distinct)), np.empty(len(distinct), dtype=np.int64)
    labels[row] = label
    means = np.array([sum_by(row, column * quantity, len(distinct)) / weight for column in features])
    return Masked(means[None], labels[None], weight[None], allowed), row
