"""Charts on a matplotlib Axes."""

from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from prefect_reliability.estimators.core.chart import Chart
from prefect_reliability.report.palette import colour
from prefect_reliability.report.ticks import log_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLES: dict[str, dict[str, Any]] = {
    "line": {},
    "dashed": {"linestyle": "--"},
    "step": {"drawstyle": "steps-post"},
    "points": {"linestyle": "", "marker": "o", "markersize": 4},
    "open_points": {"linestyle": "", "marker": "o", "markersize": 4, "fillstyle": "none"},
    "columns": {"drawstyle": "steps-mid"},
    "open_columns": {"drawstyle": "steps-mid", "alpha": 0.4},
}


class HasCharts(Protocol):
    def charts(self) -> dict[str, Chart]: ...


def plot(fit: HasCharts | Chart, name: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """Draw one of a fit's plots with matplotlib.

    Args:
        fit: A fit, the result of `mean_cumulative`, or one of their `charts()`.
        name: A key of `fit.charts()`. By default, the main plot.
        ax: The Axes to draw on. By default, those of a new figure.

    Returns:
        The Axes.

    Example:
        >>> from matplotlib.figure import Figure
        >>> from prefect_reliability.estimators import fit_life
        >>> from prefect_reliability.report import plot
        >>> axes = plot(fit_life([410, 620, 700, 850, 930]), "reliability", ax=Figure().add_subplot())
        >>> axes.has_data()
        True
    """
    if isinstance(fit, Chart):
        chart = fit
    else:
        charts = fit.charts()
        name = name or next(iter(charts), None)
        if name not in charts:
            raise ValueError(f"This fit has no chart {name!r}. It has: {', '.join(charts) or 'none'}.")
        chart = charts[name]
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").add_subplot()
    handles, labels = [], []
    for layer in chart.layers:
        shade = colour(layer.series)
        (line,) = ax.plot(layer.x, layer.y, color=shade, **_STYLES[layer.style])
        if layer.label:
            handles.append(line)
            labels.append(_plain(layer.label))
        if layer.lower is None or layer.upper is None:
            continue
        if layer.style.endswith("points"):
            ax.vlines(layer.x, layer.lower, layer.upper, color=shade, alpha=0.5)
        else:
            step: Any = "post" if layer.style == "step" else None
            ax.fill_between(
                layer.x, layer.lower, layer.upper, color=shade, alpha=0.14, linewidth=0, step=step
            )
    ax.set(
        title=_plain(chart.title),
        xlabel=_plain(chart.x_label),
        ylabel=_plain(chart.y_label),
        xscale="log" if chart.x_log else "linear",
        yscale="log" if chart.y_log else "linear",
    )
    for axis, log in ((ax.xaxis, chart.x_log), (ax.yaxis, chart.y_log)):
        if log:
            ticks = log_ticks(*np.log10(axis.get_view_interval()))
            axis.set_ticks([at for at, _ in ticks], [label for _, label in ticks])
            axis.set_ticks([], minor=True)
    if chart.y_ticks:
        low, high = ax.get_ylim()
        shown = [(at, label) for at, label in chart.y_ticks if low <= at <= high]
        ax.set_yticks([at for at, _ in shown], [_plain(label) for _, label in shown])
    if handles:
        ax.legend(handles, labels)
    return ax


def _plain(text: str) -> str:
    """matplotlib reads text between dollar signs as a formula."""
    return text.replace("$", r"\$")
