"""What was left out or assumed, counted for each group alone, so that one group's data never changes another's."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from prefect_reliability.schemas.doubts import DOUBTS, MOST_NAMED, Files, file_and_row, naming
from prefect_reliability.warehouse.exposure.paths import Floats, Ints, Mask

_BY_UNIT = pl.Schema({"unit": pl.Int64(), **DOUBTS})


class _Entry(NamedTuple):
    text: str
    key: str | None
    counts: Floats
    warn: Mask
    examples: dict[int, list[str]] | None = None


@dataclass
class Notes:
    group: Ints
    """The group of each unit."""
    groups: int
    files: Files = field(default_factory=dict)
    entries: list[_Entry] = field(default_factory=list)
    doubted: list[pl.DataFrame] = field(default_factory=list)

    def copy(self) -> "Notes":
        return replace(self, entries=list(self.entries), doubted=list(self.doubted))

    def tally(self, unit: Ints, weight: Floats | None = None) -> Floats:
        return np.bincount(self.group[unit], weight, self.groups).astype(float)

    def say(self, text: str, *, warn: bool = False, where: Mask | None = None) -> None:
        """A remark on every group, or on those in `where`."""
        shown = np.ones(self.groups) if where is None else where.astype(float)
        self.entries.append(_Entry(text, None, shown, np.full(self.groups, warn)))

    def count(self, key: str, text: str, counts: Floats, *, warn_above: Floats | float = np.inf) -> None:
        """A remark that ends with each group's count, and is a warning where that is above `warn_above`."""
        self.entries.append(_Entry(text, key, counts, counts > warn_above))

    def doubt(
        self,
        key: str,
        text: str,
        rows: pl.DataFrame,
        detail: Callable[[dict[str, Any]], str],
        warn: Mask | bool,
    ) -> None:
        """A count that names each group's first few `rows`, which have `unit` and the columns of `DOUBTS`."""
        if rows.is_empty():
            return
        unit = rows["unit"].to_numpy()
        examples: dict[int, list[str]] = {}
        first = rows.with_columns(group=self.group[unit]).group_by("group").head(MOST_NAMED)
        for row in first.iter_rows(named=True):
            example = f"{file_and_row(row['record'], self.files)} ({detail(row)})"
            examples.setdefault(row["group"], []).append(example)
        self.entries.append(_Entry(text, key, self.tally(unit), np.broadcast_to(warn, self.groups), examples))
        self.doubted.append(rows.select(*_BY_UNIT).cast(_BY_UNIT))

    def doubts(self) -> pl.DataFrame:
        """Every row given to `doubt`, sorted by unit."""
        return pl.concat([_BY_UNIT.to_frame(), *self.doubted]).sort("unit", maintain_order=True)

    def of(self, group: int) -> tuple[tuple[str, ...], tuple[str, ...], dict[str, int]]:
        """One group's warnings, notes and counts."""
        warnings: list[str] = []
        notes: list[str] = []
        counts: dict[str, int] = {}
        for text, key, count, warn, examples in self.entries:
            if count[group] <= 0:
                continue
            sentence = text
            if key:
                counts[key] = int(np.ceil(count[group]))
                sentence = f"{text}: {counts[key]:,}."
                if examples:
                    sentence += f" {naming(examples[group], counts[key])}"
            (warnings if warn[group] else notes).append(sentence)
        return tuple(warnings), tuple(notes), counts
