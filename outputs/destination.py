"""What a run publishes, and the one thing that every place to publish it does."""

from dataclasses import dataclass
from datetime import date
from typing import Protocol

import polars as pl


@dataclass(frozen=True, eq=False)
class Publication:
    run_id: str
    as_of: date
    tables: dict[str, pl.DataFrame]
    files: dict[str, bytes]


class Destination(Protocol):
    def receive(self, publication: Publication) -> None:
        """Make it the latest in one step. After any fault, readers still get the whole of the one before."""
