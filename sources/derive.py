"""Evaluates a source's `derive` expressions on a grid."""

import polars as pl

from prefect_reliability.schemas.config.expressions import (
    CellReference,
    first_line,
    parse_expression,
    sealed_database,
)
from prefect_reliability.schemas.config.sources import SourceConfig
from prefect_reliability.schemas.errors import InputError
from prefect_reliability.schemas.rows import faults, quoted
from prefect_reliability.sources import limits, text, values
from prefect_reliability.sources.grid import Grid

_READERS = {
    "number": values.as_numbers,
    "date": values.as_dates,
    "timestamp": values.as_timestamps,
    "number or date": values.as_values,
}


def evaluate(grid: Grid, name: str, source: SourceConfig) -> tuple[pl.Series, pl.DataFrame]:
    """The value of `derive.<name>` on each row, and the `faults` of the rows on which it fails."""
    import duckdb

    expression, setting = parse_expression(source.derive[name]), f"derive.{name}"
    places = [_place(grid, cell, setting) for cell in expression.cells]
    read = [
        grid.column(at) if cell.use == "text" else _READERS[cell.use](grid, at, source)
        for cell, at in zip(expression.cells, places, strict=True)
    ]
    # A blank column shows no type of its own.
    either = [n for n, cell in enumerate(expression.cells) if cell.use == "number or date"]
    if any(read[n].dtype == pl.Date for n in either):
        for n in either:
            read[n] = read[n] if read[n].count() else read[n].cast(pl.Date)
    inputs, casts = {"row": grid.cells["row"]}, []
    for n, (cell, at, column) in enumerate(zip(expression.cells, places, read, strict=True)):
        inputs[f"c{n}"], kind = _for_sql(column, values.filled(grid, at) & (not cell.lenient))
        casts.append(f"CAST(c{n} AS {kind})")
    with sealed_database() as db:
        db.register("cells", pl.DataFrame(inputs).to_arrow())

        def run(casts: list[str]) -> pl.Series:
            query = f"SELECT TRY(struct_pack(value := {expression.sql(db, casts.__getitem__)})) FROM cells"
            return pl.DataFrame(db.sql(query).to_arrow_table()).to_series()

        try:
            try:
                outcome = run(casts)
            except duckdb.BinderException:  # Only the narrower integer can be added to a date.
                outcome = run([cast.replace("BIGINT", "INTEGER") for cast in casts])
        except duckdb.Error as error:
            raise InputError(
                f"{grid.name}: `{setting}` cannot be evaluated on its columns ({first_line(error)})."
            ) from None
    result = outcome.struct.field("value")
    if result.dtype == pl.String and (long := result.str.len_bytes() > limits.MAX_CELL_BYTES).any():
        raise limits.cell_too_long(grid.name, grid.cells["row"].filter(long)[0], setting)
    used = list(dict.fromkeys(places))
    shown = [pl.concat_str(pl.lit(f" {grid.header[at]} "), quoted(pl.col(str(at)))) for at in used]
    cells = pl.concat_str(shown, separator=",") if shown else pl.lit(" this row")
    failed = pl.concat_str(
        pl.lit(f"`{setting}` fails on"), cells, pl.lit(". Correct the row or the expression.")
    )
    wrong = outcome.is_null()
    for at in used:
        wrong |= grid.column(at).str.contains(text.SHEET_ERROR).fill_null(False)
    return result, faults(grid.cells, wrong, failed)


def _place(grid: Grid, cell: CellReference, setting: str) -> int:
    try:
        return grid.require(cell.header, setting)
    except InputError as error:
        raise InputError(f"{error} In an expression, \"this\" is a column and 'this' is text.") from None


def _for_sql(column: pl.Series, needed: pl.Series) -> tuple[pl.Series, str]:
    """A column as text, and the SQL type to cast it to. A cell that is `needed` and unparsed fails that cast.

    So it fails only the rows whose value depends on it, and not those that take another branch of a CASE.
    """
    if column.dtype == pl.String:
        return column, "VARCHAR"
    kind = "DATE" if column.dtype == pl.Date else "TIMESTAMP" if column.dtype == pl.Datetime else "DOUBLE"
    if kind == "DOUBLE" and ((column == column.floor()) & (column.abs() < 2**53)).all():
        column, kind = column.cast(pl.Int64), "BIGINT"
    return column.cast(pl.String).set(column.is_null() & needed, "unparsed"), kind
