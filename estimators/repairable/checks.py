"""Whether the model fits. A check fails only where the misfit is both unlikely to be chance and large."""

import numpy as np
from scipy.special import chdtrc, softmax

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.errors import EstimationError
from prefect_reliability.estimators.core.folding import sum_by
from prefect_reliability.estimators.core.optimise import Optimum
from prefect_reliability.estimators.core.result import Check
from prefect_reliability.estimators.repairable.expected import Expected
from prefect_reliability.estimators.repairable.model import Model
from prefect_reliability.estimators.repairable.system import System
from prefect_reliability.estimators.repairable.trend import SIGNIFICANT, shape_finding
from prefect_reliability.wording import brief

ALARM = 0.005
"""The p-value, shared out among the modes, under which a misfit is not put down to chance."""
DISPLACED = 0.05
_BAND_ERROR = 0.15
_EXTRA_VARIANCE = 0.2
_SHAPE_RATIO = 1.2
LEAST_EVENTS = 8
"""With fewer, the null distribution of a check is simulated."""
FEWEST_CHECKED = 3
SIMULATIONS = 2_000
_MOST_SAMPLED = 200_000
_MOST_MISFITS = 3


def frailty_check(model: Model, optimum: Optimum, expected: Expected) -> list[Check]:
    """The likelihood-ratio test of η = 0. That is a boundary, so the chi-squared tail is halved."""
    if model.fleet.clusters < 2:
        return []
    try:
        other = model.vary(optimum, common_shape=model.common_shape, frailty=not model.frailty)[1]
    except EstimationError:
        return []
    rich, plain = (optimum, other) if model.frailty else (other, optimum)
    variance = float(np.expm1(rich.theta[model.frailty_slot]))
    statistic = max(2 * (rich.log_likelihood - plain.log_likelihood), 0.0) if variance > 0 else 0.0
    p_value = float(chdtrc(1, statistic)) / 2 if statistic > 0 else 1.0
    finding = (
        "Units differ in failure rate more than chance explains (frailty)."
        if p_value < SIGNIFICANT
        else "Units differ in failure rate no more than chance explains."
    )
    passed = None
    if not model.frailty:
        extra = (
            variance * (expected.size @ expected.cohort_means**2) / (expected.size @ expected.cohort_means)
        )
        passed = not (p_value < ALARM and extra > _EXTRA_VARIANCE)
        if not passed:
            finding = (
                f"Some units fail far more than others (frailty variance {brief(variance)}), which this fit "
                "ignores, so its intervals are too narrow."
            )
    return [Check(None, "frailty", statistic, p_value, passed, finding)]


def common_shape_check(model: Model, optimum: Optimum) -> list[Check]:
    """The likelihood-ratio test of one shape for all modes."""
    degrees = (
        len(model.modes.names) - 1 - (0 if model.fixed is None else int(np.isfinite(model.fixed[:, 0]).sum()))
    )
    if degrees < 1:
        return []
    try:
        sibling, other = model.vary(optimum, common_shape=not model.common_shape, frailty=model.frailty)
    except EstimationError:
        return []
    statistic = max(
        2 * (optimum.log_likelihood - other.log_likelihood) * (-1 if model.common_shape else 1), 0.0
    )
    p_value, passed = float(chdtrc(degrees, statistic)), None
    finding = shape_finding(p_value)
    if model.common_shape:
        shapes = other.theta[sibling.slots[:, 0]]
        passed = not (p_value < ALARM and shapes.max() > _SHAPE_RATIO * shapes.min())
        if not passed:
            finding = (
                f"The modes' own shapes run from {brief(shapes.min())} to {brief(shapes.max())}, so one shape "
                'does not suit them. Set shapes = "separate".'
            )
    return [Check(None, "equal_shapes", statistic, p_value, passed, finding)]


def misfit_warnings(checks: list[Check]) -> list[str]:
    """The findings of the failed checks: of those by age, one for each mode at the most, and only the first few."""
    failed = [check for check in checks if check.passed is False]
    by_age = [check for check in failed if check.check in ("cramer_von_mises", "fitted_against_empirical")]
    each_mode = list({check.mode: check.finding for check in by_age}.values())
    if (more := len(each_mode) - _MOST_MISFITS) > 0:
        each_mode[_MOST_MISFITS:] = [f"Other modes that fit poorly: {more}. See `checks`."]
    return [check.finding for check in failed if check not in by_age] + each_mode


def fit_checks(expected: Expected, system: System | None, scale: str) -> list[Check]:
    """Events seen against events expected, by age, given each unit's posterior frailty."""
    edges = band_edges(expected)
    wanted, seen = np.maximum(expected.counts(edges, own_frailty=True), 0.0), _observed(expected, edges)
    return age_checks(expected.model, seen, wanted, edges, expected.coef[:, 0].min(), system, scale=scale)


def age_checks(
    model: Model,
    seen: Floats,
    wanted: Floats,
    edges: Floats,
    least_shape: float,
    system: System | None = None,
    *,
    scale: str,
    form: str = "a power law",
) -> list[Check]:
    """`seen` and `wanted` are (modes, bands of age)."""
    names = model.modes.names
    middles = np.log(edges) - np.r_[1 / least_shape, np.diff(np.log(edges)) / 2]
    series: list[tuple[str | None, Floats, Floats]] = [(None, seen.sum(axis=0), wanted.sum(axis=0))]
    series += [
        one
        for one in zip(names, seen, wanted, strict=True)
        if len(names) > 1 and one[1].sum() >= LEAST_EVENTS
    ]
    if (events := series[0][1].sum()) < FEWEST_CHECKED - 0.5:
        return [
            Check(
                None,
                "cramer_von_mises",
                None,
                None,
                None,
                f"{events:.0f} failures are too few to test the fit.",
            )
        ]
    rows, alarm = [], ALARM / len(series)
    for mode, counts, means in series:
        means = means * counts.sum() / means.sum()
        own_shape = mode is None or not model.common_shape
        if counts.sum() < LEAST_EVENTS:
            statistic, p_value = _simulated(counts, means, middles)
        else:
            exact = _classical_statistic(model, system, mode) if system and own_shape else None
            statistic, p_value = _large_sample(counts, means, middles if own_shape else None, exact)
        gap = np.cumsum(counts - means) / counts.sum()
        rows.append(_overall(mode, gap, statistic, p_value, alarm, form))
        rows += _by_band(mode, counts, means, edges, alarm, scale)
    return rows


def cramer_von_mises_statistic(shares: Floats) -> Floats:
    """Along the last axis, of values in order that are uniform if the model holds."""
    count = shares.shape[-1]
    return np.asarray(1 / (12 * count) + ((shares - (np.arange(count) + 0.5) / count) ** 2).sum(axis=-1))


def cramer_von_mises_p(statistic: float, shares: Floats, widths: Floats, leaning: Floats) -> float:
    """The tail of Σ widths·B(shares)², for a Brownian bridge B less its part along `leaning` (Durbin 1973).

    A chi-squared variable with the same first three moments stands in for that sum.
    """
    root = np.sqrt(widths)
    kernel = np.minimum.outer(shares, shares) - np.outer(shares, shares) - np.outer(leaning, leaning)
    kernel *= np.outer(root, root)
    square = kernel @ kernel
    first, second, third = np.trace(kernel), np.trace(square), (square * kernel).sum()
    if not third > 1e-15:
        return 1.0
    degrees = second**3 / third**2
    return float(chdtrc(degrees, max((statistic - first) * second / third + degrees, 0.0)))


def band_edges(expected: Expected) -> Floats:
    """Fine bands of age. Where ages are recorded coarsely, edges lie midway between the values that occur."""
    ages = expected.model.fleet.events.age
    oldest = max(expected.pieces.end.max(), ages.max())
    edges = np.r_[
        np.geomspace(ages.min() / 2, ages.max(), 150),
        np.linspace(expected.pieces.start.min(), ages.max(), 150)[1:],
    ]
    sampled = ages[:: 1 + len(ages) // _MOST_SAMPLED]
    distinct = np.unique(sampled)
    if 1 < len(distinct) < 0.8 * len(sampled):
        between = (distinct[1:] + distinct[:-1]) / 2
        edges = between[np.minimum(np.searchsorted(between, edges), len(between) - 1)]
    else:
        edges = np.r_[edges, np.linspace(ages.max(), oldest, 20)]
    return np.unique(np.r_[edges, oldest])


def _observed(expected: Expected, edges: Floats) -> Floats:
    model, events, count = expected.model, expected.model.fleet.events, len(expected.model.modes.names)
    cell = (model.modes.of_event + 1) * len(edges) + np.searchsorted(edges, events.age)
    seen = sum_by(cell, events.quantity, (count + 1) * len(edges)).reshape(-1, len(edges))[1:]
    if (masked := model.sample.masked) is not None:
        band = np.searchsorted(edges[:-1], model.reference * np.exp(masked.features[0, 0]))
        for some, shares in model.cause_shares(expected.theta):
            seen += np.array([sum_by(band[some], row, len(edges)) for row in shares * masked.weight[0, some]])
    return seen


def _cuts(shares: Floats, parts: int) -> Ints:
    """The bands' ends that come nearest to cutting the expected events into equal parts."""
    nearest = np.abs(shares[:, None] - np.arange(1, parts) / parts).argmin(axis=0)
    return np.unique(nearest[(shares[nearest] > 0) & (shares[nearest] < 1 - 1e-9)])


def _classical_statistic(model: Model, system: System, mode: str | None) -> float | None:
    """Crow's form for one system, which uses the unbiased shape."""
    process, fleet = system.whole if mode is None else system.modes[mode], model.fleet
    if process is None:
        return None
    rows = slice(None) if mode is None else model.modes.of_event == model.modes.names.index(mode)
    ages = np.sort(np.repeat(fleet.events.age[rows], fleet.events.quantity[rows].astype(int)))[
        : int(process.shape_degrees)
    ]
    shares = (ages / process.end) ** ((len(ages) - 1) / process.depth)
    return float(cramer_von_mises_statistic(shares))


def _large_sample(
    seen: Floats, wanted: Floats, log_age: Floats | None, exact: float | None
) -> tuple[float, float]:
    """The Cramér-von Mises statistic and its p-value. `log_age` is given where the shape was estimated."""
    events, density = seen.sum(), wanted / wanted.sum()
    gap, cuts = np.cumsum(seen - wanted) / events, _cuts(np.cumsum(density), 50)
    shares, leaning = np.cumsum(density)[cuts], np.zeros(len(cuts))
    if log_age is not None and len(cuts):
        centred = log_age - log_age @ density
        leaning = np.cumsum(centred * density)[cuts] / np.sqrt(centred**2 @ density)
    bounds = np.r_[0.0, shares, 1.0]
    widths = (bounds[2:] - bounds[:-2]) / 2
    statistic = float(events * widths @ gap[cuts] ** 2) if exact is None else exact
    return statistic, cramer_von_mises_p(statistic, shares, widths, leaning)


def _simulated(seen: Floats, wanted: Floats, log_age: Floats) -> tuple[float, float]:
    """The same for a few failures. Each simulated set of bands has its shape refitted, by matching the mean log age."""
    events, density = round(seen.sum()), wanted / wanted.sum()
    centred = log_age - log_age @ density
    centred /= max(np.sqrt(centred**2 @ density), 1e-12)
    with np.errstate(divide="ignore"):
        refits = softmax(np.log(density) + np.sinh(np.linspace(-3, 3, 121))[:, None] * centred, axis=1)
    own = np.searchsorted(np.cumsum(seen), np.arange(events) + 0.5)
    drawn = np.searchsorted(np.cumsum(density)[:-1], np.random.default_rng(0).random((SIMULATIONS, events)))
    bands = np.vstack([own, np.sort(drawn, axis=1)])
    refit = np.abs(centred[bands].mean(axis=1)[:, None] - refits @ centred).argmin(axis=1)
    shares = (np.cumsum(refits, axis=1) - refits / 2)[refit[:, None], bands]
    statistics = cramer_von_mises_statistic(shares)
    return float(statistics[0]), float((statistics >= statistics[0] - 1e-12).mean())


def _overall(
    mode: str | None, gap: Floats, statistic: float, p_value: float, alarm: float, form: str
) -> Check:
    displaced = float(np.abs(gap).max())
    passed = not (p_value < alarm and displaced > DISPLACED)
    if passed:
        finding = f"The ages of {_subject(mode)} follow {form.replace('a ', 'the ')}"
        finding += (
            f": the cumulative count differs from it by at most {displaced:.1%} of the total."
            if p_value < SIGNIFICANT
            else "."
        )
    else:
        when = "lower" if gap[np.abs(gap).argmax()] > 0 else "higher"
        finding = f"{form.capitalize()} does not describe {_subject(mode)}: "
        finding += f"{displaced:.0%} of them occur at {when} ages than it predicts."
    return Check(mode, "cramer_von_mises", statistic, p_value, passed, finding)


def _by_band(
    mode: str | None, seen: Floats, wanted: Floats, edges: Floats, alarm: float, scale: str
) -> list[Check]:
    ends = np.r_[
        _cuts(np.cumsum(wanted) / wanted.sum(), int(np.clip(seen.sum() // 10, 1, 10))), len(edges) - 1
    ]
    if len(ends) < 3:
        return []
    counts, means = (np.diff(np.cumsum(values)[ends], prepend=0.0) for values in (seen, wanted))
    means = np.maximum(means, 0.5)
    p_value = float(chdtrc(len(ends) - 2, ((counts - means) ** 2 / means).sum()))
    sure_error = (np.abs(counts - means) - 2 * np.sqrt(means)) / means
    worst = int(sure_error.argmax())
    passed = not (p_value < alarm and sure_error[worst] > _BAND_ERROR)
    youngest, oldest = np.r_[0.0, edges[ends]][worst : worst + 2]
    comparison = (
        f"{counts[worst]:,.0f} were observed between ages {brief(youngest)} and {age_words(oldest, scale)}, "
        f"where the model expects {means[worst]:,.0f}."
    )
    finding = (
        f"Adequate goodness of fit for {_subject(mode)}. In the worst band of age, {comparison}"
        if passed
        else f"Poor goodness of fit for {_subject(mode)}: {comparison}"
    )
    return [Check(mode, "fitted_against_empirical", counts[worst] / means[worst], p_value, passed, finding)]


def age_words(age: float, scale: str) -> str:
    """Such as "1,200 miles", or the number alone where the scale has no name."""
    return f"{brief(age)} {scale}".rstrip()


def _subject(mode: str | None) -> str:
    return "the failures" if mode is None else f"the failures of mode '{mode}'"
