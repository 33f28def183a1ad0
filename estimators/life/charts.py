"""Probability paper, and the other plots of a life distribution."""

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.chart import Chart, Layer, layer
from prefect_reliability.estimators.core.distributions import LifeDistribution
from prefect_reliability.estimators.core.folding import even_places

_PERCENTS = (0.0001, 0.001, 0.01, 0.1, 0.3, 1, 3, 10, 20, 50, 80, 95, 99.9)
_MOST_ROWS = 40


def probability_chart(
    distribution: LifeDistribution,
    ages: Floats,
    probabilities: Floats,
    curve: pl.DataFrame | None = None,
    x_label: str = "Age",
    caption: str = "Points along the line mean that the distribution suits the data. The band is the fit's interval.",
) -> Chart:
    """The share failed by each age, on paper where `distribution` is straight. `curve` is a reliability table."""
    inside = (probabilities > 0) & (probabilities < 1)
    points = distribution.z_quantile(probabilities[inside])
    ages = ages[inside]
    if len(ages) > 200:  # Thinning by rank would drop the early failures, which fill most of the paper.
        kept = np.unique(np.searchsorted(points, np.linspace(points[0], points[-1], 250)))
        ages, points = ages[kept], points[kept]
    layers = [layer("points", "Observed", ages, points, series=1)] if len(ages) else []
    heights = points
    if curve is not None:
        least = min(
            probabilities[inside].min(initial=0.003) / 3, (1 - curve["estimate"].to_numpy().min()) / 30
        )
        curve = curve.filter((1 - pl.col("estimate")).is_between(least, 1 - 1e-4))
        fitted, low, high = (
            distribution.z_quantile(np.clip(1 - curve[name].to_numpy(), least / 100, 1 - 1e-5))
            for name in ("estimate", "upper", "lower")
        )
        layers.insert(0, layer("line", "Fitted", curve["at"].to_numpy(), fitted, low, high))
        heights = np.concatenate([points, low, high])
    ticks = ((float(distribution.z_quantile(percent / 100)), f"{percent:g}%") for percent in _PERCENTS)
    bottom, top = heights.min(initial=np.inf) - 0.3, heights.max(initial=-np.inf) + 0.3
    name = distribution.label
    return Chart(
        f"{name[0].upper()}{name[1:]} probability plot",
        x_label,
        "Share failed",
        tuple(layers),
        caption,
        x_log=True,
        y_ticks=tuple(tick for tick in ticks if bottom <= tick[0] <= top) or None,
    )


def banded(label: str, curve: pl.DataFrame) -> Layer:
    """A line from a table of at, estimate, lower and upper."""
    at, estimate, lower, upper = curve.select("at", "estimate", "lower", "upper")
    return layer("line", label, at, estimate, lower, upper)


def reliability_chart(curve: pl.DataFrame, *observed: Layer) -> Chart:
    caption = "The chance that a new part is still working at each age, with its interval."
    return Chart("Reliability", "Age", "Share surviving", (banded("Fitted", curve), *observed), caption)


def shown_rows(end: Floats) -> np.ndarray:
    """The rows of an event plot: an even sample, from the shortest history to the longest."""
    return np.argsort(end, kind="stable")[even_places(len(end), _MOST_ROWS)]


def event_chart(
    start: Floats, end: Floats, event_line: np.ndarray, event_age: Floats, noun: str, total: int
) -> Chart:
    """One line for each history, and a point for each failure on the line numbered `event_line`."""
    heights, gaps = np.arange(1.0, len(end) + 1), np.full(len(end), np.nan)
    spans = np.column_stack([start, end, gaps]).ravel(), np.column_stack([heights, heights, gaps]).ravel()
    # Not thinned, since a missing point would read as a failure that never happened.
    failures = Layer(
        "points", "Failure", tuple(event_age.tolist()), tuple((event_line + 1.0).tolist()), series=1
    )
    sample = f" These {len(end)} are a sample of {total:,}." if total > len(end) else ""
    return Chart(
        "Event plot",
        "Age",
        noun.capitalize(),
        (layer("line", "Observed", *spans), failures),
        f"Each line is the time for which one {noun} was observed.{sample}",
    )
