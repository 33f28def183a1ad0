"""Charts as small inline SVG.

matplotlib takes about a tenth of a second and tens of kilobytes a chart, which a nightly report of 200
groups cannot spend.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from markupsafe import Markup, escape

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.chart import Chart, Layer
from prefect_reliability.report.palette import colour
from prefect_reliability.report.ticks import Ticks, linear_ticks, log_ticks

WIDTH, HEIGHT = 440, 280
LEFT, RIGHT, TOP, BOTTOM = 62, 424, 10, 236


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


def draw(chart: Chart, x_ticks: Ticks | None = None) -> Markup:
    """The chart's axes and layers. The title, legend and caption are left to the page."""

    def gathered(*names: str) -> Floats:
        return np.array(
            [v for layer in chart.layers for name in names for v in getattr(layer, name) or ()], float
        )

    x = _Axis.over(gathered("x"), gathered(), chart.x_log, LEFT, RIGHT)
    y = _Axis.over(gathered("y"), gathered("lower", "upper"), chart.y_log, BOTTOM, TOP)
    grid, text = [], []
    for at, label in x.shown(x_ticks or x.ticks(), 70 if x_ticks else 34):
        grid.append(f"M{at:.0f} {TOP}V{BOTTOM}")
        text.append(f'<text x="{at:.0f}" y="{BOTTOM + 16}">{escape(label)}</text>')
    for at, label in y.shown(chart.y_ticks or y.ticks(), 15):
        grid.append(f"M{LEFT} {at:.0f}H{RIGHT}")
        text.append(f'<text class="y" x="{LEFT - 5}" y="{at + 4:.0f}">{escape(label)}</text>')
    box = f"{LEFT} {TOP} {RIGHT - LEFT} {BOTTOM - TOP}"
    marks = "".join(
        [*(_band(layer, x, y) for layer in chart.layers), *(_marks(layer, x, y) for layer in chart.layers)]
    )
    return Markup(
        f'<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{escape(chart.title)}">'
        f'<path class="grid" d="{"".join(grid)}"/><path class="frame" d="M{LEFT} {TOP}V{BOTTOM}H{RIGHT}"/>'
        f'<svg x="{LEFT}" y="{TOP}" width="{RIGHT - LEFT}" height="{BOTTOM - TOP}" viewBox="{box}">{marks}</svg>'
        f'{"".join(text)}<text x="{(LEFT + RIGHT) // 2}" y="{HEIGHT - 6}">{escape(chart.x_label)}</text>'
        f'<text transform="rotate(-90)" x="{-(TOP + BOTTOM) // 2}" y="12">{escape(chart.y_label)}</text></svg>'
    )


def _scaled(values: Floats, log: bool) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log10(values) if log else values


def _marks(layer: Layer, x: _Axis, y: _Axis) -> str:
    xs, ys = x.place(layer.x), y.place(layer.y)
    stroke = f'stroke="{colour(layer.series)}"'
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
    if layer.style.endswith("points"):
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
