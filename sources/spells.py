"""A unit that is listed once for each of its spells of service, such as a part that moves between machines."""

import polars as pl

from prefect_reliability.schemas.rows import SPELLS, repeated
from prefect_reliability.wording import counted


def join_spells(rows: pl.DataFrame, notes: list[str]) -> pl.DataFrame:
    """Give every row of such a unit its whole service: the first day, the last, and each spell in `SPELLS`.

    Its other columns are those of the latest spell. Rows that overlap, or that contradict one another in their
    quantity or meters, are left for the gate to refuse.
    """
    twice = repeated(rows["unit_id"].drop_nulls().hash())
    if twice.is_empty():
        return rows
    start, end = pl.col("in_service_date"), pl.col("retired_date")
    values = [name for name in rows.columns if name not in ("row", "raw", "problem", "unit_id")]
    meters = [name for name in values if name.startswith("meter:")]
    entries = [name for name in values if name.startswith("entry:")]
    candidates = rows.filter(pl.col("unit_id").is_not_null(), pl.col("unit_id").hash().is_in(twice.implode()))
    spells = candidates.unique(["unit_id", *values, "problem"]).sort(start, end, "row", nulls_last=True)
    in_turn = pl.all_horizontal(
        pl.len() > 1,
        start.null_count() == 0,
        end.head(pl.len() - 1).null_count() == 0,
        (end >= start).all(),
        (end.shift() <= start).all(),
        pl.struct(start, end).n_unique() == pl.len(),
        pl.col("quantity").n_unique() == 1,
        *((pl.col(name).drop_nulls().diff() >= 0).all() for name in meters),
    )
    merged = {name: pl.col(name).drop_nulls().last() for name in values}
    merged |= {name: pl.col(name).first() for name in ("in_service_date", *entries)}
    merged |= {name: pl.col(name).last() for name in ("retired_date", *meters)}
    merged[SPELLS] = pl.format("{}/{}", start, end.cast(pl.String).fill_null("")).str.join(" ")
    faulty = pl.col("row").filter(pl.col("problem").is_not_null()).first()
    units = spells.group_by("unit_id").agg(**merged, in_turn=in_turn, faulty=faulty)
    # A spell that cannot be read must not leave the others to pass for the unit's whole service.
    if (broken := units.select("unit_id", "faulty").drop_nulls()).height:
        reason = pl.format("Row {} lists the same unit, and is faulty. Correct that row.", "faulty")
        rows = rows.join(broken, on="unit_id", how="left", maintain_order="left")
        rows = rows.with_columns(problem=pl.coalesce("problem", reason)).drop("faulty")
    units = units.filter("in_turn", pl.col("faulty").is_null()).drop("in_turn", "faulty")
    if units.is_empty():
        return rows
    notes.append(
        f"Units with several spells of service, which add up to their age: {counted(units.height, 'unit')}."
    )
    rows = rows.with_columns(pl.lit(None, pl.String).alias(SPELLS))
    return rows.update(units, on="unit_id", include_nulls=True, maintain_order="left")
