"""A plot as plain data, so that it can be stored, and drawn in the report or on a matplotlib Axes."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from prefect_reliability.estimators.core.folding import even_places

MOST_POINTS = 300

Style = Literal["line", "dashed", "step", "points", "open_points", "columns", "open_columns"]


@dataclass(frozen=True)
class Layer:
    """One series. Layers with the same `series` share a colour. A NaN breaks a line."""

    style: Style
    label: str | None
    x: tuple[float, ...]
    y: tuple[float, ...]
    lower: tuple[float, ...] | None = None
    upper: tuple[float, ...] | None = None
    series: int = 0


def layer(
    style: Style,
    label: str | None,
    x: ArrayLike,
    y: ArrayLike,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    series: int = 0,
) -> Layer:
    """A layer from arrays, thinned evenly to `MOST_POINTS` with both ends kept."""
    keep = even_places(np.size(x), MOST_POINTS)

    def thin(values: ArrayLike) -> tuple[float, ...]:
        return tuple(np.asarray(values, dtype=float)[keep].tolist())

    low, high = (None if band is None else thin(band) for band in (lower, upper))
    return Layer(style, label, thin(x), thin(y), low, high, series)


@dataclass(frozen=True)
class Chart:
    """Layers on two axes, with a plain sentence on how to read them.

    `y_ticks` places labels on an axis that is already transformed, as on probability paper.
    """

    title: str
    x_label: str
    y_label: str
    layers: tuple[Layer, ...]
    caption: str = ""
    x_log: bool = False
    y_log: bool = False
    y_ticks: tuple[tuple[float, str], ...] | None = None

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Chart":
        """The inverse of `dataclasses.asdict`, after a trip through JSON."""

        def frozen(value: Any) -> Any:
            return tuple(value) if isinstance(value, list) else value

        layers = tuple(
            Layer(**{key: frozen(value) for key, value in one.items()}) for one in stored["layers"]
        )
        ticks = stored.get("y_ticks")
        return cls(**{**stored, "layers": layers, "y_ticks": tuple(map(tuple, ticks)) if ticks else None})
