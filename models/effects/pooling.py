"""One fit to all of a model's groups together, from which the thin ones borrow."""

from dataclasses import replace

import numpy as np
import polars as pl

from prefect_reliability.models.fitted import FittedGroup
from prefect_reliability.models.fitting import attempt, outcome
from prefect_reliability.models.kind import ModelFit
from prefect_reliability.schemas.model_input import GroupData

_THIN, _AMPLE = 20, 80
"""With so few failures a group's own fit has no weight, and with so many it has all."""
_MOST_EVENTS = 20_000


def own_weight(group: FittedGroup) -> float:
    """How far a group's figures rest on its own fit, from 0 to 1. It rises by a little with each failure."""
    return 0.0 if group.fit is None else float(np.clip((group.fit.events - _THIN) / (_AMPLE - _THIN), 0, 1))


def pooled_fit(groups: list[FittedGroup], seed: int) -> ModelFit | None:
    """None where even all the groups together support no fit."""
    data = _together([group.data for group in groups])
    return outcome(data, attempt(data, seed, groups[0].delay, state_only=True), groups[0].delay).fit


def _together(groups: list[GroupData]) -> GroupData:
    """Large groups give a sample of their units: the pooled fit need only be a good starting point."""
    # Groups made from a column of the events share their units, and have no failure mode in common.
    ids = pl.concat(data.units["unit_id"] for data in groups)
    shared_units = ids.n_unique() < len(ids)
    most = max(_MOST_EVENTS // len(groups), 4 * _AMPLE)
    parts: list[dict[str, pl.DataFrame]] = []
    units = windows = 0
    for data in groups:
        share = most / max(data.events.height, most)
        kept = (data.units["unit_id"].hash().to_numpy() % 10_000) < 10_000 * share
        parts.append(_renumbered(data, kept, units, windows))
        units, windows = units + parts[-1]["units"].height, windows + parts[-1]["windows"].height
    frames = {name: pl.concat([part[name] for part in parts], how="diagonal_relaxed") for name in parts[0]}
    if shared_units:
        frames["units"] = frames["units"].with_columns(unit_id=pl.int_range(pl.len()).cast(pl.String))
        for name in ("windows", "events", "running"):
            frames[name] = frames[name].with_columns(unit_id=pl.col("unit").cast(pl.String))
        for name in ("windows", "events"):
            frames[name] = frames[name].with_columns(pl.when(False).then(pl.col("^mode$")).name.keep())
    return replace(groups[0], group=None, warnings=(), notes=(), **frames)  # type: ignore[arg-type]


def _renumbered(data: GroupData, kept: np.ndarray, units: int, windows: int) -> dict[str, pl.DataFrame]:
    """The rows of the `kept` units, numbered on from so many `units` and `windows`."""
    kept_windows = kept[data.windows["unit"].to_numpy()]
    numbers = {
        "unit": pl.Series(np.cumsum(kept) - 1 + units),
        "window": pl.Series(np.cumsum(kept_windows) - 1 + windows),
    }
    frames = {"units": data.units.filter(kept)}
    for name in ("windows", "events", "running", "readings"):
        frame: pl.DataFrame = getattr(data, name)
        if frame.height:
            key, flags = ("unit", kept) if "unit" in frame.columns else ("window", kept_windows)
            frame = frame.filter(flags[frame[key].to_numpy()])
        frames[name] = frame.with_columns(
            new.gather(frame[key]).cast(frame[key].dtype).alias(key)
            for key, new in numbers.items()
            if key in frame.columns
        )
    return frames
