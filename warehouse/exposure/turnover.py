"""The retirements that the units list, and the units that have yet to enter service."""

import polars as pl


def coming_units(
    units: pl.DataFrame, coming: pl.Series, by: dict[str, pl.Series], groups: list[dict[str, str | None]]
) -> pl.DataFrame:
    """The units marked `coming`, with the `group` that each will join: null where it has no unit in service."""
    entries = units.filter(coming).select(
        "unit_id",
        "quantity",
        "in_service_date",
        "retired_date",
        pl.col("shipped") if "shipped" in units.columns else pl.lit(False).alias("shipped"),
        pl.col("^attr:.*$"),
    )
    if not by:
        return entries.with_columns(group=pl.lit(0, pl.Int32))
    number = {tuple(values.values()): place for place, values in enumerate(groups)}
    keys = zip(*(column.filter(coming) for column in by.values()), strict=True)
    return entries.with_columns(group=pl.Series([number.get(key) for key in keys], dtype=pl.Int32))


def retirements(units: pl.DataFrame) -> pl.DataFrame:
    """`unit`, a row of `units`, and its `retired_date`, for each that has one."""
    return units.select(pl.int_range(pl.len()).alias("unit"), "retired_date").drop_nulls()
