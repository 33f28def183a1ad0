"""What was left out or assumed, counted for each group alone, so that one group's data never changes another's."""

from dataclasses import dataclass, field, replace

import numpy as np

from prefect_reliability.warehouse.exposure.paths import Floats, Ints, Mask


@dataclass
class Notes:
    group: Ints
    """The group of each unit."""
    groups: int
    entries: list[tuple[str, str | None, Floats, Mask]] = field(default_factory=list)

    def copy(self) -> "Notes":
        return replace(self, entries=list(self.entries))

    def tally(self, unit: Ints, weight: Floats | None = None) -> Floats:
        return np.bincount(self.group[unit], weight, self.groups).astype(float)

    def say(self, text: str, *, warn: bool = False, where: Mask | None = None) -> None:
        """A remark on every group, or on those in `where`."""
        shown = np.ones(self.groups) if where is None else where.astype(float)
        self.entries.append((text, None, shown, np.full(self.groups, warn)))

    def count(self, key: str, text: str, counts: Floats, *, warn_above: Floats | float = np.inf) -> None:
        """A remark that ends with each group's count, and is a warning where that is above `warn_above`."""
        self.entries.append((text, key, counts, counts > warn_above))

    def of(self, group: int) -> tuple[tuple[str, ...], tuple[str, ...], dict[str, int]]:
        """One group's warnings, notes and counts."""
        warnings: list[str] = []
        notes: list[str] = []
        counts: dict[str, int] = {}
        for text, key, count, warn in self.entries:
            if count[group] > 0:
                if key:
                    counts[key] = int(np.ceil(count[group]))
                (warnings if warn[group] else notes).append(f"{text}: {counts[key]:,}." if key else text)
        return tuple(warnings), tuple(notes), counts
