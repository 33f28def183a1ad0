"""A grid of text to canonical rows: find each field's column, and parse it."""

import polars as pl

from prefect_reliability.schemas.config.sources import SourceConfig
from prefect_reliability.schemas.errors import InputError
from prefect_reliability.schemas.rows import (
    ACTIONS,
    FIELDS,
    Delivery,
    faults,
    fold,
    fold_text,
    quoted,
    with_problems,
)
from prefect_reliability.sources import text
from prefect_reliability.sources.dates import NO_DATE, parse_dates
from prefect_reliability.sources.grid import Grid, count
from prefect_reliability.sources.numbers import parse_numbers, with_decimal_point

_IDS = ("event_id", "unit_id")


def to_delivery(grid: Grid, source: SourceConfig) -> Delivery:
    """Raises `InputError` for a missing column, or one that can be read two ways."""
    places = _find_columns(grid, source)
    types = {**FIELDS[source.kind], **{name: pl.Float64() for name in places if ":" in name}}
    types |= {"after_date": pl.Date()} if "after_date" in places else {}
    values = _parse(grid, source, places, types)
    others = {header: at for at, header in enumerate(grid.header) if at not in places.values()}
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
    rows = _with_defaults(rows, source, places, grid.notes)
    heeded = rows["action"] != "ignore" if "action" in types else None
    rows = with_problems(
        rows,
        [found for name, at in places.items() for found in _unread(grid, at, name, values[name], heeded)],
    )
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
    fields = frozenset(places) & {*FIELDS[source.kind], "after_date"}
    return Delivery(grid.name, grid.header, fields, rows, tuple(grid.notes), columns)


def _find_columns(grid: Grid, source: SourceConfig) -> dict[str, int]:
    places = {
        name: grid.require(header, f"columns.{name}") for name, header in source.columns.items() if header
    }
    for prefix, key, meters in (
        ("meter", "meters", source.meters),
        ("entry", "entry_meters", source.entry_meters),
        ("after", "after_meters", source.after_meters),
    ):
        places |= {
            f"{prefix}:{name}": grid.require(header, f"{key}.{name}") for name, header in meters.items()
        }
    taken = set(places.values())
    for name in FIELDS[source.kind]:
        if name not in source.columns and (at := grid.find(name)) is not None and at not in taken:
            places[name] = at
    is_events = "action" in FIELDS[source.kind]
    if is_events and "date" not in places and not source.meters:
        raise InputError(
            f"{grid.name} has no column 'date', and its source has no meters. {grid.listing()} "
            'Say when each event happened, with `columns = { date = "..." }` or `meters = { miles = "..." }`.'
        )
    needed = {"unit_id": not is_events or "date" in places or source.gaps, "action": source.actions}
    for name, is_needed in needed.items():
        if is_needed and name not in places:
            places[name] = grid.require(name, f"columns.{name}")
    return places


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
            values[name] = (text.identifiers if name in _IDS else text.labels)(grid.column(at))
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
                f"{count(int(blank.sum()), 'row')} with a blank action taken as {source.default_action}."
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


def _unread(
    grid: Grid, position: int, name: str, values: pl.Series, heeded: pl.Series | None
) -> list[pl.DataFrame]:
    """The cells that hold something, but not what their field needs."""
    cell, column = pl.col(str(position)), grid.column(position)
    if name in _IDS:
        wrong, what = (
            column.str.contains(text.ROUNDED_ID),
            "is an id that a spreadsheet has rounded. Export the column as text.",
        )
    elif values.dtype == pl.String or values.null_count() == column.null_count():
        return []
    else:
        blank = text.is_missing(cell)
        what = "is not a number. Correct it, or set `decimal`."
        if values.dtype == pl.Date:
            blank |= cell.str.contains(NO_DATE)
            what = "is not a date. Correct it, or set `date_format`."
        wrong = values.is_null() & ~grid.cells.select(blank).to_series()
        if heeded is not None:
            wrong &= heeded
    reason = pl.concat_str(pl.lit(grid.header[position]), quoted(cell), pl.lit(what), separator=" ")
    return [faults(grid.cells, wrong, reason)]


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
