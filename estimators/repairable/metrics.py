"""Figures drawn from a fit, with intervals: metrics at chosen ages, and contrasts between modes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
from scipy.special import expit

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.folding import sum_by
from prefect_reliability.estimators.core.intervals import normal_quantile
from prefect_reliability.estimators.core.result import MetricRow
from prefect_reliability.estimators.repairable.expected import Expected
from prefect_reliability.estimators.repairable.model import LEAST_SHAPE, MOST_SHAPE
from prefect_reliability.estimators.repairable.system import System
from prefect_reliability.estimators.repairable.uncertainty import Band, Function, Uncertainty

MOST_CONTRASTED = 10
_LEAST_COSTED = 5
_TEXT, _NUMBER = pl.String(), pl.Float64()


def system_metrics(system: System) -> list[MetricRow]:
    """What only one system with no masked cause can tell: the unbiased shape, and the MTBF now."""
    rows: list[MetricRow] = []
    for mode, process in {None: system.whole, **(system.modes if len(system.modes) > 1 else {})}.items():
        if process is None:
            continue
        high, low = 1 / process.intensities(system.tails[1:])
        # Where a failure ended the test, this is n/(n − 1) times the likelihood's estimate, and unbiased.
        mtbf = process.end * process.depth / (process.events * process.shape_degrees)
        rows.append((mode, "current_mtbf", None, mtbf, low, high))
        if process.shape_degrees > 1:
            low, high = process.shapes(system.tails[1:])
            rows.append(
                (mode, "unbiased_shape", None, (process.shape_degrees - 1) / process.depth, low, high)
            )
    return rows


@dataclass(frozen=True, eq=False)
class Figures:
    """Counts and costs are for the fleet's average unit."""

    uncertainty: Uncertainty
    expected: Expected

    @cached_property
    def largest(self) -> Ints:
        """The modes, those with most events first."""
        return np.argsort(-self.expected.model.modes.known_events, kind="stable")

    @cached_property
    def costs(self) -> tuple[Floats, Floats] | None:
        """Each mode's mean cost and that mean's variance. A mode with few costed events takes the fleet's."""
        model, events = self.expected.model, self.expected.model.fleet.events
        if events.cost is None or np.isnan(events.cost).all():
            return None
        known = ~np.isnan(events.cost)
        bucket, quantity, cost = model.modes.of_event[known] + 1, events.quantity[known], events.cost[known]
        sums = np.array(
            [sum_by(bucket, v, len(self.largest) + 1) for v in (quantity, cost, cost**2 / quantity)]
        )
        own = sums[:, 1:].copy()
        if (masked := model.sample.masked) is not None:
            rows = known[model.modes.of_event < 0]
            columns = (v[bucket == 0] for v in (quantity, cost, cost**2 / quantity))
            folded = np.array([sum_by(model.masked_row[rows], v, masked.label.size) for v in columns])
            own += sum(folded[:, some] @ shares.T for some, shares in model.cause_shares(self.expected.theta))
        thin = (own[0] < _LEAST_COSTED) & (own[0] < model.modes.known_events)
        count, total, squares = np.where(thin, sums.sum(axis=1, keepdims=True), own)
        mean = total / count
        return mean, np.maximum(squares / count - mean**2, 0.0) / np.maximum(count - 1, 1)

    def expected_events(self, coef: Floats, ages: Floats) -> Floats:
        """(batch, modes, ages)"""
        shape, level = coef[..., :1], self.expected.average_levels(coef)[..., None]
        return np.asarray(np.exp(level) * (ages / self.expected.model.reference) ** shape / shape)

    def metrics(self, ages: Floats) -> list[MetricRow]:
        names = self.expected.model.modes.names
        modes = (None, *names) if len(names) > 1 else (None,)

        def logs(coef: Floats) -> Floats:
            counts = np.maximum(self.expected_events(coef, ages), 1e-300)
            each = [
                np.log(with_total(values, len(modes))) for values in (counts, counts * coef[..., :1] / ages)
            ]
            others = np.maximum(counts.sum(axis=1, keepdims=True) - counts, 1e-12 * counts)
            return np.concatenate([*each, np.log(counts / others)], axis=1).reshape(len(coef), -1)

        band = self._count_band(logs)
        values = np.stack([band.estimate, band.lower, band.upper]).reshape(3, -1, len(ages))
        with np.errstate(over="ignore"):
            counts, intensity = np.split(np.exp(values[:, : 2 * len(modes)]), 2, axis=1)
            shares, cost = expit(values[:, 2 * len(modes) :]), self._cost_band(ages, len(modes))
        return metric_rows(modes, ages, counts, intensity, shares, cost)

    def _count_band(self, function: Function) -> Band:
        return self.uncertainty.band(function, reflected=self._reflected)

    @cached_property
    def _reflected(self) -> Floats | None:
        """The bootstrap's replicates, with their errors turned round.

        A shape's error as a ratio, and that of the fleet's expected count, hardly depend on the truth. Each
        result is a whole power law, so the bounds that they give for a count rise with age.
        """
        model, replicates, coef = self.expected.model, self.uncertainty.replicates, self.expected.coef
        if replicates is None:
            return None
        drawn, log_count = replicates[:, model.slots], self.expected.log_counts
        mirror = 2 * coef - drawn
        mirror[..., 0] = np.clip(coef[:, 0] ** 2 / drawn[..., 0], LEAST_SHAPE, MOST_SHAPE)
        mirror[..., 1] -= log_count(drawn) + log_count(mirror)
        return mirror

    def _cost_band(self, ages: Floats, series: int) -> Floats | None:
        """The uncertainty of the mean cost is added in quadrature, on the log scale."""
        if self.costs is None:
            return None
        mean, variance = (values[:, None] for values in self.costs)
        counts = self.expected_events(self.expected.coef[None], ages)
        total = with_total(counts * mean, series).ravel()
        total = np.where(total > 0, total, np.nan)

        def logs(coef: Floats) -> Floats:
            costs = with_total(self.expected_events(coef, ages) * mean, series)
            return np.log(np.maximum(costs, 1e-300)).reshape(len(coef), -1)

        band = self._count_band(logs)
        extra = (
            normal_quantile(self.uncertainty.level)
            * np.sqrt(with_total(counts**2 * variance, series).ravel())
            / total
        )
        down, up = (np.hypot(end - band.estimate, extra) for end in (band.lower, band.upper))
        return np.stack([total, total * np.exp(-down), total * np.exp(up)]).reshape(3, series, len(ages))

    def contrasts(self) -> pl.DataFrame:
        """Differences in shape and in rate between each pair of the largest modes."""
        uncertainty, model = self.uncertainty, self.expected.model
        chosen = np.sort(self.largest[:MOST_CONTRASTED])
        lower, upper = model.bounds
        chosen = chosen[lower[model.slots[chosen, 0]] < upper[model.slots[chosen, 0]]]
        first, second = (chosen[side] for side in np.triu_indices(len(chosen), 1))
        names = ["rate"] if model.common_shape else ["rate", "shape"]

        def differences(coef: Floats) -> Floats:
            values = np.stack([np.exp(uncertainty.log_rates(coef)), coef[..., 0]], axis=-1)[..., : len(names)]
            return np.asarray((values[:, first] - values[:, second]).reshape(len(coef), -1))

        keys = [
            (model.modes.names[a], model.modes.names[b], name)
            for a, b in zip(first, second, strict=True)
            for name in names
        ]
        bands = zip(*uncertainty.band(differences), strict=True) if keys else ()
        rows = [
            (*key, *band, uncertainty.level, uncertainty.method)
            for key, band in zip(keys, bands, strict=True)
        ]
        schema = dict.fromkeys(("mode", "other_mode", "parameter"), _TEXT)
        numbers = dict.fromkeys(("estimate", "std_error", "lower", "upper", "level"), _NUMBER)
        return pl.DataFrame(rows, schema={**schema, **numbers, "method": _TEXT}, orient="row")


def metric_rows(
    modes: tuple[str | None, ...],
    ages: Floats,
    counts: Floats,
    intensity: Floats,
    shares: Floats,
    cost: Floats | None,
) -> list[MetricRow]:
    """Each array is (estimate, lower and upper; modes; ages). `modes` has the total first, and `shares` lacks it."""
    counts, swapped = rising_bounds(counts, ages), [0, 2, 1]
    with np.errstate(over="ignore", divide="ignore"):
        tables = [
            ("expected_events", modes, counts),
            ("intensity", modes, intensity),
            ("mtbf", modes, 1 / intensity[swapped]),
            ("cumulative_mtbf", modes, ages / counts[swapped]),
            ("share", modes[1:], shares),
        ]
    tables += [] if cost is None else [("expected_cost", modes, rising_bounds(cost, ages))]
    return [
        (mode, metric, age, table[0, k, a], table[1, k, a], table[2, k, a])
        for metric, labels, table in tables
        for k, mode in enumerate(labels)
        for a, age in enumerate(ages.tolist())
        if not np.isnan(table[0, k, a])
    ]


def rising_bounds(band: Floats, ages: Floats) -> Floats:
    """A cumulative count cannot fall: its upper bound holds at every earlier age, and its lower at every later."""
    order, (estimate, lower, upper) = np.argsort(ages), band.copy()
    lower[..., order] = np.maximum.accumulate(lower[..., order], axis=-1)
    upper[..., order[::-1]] = np.minimum.accumulate(upper[..., order[::-1]], axis=-1)
    return np.stack([estimate, lower, upper])


def with_total(values: Floats, series: int) -> Floats:
    """The sum over modes, then the modes themselves where more than one series is wanted."""
    return np.concatenate([values.sum(axis=1, keepdims=True), values], axis=1)[:, :series]
