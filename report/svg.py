"""Charts as small inline SVG.

matplotlib takes about a tenth of a second and tens of kilobytes a chart, which a nightly report of 200
groups cannot spend.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from jinja2.utils import htmlsafe_json_dumps
from markupsafe import Markup, escape
from scipy.interpolate import PchipInterpolator
from scipy.special import expit, logit

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.chart import Chart, Layer
from prefect_reliability.report.palette import colour
from prefect_reliability.report.ticks import Ticks, linear_ticks, log_ticks
from prefect_reliability.wording import BLANK, brief, figure, percent

WIDTH, HEIGHT = 440, 280
LEFT, RIGHT, TOP, BOTTOM = 62, 424, 10, 236
MOST_VALUES = 24
"""The points of a curve that can be read off it. On an axis of named periods, all can."""
_LONE_COLUMN = 7.0


@dataclass(frozen=True, kw_only=True)
class AxisLabels:
    """How a chart's numbers read."""

    x_ticks: Ticks = ()
    x_names: Mapping[float, str] = field(default_factory=dict)
    show: Callable[[float], str] = figure
    x_guides: Sequence[float] = ()
    y_guides: Sequence[float] = ()
    """Where to rule a faint line, such as at today, or at a factor of 1."""


PLAIN = AxisLabels()


@dataclass(frozen=True)
class _Axis:
    low: float
    high: float
    log: bool
    first: int
    last: int

    @classmethod
    def over(cls, values: Floats, band: Floats, log: bool, first: int, last: int) -> "_Axis":
        """Wide enough for `values`, and for as much of `band` as does not squash them."""
        values, band = (one[np.isfinite(one)] for one in (_scaled(values, log), _scaled(band, log)))
        low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
        if len(band):
            reach = max(high - low, 0.0 if log else abs(high)) * 0.6
            low, high = min(low, max(band.min(), low - reach)), max(high, min(band.max(), high + reach))
        if not log and 0 <= low < 0.5 * high:
            low = 0.0
        margin = 0.03 * (high - low) if high - low > 1e-9 * abs(high) else 0.1 * abs(high) or 1.0
        return cls(low - (margin if log or low != 0 else 0.0), high + margin, log, first, last)

    def place(self, values: Sequence[float]) -> Floats:
        share = (_scaled(np.asarray(values, dtype=float), self.log) - self.low) / (self.high - self.low)
        return self.first + np.clip(share, -3, 4) * (self.last - self.first)

    def ticks(self) -> Ticks:
        return (log_ticks if self.log else linear_ticks)(self.low, self.high)

    def shown(self, ticks: Ticks, gap: float) -> Iterator[tuple[float, str]]:
        """The ticks that fall inside, at least `gap` apart."""
        taken = -np.inf
        for at, (_, label) in zip(self.place([value for value, _ in ticks]), ticks, strict=True):
            inside = min(self.first, self.last) - 0.5 <= at <= max(self.first, self.last) + 0.5
            if inside and abs(at - taken) >= gap:
                taken = at
                yield at, label


def draw(chart: Chart, labels: AxisLabels = PLAIN) -> Markup:
    """The chart's axes and layers, and its values for the page to show. The title, legend and caption are the page's."""
    x, y = _axes(chart, labels, (LEFT, RIGHT), (BOTTOM, TOP))
    grid, text = [], []
    x_ticks = labels.x_ticks or x.ticks()
    for at, label in x.shown(x_ticks, 12 + 7 * max((len(label) for _, label in x_ticks), default=0)):
        grid.append(f"M{at:.0f} {BOTTOM if _has_columns(chart) else TOP}V{BOTTOM + 4}")
        text.append(f'<text x="{at:.0f}" y="{BOTTOM + 17}">{escape(label)}</text>')
    for at, label in y.shown(chart.y_ticks or y.ticks(), 15):
        grid.append(f"M{LEFT} {at:.0f}H{RIGHT}")
        text.append(f'<text class="y" x="{LEFT - 5}" y="{at + 4:.0f}">{escape(label)}</text>')
    guides = [f"M{at:.0f} {TOP}V{BOTTOM}" for at in x.place(labels.x_guides) if np.isfinite(at)]
    guides += [f"M{LEFT} {at:.0f}H{RIGHT}" for at in y.place(labels.y_guides) if np.isfinite(at)]
    box, height = f"{LEFT} {TOP} {RIGHT - LEFT} {BOTTOM - TOP}", HEIGHT - (0 if chart.x_label else 20)
    return Markup(
        f'<svg viewBox="0 0 {WIDTH} {height}" role="img" aria-label="{escape(chart.title)}" '
        f"data-values='{_values(chart, labels, x, y)}'>"
        f'<path class="grid" d="{"".join(grid)}"/><path class="frame" d="M{LEFT} {TOP}V{BOTTOM}H{RIGHT}"/>'
        f'<svg x="{LEFT}" y="{TOP}" width="{RIGHT - LEFT}" height="{BOTTOM - TOP}" viewBox="{box}">'
        f'<path class="guide" d="{"".join(guides)}"/>{_layers(chart, x, y)}</svg>'
        f'{"".join(text)}<text x="{(LEFT + RIGHT) // 2}" y="{HEIGHT - 6}">{escape(chart.x_label)}</text>'
        f'<text transform="rotate(-90)" x="{-(TOP + BOTTOM) // 2}" y="12">{escape(chart.y_label)}</text></svg>'
    )


def sparkline(chart: Chart, labels: AxisLabels) -> Markup:
    """The layers alone, at the size of a line of text or two."""
    x, y = _axes(chart, labels, (2, 198), (38, 2))
    return Markup(
        f'<svg class="spark" viewBox="0 0 200 40" role="img" aria-label="{escape(chart.title)}" '
        f"data-values='{_values(chart, labels, x, y)}'>{_layers(chart, x, y)}</svg>"
    )


def _has_columns(chart: Chart) -> bool:
    return any(layer.style.endswith("columns") for layer in chart.layers)


def _spacing(chart: Chart) -> float:
    """The usual step from one column to the next."""
    steps = np.diff(np.unique([at for one in chart.layers if one.style.endswith("columns") for at in one.x]))
    return float(np.median(steps)) if len(steps) else _LONE_COLUMN


def _axes(
    chart: Chart, labels: AxisLabels, across: tuple[int, int], up: tuple[int, int]
) -> tuple[_Axis, _Axis]:
    def gathered(*names: str) -> Floats:
        return np.array(
            [v for layer in chart.layers for name in names for v in getattr(layer, name) or ()], float
        )

    xs, ys, band = gathered("x"), np.append(gathered("y"), labels.y_guides), gathered("lower", "upper")
    if _has_columns(chart):
        xs, ys = np.append(xs - _spacing(chart) / 2, xs + _spacing(chart) / 2), np.append(ys, 0.0)
    return _Axis.over(xs, gathered(), chart.x_log, *across), _Axis.over(ys, band, chart.y_log, *up)


def _layers(chart: Chart, x: _Axis, y: _Axis) -> str:
    width = min(0.75 * _spacing(chart) * (x.last - x.first) / (x.high - x.low), 48)
    bands = (_band(layer, x, y) for layer in chart.layers)
    return "".join([*bands, *(_marks(layer, x, y, width) for layer in chart.layers)])


def _values(chart: Chart, labels: AxisLabels, x: _Axis, y: _Axis) -> Markup:
    """For each layer its name, its colour and its points: where each is drawn, and its x and y in words."""
    show, layers = _percent_of(chart.y_ticks) if chart.y_ticks else labels.show, []
    for layer in chart.layers:
        xs, ys, points = x.place(layer.x), y.place(layer.y), []
        drawn = np.flatnonzero(np.isfinite(xs + ys))
        if not labels.x_names and len(drawn) > MOST_VALUES:
            stops = np.linspace(xs[drawn].min(), xs[drawn].max(), MOST_VALUES)
            drawn = np.unique(drawn[np.abs(xs[drawn] - stops[:, None]).argmin(axis=1)])
        for place in drawn.tolist():
            if not (value := show(layer.y[place])):
                continue
            ends = [show(end[place]) for end in (layer.lower, layer.upper) if end]
            if len(ends) == 2 and all(ends) and BLANK not in ends:
                value += f" ({ends[0]} to {ends[1]})"
            where = labels.x_names.get(layer.x[place]) or brief(layer.x[place])
            points.append([round(xs[place]), round(ys[place]), where, value])
        layers.append([(layer.label or chart.y_label)[:60], colour(layer.series), points])
    heading = "" if labels.x_names else chart.x_label[:80]
    return htmlsafe_json_dumps([heading, layers], separators=(",", ":"), ensure_ascii=False)


def _percent_of(ticks: Ticks) -> Callable[[float], str]:
    """Reads a height on probability paper, between its ticks. Off the scale there is no reading."""
    shares = [(at, float(label[:-1]) / 100) for at, label in ticks if re.fullmatch(r"[\d.]+%", label)]
    if len(shares) < 2:
        return lambda _: ""
    heights, probabilities = np.array(shares).T
    odds = PchipInterpolator(heights, logit(probabilities), extrapolate=False)
    return lambda height: "" if np.isnan(read := odds(height)) else percent(float(expit(read)))


def _scaled(values: Floats, log: bool) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log10(values) if log else values


def _marks(layer: Layer, x: _Axis, y: _Axis, width: float) -> str:
    xs, ys = x.place(layer.x), y.place(layer.y)
    stroke = f'stroke="{colour(layer.series)}"'
    if layer.style.endswith("columns"):
        base = y.place([0.0])[0]
        tops = (
            f"M{a:.1f} {base:.1f}V{b:.1f}" for a, b in zip(xs, ys, strict=True) if np.isfinite(a + b + base)
        )
        return (
            f'<path class="{layer.style}" {stroke} style="stroke-width:{width:.1f}px" d="{"".join(tops)}"/>'
        )
    if layer.style.endswith("points"):
        spots = dict.fromkeys(
            f"M{a:.0f} {b:.0f}h0" for a, b in zip(xs, ys, strict=True) if np.isfinite(a + b)
        )
        return f'<path class="{layer.style}" {stroke} d="{"".join(spots)}"/>'
    path = "".join(f"M{_points(xs[run], ys[run], layer)}" for run in _runs(xs + ys))
    return f'<path class="{layer.style}" {stroke} d="{path}"/>'


def _band(layer: Layer, x: _Axis, y: _Axis) -> str:
    if layer.lower is None or layer.upper is None:
        return ""
    xs, low, high = x.place(layer.x), y.place(layer.lower), y.place(layer.upper)
    runs = _runs(xs + low + high)
    if layer.style.endswith(("points", "columns")):
        bars = "".join(f"M{xs[i]:.0f} {low[i]:.0f}V{high[i]:.0f}" for run in runs for i in run)
        return f'<path class="bars" stroke="{colour(layer.series)}" d="{bars}"/>'
    areas = (f"M{_points(xs[r], low[r], layer)} {_points(xs[r], high[r], layer, back=True)}Z" for r in runs)
    return f'<path class="band" fill="{colour(layer.series)}" d="{"".join(areas)}"/>'


def _runs(values: Floats) -> list[np.ndarray]:
    """The stretches between NaNs, as indices."""
    present = np.flatnonzero(np.isfinite(values))
    return [run for run in np.split(present, np.flatnonzero(np.diff(present) > 1) + 1) if len(run)]


def _points(xs: Floats, ys: Floats, layer: Layer, back: bool = False) -> str:
    # Points within a few pixels of the last add bytes and nothing to see.
    cell = np.floor(np.concatenate([[0.0], np.cumsum(np.hypot(np.diff(xs), np.diff(ys)))]) / 4)
    keep = np.concatenate([[True], np.diff(cell) > 0])
    keep[-1] = True
    xs, ys = xs[keep], ys[keep]
    digits = 1
    # Dropping some of many small steps would drag the stairs below the curve, so those are joined directly.
    if layer.style == "step" and len(layer.x) < 60:
        xs, ys, digits = np.repeat(xs, 2)[1:], np.repeat(ys, 2)[:-1], 0
    pairs = [f"{a:.{digits}f} {b:.{digits}f}" for a, b in zip(xs.tolist(), ys.tolist(), strict=True)]
    return " ".join(reversed(pairs) if back else pairs)
