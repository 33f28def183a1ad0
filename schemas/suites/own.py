"""A user's own expectations, from a source's config."""

from dataclasses import dataclass
from datetime import date, datetime
from typing import Any

import polars as pl

from prefect_reliability.schemas.config.base import as_list
from prefect_reliability.schemas.config.sources import Expectation
from prefect_reliability.schemas.errors import ConfigError, InputError
from prefect_reliability.schemas.rows import NO_VALUE, Delivery, faults, header_key, quoted
from prefect_reliability.schemas.suites import engine

_COLUMN_KEYS = ("column", "column_A", "column_B", "column_list")
_BOUNDS = ("min_value", "max_value")
_OF_TEXT = ("length", "count", "proportion", "regex", "like", "strftime")
_OF_VALUES = ("greaterthan", "tobeequal", "creasing", "sum", "mean", "median", "stdev", "quantile", "zscore")


@dataclass(frozen=True)
class ExpectationVerdict:
    column: str | None
    success: bool
    unexpected: int | None
    faults: list[pl.DataFrame]


def judge(delivery: Delivery, rows: pl.DataFrame, heeded: pl.Series, own: Expectation) -> ExpectationVerdict:
    """Validate one expectation on the `heeded` rows, in one batch of only the columns that it names.

    If it is critical and fails, the rows that it names are at fault, or every row where it judges them together.
    """
    arguments = {key: _as_timestamps(value) for key, value in (own.model_extra or {}).items()}
    engine.expectation(own.type, arguments)
    names, found = _names(own), list[pl.DataFrame]()
    if names:
        stored = [_stored(delivery, name, own) for name in dict.fromkeys(names)]
        frame, unparsed = _as_compared(delivery, stored, own)
        if "value_set" in arguments and frame["0"].dtype == pl.String:
            arguments["value_set"] = [_set_text(value) for value in arguments["value_set"]]
        # Text that is no value must fail a check of values, which a null would pass.
        for name, kept, wrong in zip(dict.fromkeys(names), stored, unparsed, strict=True):
            says = f" is not a number or a date, so it fails your expectation {own.type}."
            reason = pl.concat_str(pl.lit(f"{name} "), quoted(pl.col(kept)), pl.lit(says))
            found.append(faults(rows, wrong & heeded, reason))
            heeded = heeded & ~wrong
    else:
        frame = rows.select(pl.lit(None).alias(str(at)) for at in range(len(delivery.header))).clear(
            rows.height
        )
    index = heeded.arg_true()
    batch = (
        frame[index].to_pandas().set_axis(list(dict.fromkeys(names)) or list(delivery.header), axis="columns")
    )
    column = ", ".join(names) or None
    (result,) = engine.validate(batch, [engine.expectation(own.type, arguments)])
    if failure := engine.failure_of(result):
        raise ConfigError(
            f"expectations: {own.type} cannot be evaluated on {column or delivery.name}: {failure}"
        )
    unexpected, success = result.result.get("unexpected_count"), bool(result.success)
    if stray := sum(part.height for part in found):
        unexpected = (unexpected or 0) + stray
        checked = (
            stray + (result.result.get("element_count") or 0) - (result.result.get("missing_count") or 0)
        )
        success &= 1 - unexpected / checked >= arguments.get("mostly", 1)
    if success or own.severity != "critical":
        return ExpectationVerdict(column, success, unexpected, [])
    terms = ", ".join(
        f"{key} {value}" for key, value in (own.model_extra or {}).items() if key not in _COLUMN_KEYS
    )
    rule = f"{own.type} ({terms[:200]})" if terms else own.type
    if wrong := result.result.get("unexpected_index_list"):
        marked = pl.repeat(False, rows.height, eager=True).scatter(index.gather(wrong), True)
        value = pl.col("0").cast(pl.Date) if frame["0"].dtype == pl.Datetime else pl.col("0")
        shown = quoted(value.cast(pl.String).str.strip_suffix(".0"))
        reason = pl.concat_str(pl.lit(f"{names[0]} "), shown, pl.lit(f" fails your expectation {rule}."))
        return ExpectationVerdict(column, False, unexpected, [*found, faults(frame, marked, reason)])
    if result.success:
        return ExpectationVerdict(column, False, unexpected, found)
    observed = str(result.result.get("observed_value"))[:200]
    reason = pl.lit(f"{column or 'The file'} as a whole fails your expectation {rule}: found {observed}.")
    return ExpectationVerdict(column, False, unexpected, [*found, faults(rows, heeded, reason)])


def compared_by_value(own: Expectation) -> list[str]:
    """The columns whose cells this expectation takes for numbers or dates, even where they are kept as text."""
    kind, given = header_key(own.type), own.model_extra or {}
    terms = [*(given.get(key) for key in _BOUNDS), *as_list(given.get("value_set", []))]
    valued = any(word in kind for word in _OF_VALUES) or any(map(_is_value, terms))
    return _names(own) if valued and not any(word in kind for word in _OF_TEXT) else []


def _names(own: Expectation) -> list[str]:
    given = own.model_extra or {}
    return [str(name) for key in _COLUMN_KEYS if key in given for name in as_list(given[key])]


def _is_value(term: Any) -> bool:
    return isinstance(term, int | float | date) and not isinstance(term, bool)


def _stored(delivery: Delivery, name: str, own: Expectation) -> str:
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
    return found


def _as_compared(
    delivery: Delivery, stored: list[str], own: Expectation
) -> tuple[pl.DataFrame, list[pl.Series]]:
    """The columns as the expectation compares them, and for each the cells that are no such value."""
    written = [delivery.rows[name] for name in stored]
    columns, given = written, own.model_extra or {}
    if compared_by_value(own):
        read = [
            delivery.values.get(one.name, one.cast(pl.Float64, strict=False))
            if one.dtype == pl.String
            else one
            for one in written
        ]
        if "value_set" in given and written[0].dtype == pl.String:
            # A set may mix numbers and words, so a cell that equals one of its values is spelt as that value.
            kind = date if read[0].dtype == pl.Date else int | float
            members = [value for value in as_list(given["value_set"]) if isinstance(value, kind)]
            spelt = read[0].replace_strict(
                pl.Series(members, dtype=read[0].dtype, strict=False).unique(maintain_order=True),
                list(dict.fromkeys(map(_set_text, members))),
                default=None,
                return_dtype=pl.String,
            )
            columns = [spelt.fill_null(written[0])]
        elif any(_is_value(given.get(key)) for key in _BOUNDS) or _hold_values(written, read):
            columns = read
    unparsed = [
        column.is_null() & cells.is_not_null() & ~cells.cast(pl.String).str.to_lowercase().is_in(NO_VALUE)
        for column, cells in zip(columns, written, strict=True)
    ]
    frame = pl.DataFrame({str(at): column for at, column in enumerate(columns)})
    return frame.with_columns(pl.col(pl.Date).cast(pl.Datetime("us"))), unparsed


def _hold_values(written: list[pl.Series], read: list[pl.Series]) -> bool:
    """Whether any of the columns is mostly values. Ids too long for a float to tell apart are not."""
    long = any(one.dtype == pl.Float64 and (one.abs() > 2**53).any() for one in read)
    return not long and any(2 * one.count() > cells.count() for one, cells in zip(read, written, strict=True))


def _set_text(value: Any) -> str:
    if isinstance(value, date):
        return f"{value:%Y-%m-%d}"
    return str(value).lower() if isinstance(value, bool) else str(value).removesuffix(".0" * _is_value(value))


def _as_timestamps(value: Any) -> Any:
    """pandas compares its dates with datetimes only."""
    if isinstance(value, list):
        return [_as_timestamps(entry) for entry in value]
    return datetime(value.year, value.month, value.day) if type(value) is date else value
