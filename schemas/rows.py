"""Canonical rows: what a source hands to the gate, and the gate to the warehouse."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, get_args

import numpy as np
import polars as pl

UNIT_FIELDS = pl.Schema(
    {"unit_id": pl.String, "in_service_date": pl.Date, "retired_date": pl.Date, "quantity": pl.Float64}
)
EVENT_FIELDS = pl.Schema(
    {
        "event_id": pl.String,
        "unit_id": pl.String,
        "date": pl.Date,
        "reported_date": pl.Date,
        "action": pl.String,
        "component": pl.String,
        "position": pl.String,
        "mode": pl.String,
        "cost": pl.Float64,
        "quantity": pl.Float64,
        "restored_date": pl.Date,
        "downtime_hours": pl.Float64,
    }
)
DOWNTIME_FIELDS = frozenset({"restored_date", "downtime_hours"})
OUTAGE = pl.col("^(start_hour|downtime_hours)$")
"""The columns of an outage, which a frame has only where downtime is recorded."""
READING_FIELDS = pl.Schema({"unit_id": pl.String, "date": pl.Date})
FIELDS = {
    "units": UNIT_FIELDS,
    "warranty": EVENT_FIELDS,
    "maintenance": EVENT_FIELDS,
    "readings": READING_FIELDS,
}

Action = Literal["failure", "preventive", "inspection", "end", "ignore"]
ACTIONS: tuple[str, ...] = get_args(Action)
RAW_SEPARATOR = "\x1f"
SPELLS = "spells:service"
"""The column that lists a unit's spells of service, as `2022-01-01/2022-06-10 2022-07-20/`."""
WARNING = "Warning: "
"""What marks a delivery's warnings among its notes."""

# The words that mean "missing": in any column, in an id or a label, and in a number or a date.
NULLS = ["n/a", "#n/a", "null", "<null>", "(null)", "\\n", "<na>", "nan", "(blank)"]
NO_LABEL = [*NULLS, "na", "n.a.", "none", "-", "--", "---", "–", "—", "?"]
NO_VALUE = [
    *NO_LABEL,
    ".",
    "*",
    "nat",
    "nil",
    "missing",
    "unknown",
    "not available",
    "tbd",
    "n/d",
    "k.a.",
    "#nv",
]


@dataclass(frozen=True)
class Delivery:
    """One file, frame or query result, with every row that was read.

    `rows` holds:

    - `row` (Int64): where a person finds the row: its line in a text file, its row in a sheet.
    - every field of `FIELDS[kind]`, typed, null where absent or unparsable. `action` is one of `ACTIONS`
      unless the file's word is unknown, and `quantity` is 1 where blank.
    - `meter:<name>`, `entry:<name>` and `after:<name>` (Float64), for `meters`, `entry_meters` and `after_meters`.
    - `after_date` (Date), where `columns` names it, and from a warranty triangle: the failure lies in
      (after_date, date]. In a triangle one line gives many rows, so `row` repeats.
    - `start_hour` (Float64), where there is downtime: the time of day on `date`. `downtime_hours` is infinite while
      the outage is open.
    - `attr:<header>` (String), for every column that no field or meter took.
    - `SPELLS` (String), only where some unit has several spells of service.
    - `raw` (String): the cells as they came, in `header` order, joined by `RAW_SEPARATOR`.
    - `problem` (String): null, or why the row goes to quarantine.
    """

    name: str
    header: tuple[str, ...]
    fields: frozenset[str]
    """The fields that the delivery has a column for."""
    rows: pl.DataFrame
    notes: tuple[str, ...] = ()
    """How it was understood: encoding, separator, date order, lines passed over."""
    columns: dict[str, str] = field(default_factory=dict)
    """The header behind each field, `meter:<name>` and `entry:<name>`."""
    values: dict[str, pl.Series] = field(default_factory=dict)
    """Columns of text that the source's own expectations compare, as numbers or dates."""
    skipped_sheets: tuple[str, ...] = ()
    """The sheets that look like those that were read, and that `sheet` leaves out."""

    @property
    def warnings(self) -> tuple[str, ...]:
        """The notes that put the figures in doubt. Fits that draw on the delivery repeat them."""
        return tuple(note.removeprefix(WARNING) for note in self.notes if note.startswith(WARNING))


class Tally(NamedTuple):
    """Some rows of a query, summed up: their number, and the sum of their checksums if that is known."""

    rows: int
    checksum: int | None

    @classmethod
    def of(cls, checksums: pl.Series) -> "Tally":
        return cls(len(checksums), int(checksums.cast(pl.Int128).sum()))

    def agrees(self, other: "Tally") -> bool:
        return self.rows == other.rows and self.checksum in (None, other.checksum)


def id_field(kind: str) -> str:
    """The field by which a later row of this kind of source replaces an earlier one."""
    return "unit_id" if kind == "units" else "event_id"


def header_key(name: str) -> str:
    """What is left of a column's name without case, spaces, underscores and hyphens."""
    return re.sub(r"[\s_\-\ufeff\u200b]", "", unicodedata.normalize("NFKC", name).casefold())


def fold(words: pl.Expr) -> pl.Expr:
    """Modes, actions and the like without case or spacing, so that two spellings of one word are equal."""
    return words.str.to_lowercase().str.replace_all(r"\s", "")


def fold_text(word: str) -> str:
    """`fold`, for one word."""
    return "".join(unicodedata.normalize("NFC", word).lower().split())


def repeated(hashes: pl.Series) -> pl.Series:
    """The values that occur more than once. For millions, sorting is several times quicker than grouping."""
    ordered = np.sort(hashes.to_numpy())
    return pl.Series("hash", ordered[1:][ordered[1:] == ordered[:-1]])


def faults(rows: pl.DataFrame, wrong: pl.Expr | pl.Series, reason: pl.Expr) -> pl.DataFrame:
    """The `index` and `reason` of each wrong row. Text is built for those rows alone."""
    index = rows.select(wrong).to_series().arg_true()
    used = rows.select(*{*reason.meta.root_names(), rows.columns[0]})
    return used[index].with_columns(index=index, reason=reason).select("index", "reason")


def with_problems(rows: pl.DataFrame, found: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """`rows` with the reasons from `faults` put into `problem`, wherever it was empty."""
    if not any(part.height for part in found):
        return rows
    merged = pl.concat(found).group_by("index").agg(pl.col("reason").str.join(" ")).sort("index")
    fresh = pl.repeat(None, rows.height, dtype=pl.String, eager=True).scatter(
        merged["index"], merged["reason"]
    )
    return rows.with_columns(problem=pl.coalesce("problem", fresh))


def quoted(cells: pl.Expr) -> pl.Expr:
    """A cell as a message shows it: in quotes, and cut short."""
    return pl.format("'{}'", cells.cast(pl.String).str.head(60).fill_null(""))
