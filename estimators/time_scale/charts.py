"""The plots of a fitted time scale."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.chart import Chart, Layer, layer
from prefect_reliability.estimators.life.charts import probability_chart
from prefect_reliability.estimators.life.kaplan_meier import KaplanMeier
from prefect_reliability.estimators.time_scale.lives import Rows
from prefect_reliability.estimators.time_scale.paths import rate_groups, usage_rates, weighted_quantile
from prefect_reliability.estimators.time_scale.terms import Trial


def iso_reliability(
    rows: Rows,
    trial: Trial,
    axes: tuple[int, int],
    failed: Sequence[float],
    curves: pl.DataFrame,
    unidentified: bool,
) -> Chart:
    """The lives in the plane of two measures, under the fit's curves of equal reliability."""
    scale, (across, up) = trial.scale, axes
    x_name, y_name = scale.names[across], scale.names[up]
    angle = np.linspace(1e-4, np.pi / 2 - 1e-4, 200)
    paths = np.outer(scale.centre, np.cos(angle))
    paths[up] = scale.centre[up] * np.sin(angle)
    edge = 1.1 * np.maximum([weighted_quantile(rows.end[axis], rows.count, 0.995) for axis in axes], 1e-12)
    layers = list(
        _lives(
            rows.take((rows.end[list(axes)] <= edge[:, None]).all(axis=0)), lambda part: part.end[list(axes)]
        )
    )
    for series, probability in enumerate(failed, start=2):
        reach = trial.life.quantile(probability, trial.mu, trial.sigma) / scale.age(trial.shares, paths)
        x, y = (paths * reach)[list(axes)]
        if (shown := (x <= 1.3 * edge[0]) & (y <= 1.3 * edge[1])).any():
            layers.append(layer("line", f"{100 * probability:g}% failed", x[shown], y[shown], series=series))
    x, y = (curves.filter(pl.col("scale") == name)["at"].to_numpy() for name in (x_name, y_name))
    if len(x) > 1:
        layers.append(layer("dashed", f"{100 * failed[1]:g}% failed, no form assumed", x, y, series=3))
    caption = (
        "Parts on one curve are equally worn. The dashed curve assumes no form of scale: it should match."
    )
    if len(scale.names) > 2:
        caption += f" The curves take the other measures at their median rate against {x_name}."
    if unidentified:
        caption += " The blend is not identified: curves of very different slopes would fit as well."
    return Chart("Curves of equal reliability", x_name, y_name, tuple(layers), caption)


def usage_plot(rows: Rows, completed: Rows, trial: Trial, axes: tuple[int, int], failed: float) -> Chart:
    """Age on the rule against usage rate, with the age by which `failed` of each group of rates had failed."""
    scale, (clock, meter) = trial.scale, axes
    size = scale.rule_size(trial.shares)

    def place(part: Rows) -> Floats:
        return np.array([usage_rates(part, clock)[meter], size * scale.age(trial.shares, part.end)])

    rates = usage_rates(rows, clock)[meter]
    drawn = rows.take((rates > 0) & np.isfinite(rates))
    layers, middles = list(_lives(drawn, place)), []
    rates = usage_rates(completed, clock)[meter]
    group = rate_groups(completed, rates, 6)
    for number in np.unique(group):
        members = completed.take(group == number)
        curve, rate = (
            _kaplan_meier(members, trial),
            weighted_quantile(rates[group == number], members.count, 0.5),
        )
        if len(reached := curve.age[curve.reliability <= 1 - failed + 1e-12]) and 0 < rate < np.inf:
            middles.append((rate, reached[0]))
    if len(drawn):
        span, life = (
            np.quantile(place(drawn)[0], [0, 1]),
            size * trial.life.quantile(failed, trial.mu, trial.sigma),
        )
        layers.append(layer("line", f"{100 * failed:g}% failed, fitted", span, [life, life], series=3))
    if len(middles) > 1:
        x, y = np.array(middles).T
        layers.append(layer("dashed", f"{100 * failed:g}% failed, observed", x, y, series=3))
    return Chart(
        "Age on the fitted scale against usage rate",
        f"{scale.names[meter]} ÷ {scale.names[clock]}",
        scale.rule(trial.shares),
        tuple(layers),
        "On the right scale, light and heavy users fail at the same ages: the dashed line has no trend or bend.",
        x_log=True,
    )


def probability_plot(completed: Rows, trial: Trial, reliability: pl.DataFrame) -> Chart:
    curve = _kaplan_meier(completed, trial)
    caption = "Points along the line mean that the distribution suits the data. This plot cannot show a wrong scale."
    return probability_chart(
        trial.life, curve.age, curve.midpoints, reliability, trial.scale.rule(trial.shares), caption
    )


def _kaplan_meier(rows: Rows, trial: Trial) -> KaplanMeier:
    size = trial.scale.rule_size(trial.shares)
    start, end = (size * trial.scale.age(trial.shares, point) for point in (rows.start, rows.end))
    return rows.kaplan_meier(start, np.maximum(end, 1e-12 * size))


def _lives(rows: Rows, place: Callable[[Rows], Floats]) -> Iterator[Layer]:
    for chosen, label in ((~rows.failed, "Survived"), (rows.failed, "Failed")):
        if chosen.any():
            x, y = place(rows.take(chosen))
            order = np.lexsort((y, x))
            failed = label == "Failed"
            yield layer("points" if failed else "open_points", label, x[order], y[order], series=int(failed))
