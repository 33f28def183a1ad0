"""Finds the column behind each field, and makes those that the file lacks: from several columns, or by `derive`."""

from collections.abc import Collection
from dataclasses import replace
from datetime import date

import polars as pl

from prefect_reliability.schemas.config.sources import SourceConfig
from prefect_reliability.schemas.errors import InputError
from prefect_reliability.schemas.rows import faults, fold, fold_text, quoted, with_problems
from prefect_reliability.sources import text, values
from prefect_reliability.sources.dates import full_year
from prefect_reliability.sources.derive import evaluate
from prefect_reliability.sources.grid import PADDING, Grid
from prefect_reliability.sources.numbers import parse_numbers
from prefect_reliability.sources.typed import as_text
from prefect_reliability.wording import counted

IDS = ("event_id", "unit_id")
NOT_A_NUMBER = "is not a number. Correct it, or set `decimal`."


def find_columns(grid: Grid, source: SourceConfig) -> tuple[Grid, dict[str, int]]:
    """The grid with the columns that were made, and the position of each field and meter in it."""
    grid = _without_missing(grid, source, [key for key in source.missing if _is_header(grid, key, source)])
    original = grid
    grid, places = _with_derived(grid, source)
    for name in source.columns:
        parts = [grid.require(header, f"columns.{name}") for header in source.headers(name)]
        if len(parts) > 1:
            grid = _with_combined(grid, source, name, parts)
        if parts:
            places[name] = parts[0] if len(parts) == 1 else len(grid.header) - 1
    for prefix, key, meters in (
        ("meter", "meters", source.meters),
        ("entry", "entry_meters", source.entry_meters),
        ("after", "after_meters", source.after_meters),
    ):
        places |= {
            f"{prefix}:{name}": grid.require(header, f"{key}.{name}") for name, header in meters.items()
        }
    taken = set(places.values())
    for name in source.fields_by_name():
        if (at := grid.find(name)) is not None and at not in taken:
            places[name] = at
    _require_fields(grid, source, places)
    later = [key for key in source.missing if not _is_header(original, key, source)]
    return _without_missing(grid, source, later, places), places


def cell_faults(grid: Grid, position: int, wrong: pl.Series, what: str) -> pl.DataFrame:
    """The `faults` of the `wrong` cells of a column, each named with its header and value."""
    cell = pl.col(str(position))
    error = pl.lit("is a spreadsheet error, such as #N/A or #REF!. Correct its formula, or clear the cell.")
    says = pl.when(cell.str.contains(text.SHEET_ERROR)).then(error).otherwise(pl.lit(what))
    return faults(
        grid.cells, wrong, pl.concat_str(pl.lit(grid.header[position]), quoted(cell), says, separator=" ")
    )


def _require_fields(grid: Grid, source: SourceConfig, places: dict[str, int]) -> None:
    if source.has_events and "date" not in places and not source.meters:
        raise InputError(
            f"{grid.name} has no column 'date', and its source has no meters. {grid.listing()} "
            'Say when each event happened, with `columns = { date = "..." }` or `meters = { miles = "..." }`.'
        )
    needed = {
        "unit_id": not source.has_events or "date" in places or source.gaps,
        "action": source.actions,
        "event_id": source.lines,
    }
    for name in (name for name, is_needed in needed.items() if is_needed and name not in places):
        try:
            places[name] = grid.require(name, f"columns.{name}")
        except InputError as error:
            lone = name == "unit_id" and source.kind != "units"
            hint = (
                """ If every row is of one asset, name it: `derive.unit_id = "'pump 1'"`.""" if lone else ""
            )
            raise InputError(f"{error}{hint}") from None


def _with_derived(grid: Grid, source: SourceConfig) -> tuple[Grid, dict[str, int]]:
    """Every expression sees the row as the file has it, so their order is immaterial."""
    results = {name: evaluate(grid, name, source) for name in sorted(source.derive)}
    places = {}
    for name, (result, found) in results.items():
        cells = as_text(result.alias("value")).str.strip_chars(PADDING).replace("", None)
        is_field = name in source.field_names()
        if is_field:
            places[name] = len(grid.header)
        header, at = (f"derive.{name}", None) if is_field else (name, grid.find(name))
        grid = _flagged(grid.with_column(header, cells, typed=result.dtype.is_numeric(), at=at), [found])
    return grid, places


def _with_combined(grid: Grid, source: SourceConfig, name: str, parts: list[int]) -> Grid:
    kind, found = source.field_names()[name], []
    if kind == pl.Float64:
        numbers = parse_numbers(grid, parts, source.decimal)
        found = [
            cell_faults(grid, at, numbers[at].is_null() & values.filled(grid, at), NOT_A_NUMBER)
            for at in parts
        ]
        known = pl.any_horizontal(pl.all().is_not_null())
        total = pl.when(known).then(pl.sum_horizontal(pl.all()).round_sig_figs(14))
        cells = as_text(pl.DataFrame({str(at): numbers[at] for at in parts}).select(value=total).to_series())
    elif kind == pl.String:
        read = text.identifiers if name in IDS else text.labels
        lost = f"{text.SHEET_ERROR}|{text.ROUNDED_ID}"
        found = [cell_faults(grid, at, grid.column(at).str.contains(lost), text.ROUNDED) for at in parts]
        joined = pl.concat_str(pl.all(), separator="/", ignore_nulls=name not in IDS).replace("", None)
        cells = pl.DataFrame({str(at): read(grid.column(at)) for at in parts}).select(joined).to_series()
    else:
        cells = grid.cells.select(_date([pl.col(str(at)) for at in parts])).to_series()
    header = " + ".join(grid.header[at] for at in parts)
    return _flagged(grid.with_column(header, cells, typed=kind == pl.Float64), found)


def _date(parts: list[pl.Expr]) -> pl.Expr:
    """A date and a time, or a year, month and day with perhaps a time, as one cell."""
    parts = [pl.when(~text.is_missing(part)).then(part.str.strip_suffix(".0")) for part in parts]
    if len(parts) == 2:
        day, rest = parts[0].str.replace(r"[ T]\d\d?:\d\d.*", ""), parts[1:]
    else:
        short = parts[0].str.extract(r"^(\d\d?)$").cast(pl.Int32, strict=False)
        year = pl.coalesce(full_year(short).cast(pl.String), parts[0].str.zfill(4))
        whole = pl.concat_str([part.fill_null("?") for part in (year, *parts[1:3])], separator="-")
        day, rest = (
            pl.when(pl.any_horizontal(part.is_not_null() for part in parts[:3])).then(whole),
            parts[3:],
        )
    if not rest:
        return day
    clock = pl.concat_str([part.str.zfill(2) for part in rest], separator=":")
    time = clock.str.extract(r"(?i)(\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?)")
    return pl.coalesce(pl.concat_str(day, time, separator=" "), day)


def _flagged(grid: Grid, found: list[pl.DataFrame]) -> Grid:
    return replace(grid, cells=with_problems(grid.cells, found))


def _is_header(grid: Grid, key: str, source: SourceConfig) -> bool:
    """Whether a key of `missing` is a column of the file, and not a field, a meter or a derived column."""
    named = {*source.meters, *source.entry_meters, *source.columns, *source.derive}
    return key not in named and grid.find(key) is not None


def _without_missing(
    grid: Grid, source: SourceConfig, keys: Collection[str], places: dict[str, int] | None = None
) -> Grid:
    """Blank the cells that `missing` lists under `keys`, however the file spells their numbers and dates."""
    for key in keys:
        listed = source.missing[key]
        named = [at for name, at in (places or {}).items() if key in (name, name.partition(":")[2])]
        for at in dict.fromkeys(named or [grid.require(key, f"missing.{key}")]):
            cell = pl.col(str(at))
            hit = fold(cell).is_in([fold_text(str(value)) for value in listed])
            if numbers := [float(value) for value in listed if isinstance(value, int | float)]:
                hit |= pl.lit(values.as_numbers(replace(grid, notes=[]), at, source)).is_in(numbers)
            if dates := [value for value in listed if isinstance(value, date)]:
                hit |= pl.lit(values.as_dates(replace(grid, notes=[]), at, source)).is_in(dates)
            marked = grid.cells.select(hit.fill_null(False)).to_series()
            if marked.any():
                cells = counted(int(marked.sum()), "cell")
                grid.notes.append(f"{cells} of {grid.header[at]!r} taken as blank, as `missing` says.")
                grid = replace(
                    grid, cells=grid.cells.with_columns(pl.when(~marked).then(cell).alias(str(at)))
                )
    return grid
