"""A grid of text to canonical rows: find each field's column, and parse it."""

import polars as pl

from prefect_reliability.schemas.config.sources import SourceConfig
from prefect_reliability.schemas.rows import (
    ACTIONS,
    DOWNTIME_FIELDS,
    FIELDS,
    WARNING,
    Delivery,
    faults,
    fold,
    fold_text,
    header_key,
    with_problems,
)
from prefect_reliability.schemas.suites.own import compared_by_value
from prefect_reliability.sources import text
from prefect_reliability.sources.columns import IDS, NOT_A_NUMBER, cell_faults, find_columns
from prefect_reliability.sources.dates import NO_DATE, TIME_OF_DAY, parse_dates
from prefect_reliability.sources.downtime import with_outages
from prefect_reliability.sources.grid import ORIGIN, Grid
from prefect_reliability.sources.lines import merge_lines, unmerged_lines
from prefect_reliability.sources.numbers import parse_numbers, with_decimal_point
from prefect_reliability.sources.spells import join_spells
from prefect_reliability.sources.values import as_values
from prefect_reliability.wording import counted


def to_delivery(grid: Grid, source: SourceConfig) -> Delivery:
    """Raises `InputError` for a missing column, or one that can be read two ways."""
    written = grid.header
    grid, places = find_columns(grid, source)
    known = source.field_names()
    types = {**FIELDS[source.kind], **{name: known.get(name, pl.Float64()) for name in places}}
    values = _parse(grid, source, places, types)
    # A downtime column that the config does not name stays a column of the user's own too, for `where` and the like.
    unasked = places.keys() & DOWNTIME_FIELDS & set(source.fields_by_name())
    asked = {name: at for name, at in places.items() if name not in unasked}
    others = {
        header: at
        for at, header in enumerate(grid.header)
        if at not in asked.values() and header not in ORIGIN
    }
    rows = grid.cells.select(
        "row",
        *(
            values[name].alias(name) if name in values else pl.lit(None, dtype).alias(name)
            for name, dtype in types.items()
        ),
        *(
            with_decimal_point(text.attributes(grid.column(at))).alias(f"attr:{header}")
            for header, at in others.items()
        ),
        "raw",
        "problem",
    )
    rows = _with_unparsed(_with_defaults(rows, source, places, grid.notes), grid, asked, values)
    rows = with_outages(rows, grid, places, unasked)
    for meter in source.gaps:
        rows = _accumulate(rows, f"meter:{meter}")
        grid.notes.append(f"{meter} is the running sum of each unit's gaps, in the order of the rows.")
    columns = {name: grid.header[at] for name, at in places.items()}
    grid.notes.append(
        "Columns: "
        + ", ".join(f"{name.replace(':', ' ')} from {header!r}" for name, header in columns.items())
        + "."
    )
    if "unit_id" not in places:
        grid.notes.append("There is no unit_id column, so each row is a unit of its own.")
    if source.lines:
        rows = merge_lines(rows, grid.notes)
    elif source.kind == "units" and {"in_service_date", "retired_date"} <= places.keys():
        rows = join_spells(rows, grid.notes)
    elif source.lines is None and "action" in types and (warning := unmerged_lines(rows, columns)):
        grid.notes.append(WARNING + warning)
    return Delivery(
        grid.name,
        written,
        frozenset(places) & frozenset(known),
        rows,
        tuple(dict.fromkeys(grid.notes)),
        columns,
        values=_compared(
            grid, source, rows, places | {f"attr:{header}": at for header, at in others.items()}
        ),
        skipped_sheets=grid.skipped_sheets,
    )


def _compared(
    grid: Grid, source: SourceConfig, rows: pl.DataFrame, places: dict[str, int]
) -> dict[str, pl.Series]:
    """The columns of text that the source's own expectations compare by value, read as the file writes values."""
    wanted = {header_key(name) for own in source.expectations for name in compared_by_value(own)}
    return {
        name: as_values(
            grid.with_column(grid.header[at], rows[name], typed=at in grid.typed, at=at), at, source
        )
        for name, at in places.items()
        if rows.schema[name] == pl.String and wanted & {header_key(name), header_key(grid.header[at])}
    }


def _parse(
    grid: Grid, source: SourceConfig, places: dict[str, int], types: dict[str, pl.DataType]
) -> dict[str, pl.Series]:
    future = [places["retired_date"]] if "retired_date" in places else []
    dates = parse_dates(
        grid, [at for name, at in places.items() if types[name] == pl.Date], source.date_format, future
    )
    numbers = parse_numbers(
        grid, [at for name, at in places.items() if types[name] == pl.Float64], source.decimal
    )
    values = {}
    for name, at in places.items():
        if types[name] != pl.String:
            values[name] = (dates if types[name] == pl.Date else numbers)[at]
        elif name == "action":
            values[name] = text.by_value(grid.column(at), lambda words: _actions(words, source))
        else:
            values[name] = (text.identifiers if name in IDS else text.labels)(grid.column(at))
    return values


def _actions(words: pl.Series, source: SourceConfig) -> pl.Series:
    """Each of the file's words as an action. An unknown word stays, for the gate to refuse."""
    meaning = {action: action for action in ACTIONS}
    meaning |= {fold_text(word): action for action, listed in source.actions.items() for word in listed}
    word = pl.first()
    blank = pl.when(text.is_missing(word)).then(pl.lit(meaning.get(""), pl.String))
    folded = fold(word.str.normalize("NFC"))
    readings = [
        key.replace_strict(meaning, default=None)
        for key in (folded, folded.str.replace(r"^(\d+)[.,]0+$", "${1}"))
    ]
    return (
        words.to_frame()
        .select(pl.coalesce(*readings, blank, pl.lit(meaning["*"]) if "*" in meaning else word))
        .to_series()
    )


def _with_defaults(
    rows: pl.DataFrame, source: SourceConfig, places: dict[str, int], notes: list[str]
) -> pl.DataFrame:
    action, quantity = pl.col("action"), pl.col("quantity")
    if "quantity" in rows.columns:
        rows = rows.with_columns(quantity=quantity.fill_null(1.0) if "quantity" in places else pl.lit(1.0))
    if "action" not in rows.columns:
        return rows
    meant = next((name for name, words in source.actions.items() if "" in words), None)
    if "action" not in places:
        rows = rows.with_columns(action=pl.lit(source.default_action))
    elif rows["action"].has_nulls():
        blank = rows.select(action.is_null() & pl.col("problem").is_null()).to_series()
        # Where the column tells survivors from failures, or has lost all its words, a blank is no safe default.
        if not meant and ("end" in source.actions or (source.actions and not rows["action"].count())):
            reason = pl.lit('The action is blank. Fill it in, or list "" under the source\'s `actions`.')
            rows = with_problems(rows, [faults(rows, blank, reason)])
        elif not meant and blank.any():
            notes.append(
                f"{counted(int(blank.sum()), 'row')} with a blank action taken as {source.default_action}."
            )
        rows = rows.with_columns(action.fill_null(meant or source.default_action))
    if "quantity" in places and (rows["quantity"] == 0).any():
        # A log that counts replacements writes 0 on the row that ends a unit's observation.
        closes = (action == "end") & pl.lit("unit_id" in places)
        nothing = (quantity == 0) & ~closes & action.is_in(ACTIONS)
        rows = rows.with_columns(
            action=pl.when(nothing).then(pl.lit("ignore")).otherwise(action),
            quantity=pl.when(quantity == 0).then(1.0).otherwise(quantity),
        )
    if "mode" in places and "action" in places and (rows["action"] == "end").any():
        rows = rows.with_columns(mode=pl.when(action != "end").then("mode"))
    return rows


def _with_unparsed(
    rows: pl.DataFrame, grid: Grid, places: dict[str, int], values: dict[str, pl.Series]
) -> pl.DataFrame:
    """Give a problem to each row with a cell that holds something, but not what its field needs."""
    heeded = rows["action"] != "ignore" if "action" in rows.columns else True
    found = []
    for name, at in places.items():
        cell, column, parsed = pl.col(str(at)), grid.column(at), values[name]
        if parsed.dtype == pl.String:
            wrong = column.str.contains(text.SHEET_ERROR + (f"|{text.ROUNDED_ID}" if name in IDS else ""))
            if not wrong.any():
                continue
            # An error is no id, and no word that `actions` could give a meaning to.
            error = cell.str.contains(text.SHEET_ERROR)
            kept = pl.when(error).then(cell if name == "action" else None).otherwise(pl.lit(rows[name]))
            rows = rows.with_columns(grid.cells.select(kept.alias(name)))
            found.append(cell_faults(grid, at, wrong, text.ROUNDED))
        elif parsed.null_count() > column.null_count():
            blank, what = text.is_missing(cell), NOT_A_NUMBER
            if parsed.dtype == pl.Date:
                blank |= cell.str.contains(NO_DATE)
                what = "is not a date. Correct it, or set `date_format`."
            wrong = parsed.is_null() & ~grid.cells.select(blank).to_series() & heeded
            timed = wrong & column.str.contains(TIME_OF_DAY)
            found.append(cell_faults(grid, at, wrong & ~timed, what))
            found.append(cell_faults(grid, at, timed, "is a time of day with no date. Map another column."))
    return with_problems(rows, found)


def _accumulate(rows: pl.DataFrame, meter: str) -> pl.DataFrame:
    """Gaps to ages. After a gap that cannot be read, a unit's later ages are unknown."""
    gap, unit = pl.col(meter), pl.col("unit_id")
    # A row that names no unit most likely belongs to the unit above it or the one below.
    blank = gap.is_null() & (pl.col("action") != "ignore")
    broken = pl.col("problem").is_not_null() | unit.is_null() | (gap < 0) | blank
    bad = rows.with_columns(above=unit.forward_fill(), below=unit.backward_fill()).filter(broken)
    first = (
        pl.concat([bad.select(unit_id=side, since="row") for side in ("above", "below")])
        .group_by("unit_id")
        .min()
    )
    rows = rows.join(first, on="unit_id", how="left", maintain_order="left")
    reason = pl.format(
        "The gap on row {} cannot be used, so this unit's later ages are unknown. Correct that row.", "since"
    )
    rows = with_problems(rows, [faults(rows, pl.col("row") > pl.col("since"), reason)])
    age = gap.cum_sum().over("unit_id", order_by=["date", "row"]).round_sig_figs(14)
    return rows.with_columns(pl.when(gap < 0).then(gap).otherwise(age).alias(meter)).drop("since")
