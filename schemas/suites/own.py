"""A user's own expectations, from a source's config."""

from dataclasses import dataclass
from datetime import date, datetime
from typing import Any

import polars as pl

from prefect_reliability.schemas.config.sources import Expectation
from prefect_reliability.schemas.errors import ConfigError, InputError
from prefect_reliability.schemas.rows import Delivery, faults, header_key, quoted
from prefect_reliability.schemas.suites import engine

_COLUMN_KEYS = ("column", "column_A", "column_B", "column_list")
_COMPARED = ("min_value", "max_value", "value_set")


@dataclass(frozen=True)
class Verdict:
    column: str | None
    success: bool
    unexpected: int | None
    faults: list[pl.DataFrame]


def judge(delivery: Delivery, rows: pl.DataFrame, heeded: pl.Series, own: Expectation) -> Verdict:
    """Validate one expectation on the `heeded` rows, in one batch of only the columns that it names.

    If it is critical and fails, the rows that it names are at fault, or every row where it judges them together.
    """
    arguments = {key: _as_timestamps(value) for key, value in (own.model_extra or {}).items()}
    check = engine.expectation(own.type, arguments)
    listed = [arguments[key] for key in _COLUMN_KEYS if key in arguments]
    names = [str(name) for entry in listed for name in (entry if isinstance(entry, list) else [entry])]
    if names:
        frame = rows.select(
            _values(delivery, name, own).alias(str(at)) for at, name in enumerate(dict.fromkeys(names))
        )
    else:
        frame = rows.select(pl.lit(None).alias(str(at)) for at in range(len(delivery.header))).clear(
            rows.height
        )
    index = heeded.arg_true()
    batch = (
        frame[index].to_pandas().set_axis(list(dict.fromkeys(names)) or list(delivery.header), axis="columns")
    )
    column = ", ".join(names) or None
    (result,) = engine.validate(batch, [check])
    if failure := engine.failure_of(result):
        raise ConfigError(
            f"expectations: {own.type} cannot be evaluated on {column or delivery.name}: {failure}"
        )
    unexpected = result.result.get("unexpected_count")
    if result.success or own.severity != "critical":
        return Verdict(column, bool(result.success), unexpected, [])
    terms = ", ".join(
        f"{key} {value}" for key, value in (own.model_extra or {}).items() if key not in _COLUMN_KEYS
    )
    rule = f"{own.type} ({terms[:200]})" if terms else own.type
    if wrong := result.result.get("unexpected_index_list"):
        marked = pl.repeat(False, rows.height, eager=True).scatter(index.gather(wrong), True)
        value = pl.col("0").cast(pl.Date) if frame["0"].dtype == pl.Datetime else pl.col("0")
        shown = quoted(value.cast(pl.String).str.strip_suffix(".0"))
        reason = pl.concat_str(pl.lit(f"{names[0]} "), shown, pl.lit(f" fails your expectation {rule}."))
        return Verdict(column, False, unexpected, [faults(frame, marked, reason)])
    observed = str(result.result.get("observed_value"))[:200]
    reason = pl.lit(f"{column or 'The file'} as a whole fails your expectation {rule}: found {observed}.")
    return Verdict(column, False, unexpected, [faults(rows, heeded, reason)])


def _values(delivery: Delivery, name: str, own: Expectation) -> pl.Expr:
    """The parsed column that a name stands for: a field, a meter, or a header of the file."""
    stored = {
        column.partition(":")[2] or column: column
        for column in reversed(delivery.rows.columns)
        if column not in ("row", "raw", "problem")
    }
    stored |= {header: column for column, header in delivery.columns.items() if header not in stored}
    found = stored.get(name) or {header_key(key): column for key, column in stored.items()}.get(
        header_key(name)
    )
    if found is None:
        raise InputError(
            f"{delivery.name} has no column {name!r}, which your expectation {own.type} needs. "
            f"Its columns are {', '.join(map(repr, delivery.header[:40]))}."
        )
    values = pl.col(found)
    if delivery.rows.schema[found] == pl.Date:
        return values.cast(pl.Datetime("us"))
    given = [(own.model_extra or {}).get(key) for key in _COMPARED]
    bounds = [value for entry in given for value in (entry if isinstance(entry, list) else [entry])]
    counts_text = any(word in own.type.lower() for word in ("length", "count", "proportion"))
    if (
        found.startswith("attr:")
        and not counts_text
        and any(isinstance(bound, int | float) for bound in bounds)
    ):
        # Text that is no number must fail a numeric check, which a null would pass.
        return pl.when(values.is_not_null()).then(
            values.cast(pl.Float64, strict=False).fill_null(_outside(given))
        )
    return values


def _outside(given: list[Any]) -> float:
    return float("-inf") if given[0] is not None else float("inf")


def _as_timestamps(value: Any) -> Any:
    """pandas compares its dates with datetimes only."""
    if isinstance(value, list):
        return [_as_timestamps(entry) for entry in value]
    return datetime(value.year, value.month, value.day) if type(value) is date else value
