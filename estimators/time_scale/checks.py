"""Whether the data singles out a blend, and whether that blend explains the lives."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, ndtr

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.optimise import climb
from prefect_reliability.estimators.core.result import Check
from prefect_reliability.estimators.time_scale.inference import Inference
from prefect_reliability.estimators.time_scale.likelihood import ScaleModel, Summit
from prefect_reliability.estimators.time_scale.lives import Rows
from prefect_reliability.estimators.time_scale.paths import (
    early_rates,
    fleet,
    rate_groups,
    usage_rates,
    weighted_quantile,
)
from prefect_reliability.wording import rounded

_SIZE = 0.05
_WIDEST = 0.75
"""An interval that takes in more of a split's range than this says next to nothing."""
_LEAST_FAILURES = 10


def assess(summit: Summit, inference: Inference, rows: Rows) -> tuple[Check, ...]:
    """Every check, `identified` first. `rows` are the completed lives."""
    identified = _identified(inference, rows)
    return (
        identified,
        *_alone(summit, bool(identified.passed)),
        _form(summit),
        *_kruskal_wallis(inference, rows),
        _chi_square(inference, rows),
    )


def _identified(inference: Inference, rows: Rows) -> Check:
    lives, width = inference.model.lives, float(np.diff(inference.split_ends).max())
    if width <= _WIDEST and not _rests_on_a_few(inference, rows):
        return Check(None, "identified", width, None, True, "Usage differs enough to tell the scales apart.")
    units = fleet(rows)
    rates = usage_rates(units, lives.clock)
    spans = {
        name: weighted_quantile(rate, units.count, np.array([0.25, 0.75]))
        for name, rate in zip(lives.names, rates, strict=True)
        if name != lives.names[lives.clock]
    }
    alike = [name for name, (low, high) in spans.items() if high < 1.6 * low]
    if alike:
        low, high = (rounded(end) for end in spans[alike[0]])
        ratio = f"{alike[0]} ÷ {lives.names[lives.clock]}"
        cause = f"usage rates barely differ ({ratio} lies between {low} and {high} for half the units)"
    elif lives.unknown_usage:
        cause = f"{lives.names[lives.unknown_usage.meter]} is known for too few of the survivors"
    else:
        cause = "the failures are too few for the differences in usage"
    finding = (
        f"The blend of {' and '.join(lives.names)} cannot be identified: {cause}. Do not interpret the fitted "
        "weights. Predictions hold only for usage like that in the data."
    )
    return Check(None, "identified", width, None, False, finding)


def _rests_on_a_few(inference: Inference, rows: Rows) -> bool:
    """Whether, but for a handful of odd failures, rates are too alike to place the weight anywhere.

    A weight's standard error is about sigma / (√failures · the spread of their log rates).
    """
    lives, failures = inference.model.lives, rows.take(rows.failed)
    if len(lives.reading_number):  # Changes of rate within a life inform too.
        return False
    odd, sigma = min(0.1, 5 / lives.events), inference.model.trial(inference.optimum.theta).sigma
    centre = inference.model.scale.centre
    rates = usage_rates(failures, lives.clock) * (centre[lives.clock] / centre)[:, None]
    for rate in np.delete(rates, lives.clock, axis=0):
        logs = np.log(np.clip(rate, 1e-3, 1e3))
        usual = np.clip(
            logs, *weighted_quantile(logs, failures.count, np.array([odd + 1e-9, 1 - odd - 1e-9]))
        )
        whole, variance = (np.cov(values, aweights=failures.count, ddof=0) for values in (logs, usual))
        if variance < whole / 3 and sigma > 0.5 * np.sqrt(lives.events * variance):
            return True
    return False


def _alone(summit: Summit, identified: bool) -> Iterator[Check]:
    others = summit.model.size
    for name, height in zip(summit.model.scale.names, summit.alone, strict=True):
        statistic = float(max(2 * (summit.log_likelihood - height), 0.0))
        # The other shares are tested on their bound, where about half of all samples stay.
        tails = chdtrc(others, statistic) + (chdtrc(others - 1, statistic) if others > 1 else 0.0)
        p_value = float(tails / 2) if statistic > 1e-6 else 1.0
        verdict = (
            "does not explain the failures" if p_value < _SIZE else "may be enough to explain the failures"
        )
        finding = (
            f"Age in {name} alone {verdict}."
            if identified
            else "This test is inconclusive, because the blend is not identified."
        )
        yield Check(None, f"alone:{name}", statistic, p_value, None, finding)


def _form(summit: Summit) -> Check:
    """The forms are not nested. However far apart they are, the true one trails by d with chance under Φ(−√2d)."""
    model, height = summit.model, summit.log_likelihood
    own, other = model.scale.form, "multiplicative" if model.scale.linear else "linear"
    lives = model.lives.used_on_all()
    if lives.events < len(lives.names) + 2:
        return Check(
            None,
            "form",
            None,
            None,
            None,
            "Too few failures have a reading above zero on every scale to compare the forms.",
        )
    if lives is not model.lives:
        height = climb(ScaleModel.of(lives, model.scale, model.life).likelihood(), summit.theta)[1][0]
    rival = ScaleModel.of(lives, replace(model.scale, form=other), model.life)
    likelihood = rival.likelihood()
    lead = 2 * (climb(likelihood, max(summit.theta, rival.start(), key=likelihood.at))[1][0] - height)
    if not np.isfinite(lead):
        return Check(None, "form", None, None, None, f"The {other} form cannot be fitted to these lives.")
    p_value = float(ndtr(-np.sqrt(abs(lead))))
    if p_value >= _SIZE:
        finding = "The data does not tell the linear form from the multiplicative."
    elif lead > 0:
        finding = f'The {other} form fits better than the {own}. Try form = "{other}".'
    else:
        finding = f"The {own} form fits better than the {other}."
    return Check(None, "form", float(lead), p_value, bool(lead <= 0 or p_value >= _SIZE), finding)


def _kruskal_wallis(inference: Inference, rows: Rows) -> Iterator[Check]:
    model, lives = inference.model, inference.model.lives
    shares = model.trial(inference.optimum.theta).shares
    start, end = (model.scale.age(shares, point) for point in (rows.start, rows.end))
    for name, rate in zip(lives.names, early_rates(lives, rows), strict=True):
        if name == lives.names[lives.clock]:
            continue
        if lives.unknown_usage and name == lives.names[lives.unknown_usage.meter]:
            # Groups take whole cells of the grid of rates, since only a cell's total of unread lives is exact.
            grid = lives.unknown_usage.usage.rates
            rate = grid[np.searchsorted(np.sqrt(grid[1:] * grid[:-1]), rate)]
        check, group = f"kruskal_wallis:{name}", rate_groups(rows, rate, 8)
        if lives.events < _LEAST_FAILURES or not group.any():
            yield Check(
                None, check, None, None, None, f"Too few failures to compare groups by their use of {name}."
            )
            continue
        if rows.failed.all() and not start.any() and (rows.count == 1).all():
            from scipy.stats import kruskal  # It takes longer to import than every estimator here.

            statistic = float(kruskal(*(end[group == one] for one in np.unique(group))).statistic)
        else:
            statistic = _peto(start, end, rows, group)
        p_value = float(chdtrc(group.max(), statistic))
        finding = (
            f"Light and heavy users of {name} fail at similar ages on the fitted scale."
            if p_value >= _SIZE
            else f"Life on the fitted scale still depends on the use of {name}, so this scale does not fit well."
        )
        yield Check(None, check, statistic, p_value, p_value >= _SIZE, finding)


def _peto(start: Floats, end: Floats, rows: Rows, group: Ints) -> float:
    """The form of the Kruskal-Wallis statistic for censored lives: a log-rank test weighted by survival."""
    ages, place = np.unique(end[rows.failed], return_inverse=True)
    groups, width = int(group.max()) + 1, len(ages) + 1

    def beyond(points: Floats) -> Floats:
        cells = group * width + np.searchsorted(ages, points, side="right")
        reached = np.bincount(cells, rows.count, groups * width).reshape(groups, width)
        return np.cumsum(reached[:, ::-1], axis=1)[:, ::-1][:, 1:].astype(np.float64)

    at_risk = np.maximum(beyond(end) - beyond(start), 0.0)
    count = rows.count[rows.failed]
    failures = np.bincount(place, count)
    total = np.maximum(at_risk.sum(axis=0), failures)
    share, weight = at_risk / total, np.cumprod(1 - failures / (total + 1))
    excess = np.bincount(group[rows.failed], count * weight[place], groups) - share @ (weight * failures)
    spread = weight**2 * failures * np.clip((total - failures) / np.maximum(total - 1, 1.0), 0.0, 1.0)
    variance = np.diag(share @ spread) - (share * spread) @ share.T
    return float(excess[1:] @ np.linalg.pinv(variance[1:, 1:]) @ excess[1:])


def _chi_square(inference: Inference, rows: Rows) -> Check:
    """Failures observed and expected in bands of age. The fitted parameters cost one degree of freedom."""
    trial, events = inference.model.trial(inference.optimum.theta), inference.model.lives.events
    start, end = (
        -trial.life.log_survival(trial.scale.age(trial.shares, point), trial.mu, trial.sigma)
        for point in (rows.start, rows.end)
    )
    cells, failures, count = min(events // 6, 10), end[rows.failed], rows.count[rows.failed]
    if cells < 3 or len(ages := np.unique(failures)) < 2 * cells:
        return Check(
            None, "chi_square", None, None, None, "Too few distinct failures to test the distribution."
        )
    cuts = np.arange(1, cells) / cells
    if rows.failed.all() and not start.any():
        edges, expected, freedom = -np.log1p(-cuts), np.full(cells, count.sum() / cells), cells - 2
    else:
        below = np.unique(
            np.minimum(np.searchsorted(ages, weighted_quantile(failures, count, cuts)), len(ages) - 2)
        )
        edges = (ages[below] + ages[below + 1]) / 2
        reached = [
            rows.count @ (np.minimum(end, edge) - np.minimum(start, edge)) for edge in (0, *edges, np.inf)
        ]
        expected, freedom = np.maximum(np.diff(reached), 1e-9), len(edges)
    observed = np.bincount(np.searchsorted(edges, failures), count, len(expected))
    statistic = float(((observed - expected) ** 2 / expected).sum())
    p_value = float(chdtrc(freedom, statistic))
    verdict = "follow" if p_value >= _SIZE else "do not follow"
    finding = f"Ages at failure on the fitted scale {verdict} the {trial.life.label} distribution."
    return Check(None, "chi_square", statistic, p_value, p_value >= _SIZE, finding)
