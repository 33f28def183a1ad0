"""Canonical rows: what a source hands to the gate, and the gate to the warehouse."""

from dataclasses import dataclass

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
    }
)
READING_FIELDS = pl.Schema({"unit_id": pl.String, "date": pl.Date})
FIELDS = {
    "units": UNIT_FIELDS,
    "warranty": EVENT_FIELDS,
    "maintenance": EVENT_FIELDS,
    "readings": READING_FIELDS,
}

ACTIONS = ("failure", "preventive", "inspection", "end", "ignore")
RAW_SEPARATOR = "\x1f"


@dataclass(frozen=True)
class Delivery:
    """One file, frame or query result, with every row that was read.

    `rows` holds:

    - `row` (Int64): where a person finds the row: its line in a text file, its row in a sheet.
    - every field of `FIELDS[kind]`, typed, null where absent or unparsable. `action` is one of `ACTIONS`
      unless the file's word is unknown, and `quantity` is 1 where blank.
    - `meter:<name>` and `entry:<name>` (Float64), for `meters` and `entry_meters`.
    - `attr:<header>` (String), for every column that no field or meter took.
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
