"""What one stage hands to the next."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import polars as pl


@dataclass(frozen=True)
class StageOutput:
    """Rows for published tables, and further files for the run's folder."""

    tables: dict[str, pl.DataFrame] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)
    failures: tuple[str, ...] = ()
    """What could not be computed through a fault. Any of these makes the run exit 1."""


def refusal_lines(refused: Mapping[str, str]) -> list[str]:
    """A line for each refused source, as a run's problems list them."""
    return [f"Source {source} was refused: {why}" for source, why in refused.items()]
