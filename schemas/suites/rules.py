"""The built-in suite of each kind of source."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import polars as pl

from prefect_reliability.schemas.rows import ACTIONS, Delivery, fold, id_field, quoted, repeated

PRESENT = "expect_column_values_to_not_be_null"
BETWEEN = "expect_column_values_to_be_between"
IN_SET = "expect_column_values_to_be_in_set"
YEARS = {"min_value": 1800, "max_value": 2200}
LARGEST = 1e15
MOST_UNITS = 1e9
MOST_EVENTS = 1e6


@dataclass(frozen=True)
class RowRule:
    """An expectation on one value of each row, whose verdict depends on that value alone."""

    label: str
    column: str
    measure: pl.Expr
    expectation: str
    arguments: dict[str, Any]
    reason: pl.Expr
    ignored_too: bool = False
    """Whether it also holds for rows whose action is `ignore`."""


def built_in_rules(delivery: Delivery, kind: str) -> Iterator[RowRule]:
    """Required fields, ranges and allowed actions."""
    fields, rows = delivery.fields, delivery.rows
    meters = [name for name in rows.columns if name.startswith(("meter:", "entry:", "after:"))]

    def header(name: str) -> str:
        return delivery.columns.get(name, name)

    def says(name: str, *rest: str | pl.Expr) -> pl.Expr:
        value = pl.col(name).cast(pl.String).str.strip_suffix(".0")
        parts = [pl.lit(part) if isinstance(part, str) else part for part in rest]
        return pl.concat_str(pl.lit(f"{header(name)} "), quoted(value), pl.lit(" "), *parts)

    def between(name: str, what: str, measure: pl.Expr, reason: pl.Expr, **bounds: float) -> RowRule:
        return RowRule(f"{BETWEEN}: {what}", header(name), measure, BETWEEN, bounds, reason)

    def present(column: str, has_value: pl.Expr, reason: str) -> RowRule:
        return RowRule(PRESENT, column, pl.when(has_value).then(1), PRESENT, {}, pl.lit(reason))

    for name, what in (("unit_id", "names its unit"), ("date", "has a date")):
        if name in fields:
            yield present(
                header(name),
                pl.col(name).is_not_null(),
                f"{header(name)} is blank. Every row {what}: fill it in.",
            )
    readings = [name for name in meters if name.startswith("meter:")]
    if readings and (kind == "readings" or (kind != "units" and "date" not in fields)):
        names = " or ".join(map(header, readings))
        yield present(
            names,
            pl.any_horizontal(pl.col(readings).is_not_null()),
            f"There is no reading in {names}. Fill it in.",
        )

    if "action" in fields:
        remedy = says("action", "is not a known action. List it under the source's `actions`.")
        yield RowRule(
            IN_SET, header("action"), pl.col("action"), IN_SET, {"value_set": list(ACTIONS)}, remedy
        )

    dates = [name for name in rows.columns if name in fields and rows.schema[name] == pl.Date]
    for name in dates:
        remedy = says(
            name, f"is not between the years {YEARS['min_value']} and {YEARS['max_value']}. Correct it."
        )
        yield between(name, "a plausible year", pl.col(name).dt.year(), remedy, **YEARS)
    for first, then in (
        ("in_service_date", "retired_date"),
        ("date", "reported_date"),
        ("after_date", "date"),
    ):
        if first in dates and then in dates:
            remedy = says(
                then, f"is before {header(first)} ", quoted(pl.col(first)), ". Correct one of them."
            )
            lag = pl.col(then).cast(pl.Int32) - pl.col(first).cast(pl.Int32)
            yield between(then, f"not before {header(first)}", lag, remedy, min_value=0)

    if "quantity" in fields:
        quantity = pl.col("quantity")
        whole = pl.when(quantity == quantity.floor()).then(quantity).otherwise(0)
        remedy = says("quantity", "is not a whole number of 1 or more. Correct it.")
        yield between("quantity", "a whole count", whole, remedy, min_value=1)
        # An `end` row counts survivors, and with no unit_id any row counts units.
        of_units = pl.col("action") == "end" if kind != "units" and "unit_id" in fields else pl.lit(True)
        share = quantity / pl.when(of_units).then(MOST_UNITS).otherwise(MOST_EVENTS)
        remedy = says("quantity", "is too large to be a count of units or events. Correct it.")
        yield between("quantity", "a plausible size", share, remedy, max_value=1)
    if "cost" in fields:
        remedy = says("cost", "is too large to be a cost. Correct it.")
        yield between(
            "cost", "a plausible size", pl.col("cost"), remedy, min_value=-LARGEST, max_value=LARGEST
        )
    for name in meters:
        remedy = says(name, "is negative, or too large for a reading. Correct it.")
        yield between(name, "not negative", pl.col(name), remedy, min_value=0, max_value=LARGEST)
        family, _, meter = name.partition(":")
        if family != "meter" and (end := f"meter:{meter}") in meters:
            earlier = "reading at entry" if family == "entry" else "earlier reading"
            remedy = says(end, f"is below the {earlier} in {header(name)}. Correct one of them.")
            yield between(end, f"not below {header(name)}", pl.col(end) - pl.col(name), remedy, min_value=0)


def count_versions(delivery: Delivery, kind: str) -> tuple[pl.DataFrame, list[RowRule]]:
    """The rows with what the rule of uniqueness measures: in how many different forms each row's id appears.

    An exact repeat is a duplicate, which the warehouse counts. Between rows that differ, nothing says which is right.
    """
    key, rows = id_field(kind), delivery.rows
    if key not in delivery.fields:
        return rows, []
    twice = repeated(rows[key].drop_nulls().hash())
    if twice.is_empty():
        rows = rows.with_columns(versions=pl.lit(1, pl.UInt32), lines=pl.lit(None, pl.String))
    else:
        content = pl.struct(pl.exclude("row", "raw", "problem", "mode"), fold(pl.col("^mode$")))
        conflicts = (
            rows.filter(pl.col(key).is_not_null(), pl.col(key).hash().is_in(twice.implode()))
            .group_by(key)
            .agg(versions=content.n_unique(), lines=pl.col("row").head(5).cast(pl.String).str.join(", "))
            .filter(pl.col("versions") > 1)
        )
        rows = rows.join(conflicts, on=key, how="left", maintain_order="left").with_columns(
            pl.col("versions").fill_null(1)
        )
    header = delivery.columns.get(key, key)
    other_reading = (
        "Spells of service need a `retired_date` each, must not overlap, and take meters as running totals."
        if kind == "units"
        else "If they are lines of one repair, set `lines = true`."
    )
    reason = pl.concat_str(
        pl.lit(f"{header} "),
        quoted(pl.col(key)),
        pl.lit(" is on rows that differ ("),
        "lines",
        pl.lit(f"). Keep the right one, or set `columns.{key}` to a column that is unique. {other_reading}"),
    )
    label = f"{BETWEEN}: unique, one version of each id"
    return rows, [
        RowRule(label, header, pl.col("versions"), BETWEEN, {"min_value": 1, "max_value": 1}, reason, True)
    ]
