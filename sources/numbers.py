"""Numbers as people write them. The decimal mark is settled for a whole column, never cell by cell."""

from collections.abc import Iterable

import polars as pl

from prefect_reliability.schemas.errors import InputError
from prefect_reliability.sources.grid import Grid
from prefect_reliability.sources.text import is_missing, spread

_UNIT = (
    r"(?:[A-Z]{0,2}\p{Sc}|USD|EUR|GBP|CAD|AUD|NZD|CHF|JPY|CNY|RMB|INR|SEK|NOK|DKK|PLN|CZK|HUF|BRL|MXN|ZAR|TRY|KRW|SGD"
    r"|HKD|kr\.?|zł|Kč|Ft|Fr\.|Rs\.?|(?i:km|mi|miles?|h|hrs?|hours?|days?|cycles?))"
)
_SAME_UNIT = {
    "usd": "$",
    "us$": "$",
    "eur": "€",
    "gbp": "£",
    "mi": "mile",
    "h": "hour",
    "hr": "hour",
    "hrs": "hour",
}
_FULL_WIDTH = {chr(ord(sign) + 0xFEE0): sign for sign in "0123456789.,-"}
_GROUPED = r"^[-+]?[1-9]\d{0,2}(?:[ '’]\d{3})+(?:[.,]\d*)?$"
_EITHER = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"
_SHAPES = {
    ".": r"^[-+]?(?:(?:\d+|[1-9]\d{0,2}(?:,\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3})(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?$",
    ",": r"^[-+]?(?:(?:\d+|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d*)?|,\d+)(?:[eE][-+]?\d+)?$",
}
_OTHER = {".": ",", ",": "."}
_NAMES = {".": "point", ",": "comma"}


class DecimalMarkError(InputError):
    """The file does not show whether a point or a comma marks decimals."""


def parse_numbers(grid: Grid, wanted: Iterable[int], decimal: str | None) -> dict[int, pl.Series]:
    """Each wanted column as Float64, null where a cell is no number.

    Raises `InputError` where `1.234` or `1,234` could be read two ways and nothing in the file says which.
    """
    parsed, written, marks = {}, {}, {}
    for position in dict.fromkeys(wanted):
        column = grid.column(position)
        plain = column.cast(pl.Float64, strict=False)
        typed = position in grid.typed
        if typed or (plain.null_count() == column.null_count() and _needs_no_choice(column, decimal)):
            parsed[position] = _finite(plain)
            if not typed and column.head(1000).str.contains(r"\.(\d\d?|\d{4,})$").any():
                marks[position] = "."
        else:
            written[position] = _bare(grid, position)
            if mark := _proven_mark(written[position]["bare"]):
                marks[position] = mark
    for position, values in written.items():
        mark = decimal or marks.get(position) or _likely_mark(grid, position, values, set(marks.values()))
        bare = pl.col("bare")
        if not decimal and _proves(values["bare"], _OTHER[mark]):
            _refuse_ambiguous(grid, position, values)
        digits = bare.str.replace_all(_OTHER[mark], "", literal=True).str.replace(",", ".", literal=True)
        numbers = values.select(
            pl.when(bare.str.contains(_SHAPES[mark])).then(digits.cast(pl.Float64, strict=False))
        )
        parsed[position] = spread(grid.column(position), values["cell"], _finite(numbers.to_series()))
        if values["bare"].str.contains("[.,]").any():
            grid.notes.append(f"Column {grid.header[position]!r} is read with a decimal {_NAMES[mark]}.")
    return parsed


def with_decimal_point(column: pl.Series) -> pl.Series:
    """An unmapped column that plainly holds decimal commas, rewritten so that it can serve as a covariate."""
    shape = r"^-?\d+(,\d+)?$"
    if (
        column.head(50).str.contains(shape).all()
        and column.str.contains(shape).all()
        and _proves(column, ",")
    ):
        return column.str.replace(",", ".", literal=True)
    return column


def _finite(numbers: pl.Series) -> pl.Series:
    return numbers if numbers.is_finite().all() else numbers.set(~numbers.is_finite().fill_null(True), None)


def _needs_no_choice(column: pl.Series, decimal: str | None) -> bool:
    """Whether cells that all cast to floats can be taken at face value."""
    if decimal == "." or (decimal is None and _proves(column.head(1000), ".")):
        return True
    return not column.str.contains(".", literal=True).any()


def _bare(grid: Grid, position: int) -> pl.DataFrame:
    """Each distinct cell without its currency, unit and spaces, and with its minus in front."""
    cell = pl.col("cell")
    values = grid.column(position).unique().alias("cell").to_frame().filter(~is_missing(cell)).sort("cell")
    text = (
        cell.str.replace_many(_FULL_WIDTH)
        .str.replace_all(r"\s+", " ")
        .str.replace("[−–]", "-")
        .str.replace(r'^="(.*)"$', "${1}")
    )
    parts = text.str.extract_groups(
        rf"^(?<open>[-+(]?) ?(?<before>{_UNIT})? ?(?<sign>[-(]?) ?(?<digits>[\d.,](?:[\d.,'’ ]*[\d.,])?(?:[eE][-+]?\d+)?)"
        rf"(?<close>[-)]?) ?(?<after>{_UNIT})?(?<last>[-)]?)$"
    )
    signs = pl.concat_str("open", "sign", "close", "last")
    digits = pl.col("digits")
    joined = (
        pl.when(digits.str.contains(_GROUPED)).then(digits.str.replace_all("[ '’]", "")).otherwise(digits)
    )
    values = values.select(cell, parts.struct.unnest()).select(
        cell,
        bare=pl.concat_str(
            signs.replace_strict({"": "", "+": "", "-": "-", "()": "-"}, default=None), joined
        ),
        unit=pl.coalesce("before", "after"),
    )
    units = values.drop_nulls().unique("unit", keep="first", maintain_order=True)
    kinds = {_SAME_UNIT.get(unit.lower(), unit.lower()).rstrip("s."): cell for cell, _, unit in units.rows()}
    if len(kinds) > 1:
        one, other = list(kinds.values())[:2]
        raise InputError(
            f"{grid.place(position, other)}: {other!r} and {one!r} are in different units or currencies. "
            "Convert the column to one."
        )
    return values


def _proves(values: pl.Series, mark: str) -> int:
    """How many values make sense only with this decimal mark."""
    return int((values.str.contains(_SHAPES[mark]) & ~values.str.contains(_SHAPES[_OTHER[mark]])).sum())


def _proven_mark(values: pl.Series) -> str | None:
    points, commas = _proves(values, "."), _proves(values, ",")
    return None if not points and not commas else "." if points >= commas else ","


def _likely_mark(grid: Grid, position: int, values: pl.DataFrame, elsewhere: set[str]) -> str:
    """The mark for a column in which every value, such as 12.345, could be read either way."""
    bare = values["bare"]
    doubtful = bare.filter(bare.str.contains(_EITHER))
    if doubtful.is_empty():
        return "."
    if len(elsewhere) == 1:
        return elsewhere.pop()
    points, commas = doubtful.str.contains(".", literal=True), doubtful.str.contains(",", literal=True)
    # A writer of decimals either pads them all to one length or pads none: 12.340 beside 987 is thousands.
    whole = bare.str.contains(r"^-?[1-9]\d{0,2}$").any()
    if points.all() and grid.separator != ";" and not (whole and doubtful.str.ends_with("0").any()):
        return "."
    if commas.all() and grid.separator == "," and whole:
        return "."
    _refuse_ambiguous(grid, position, values)
    return "."


def _refuse_ambiguous(grid: Grid, position: int, values: pl.DataFrame) -> None:
    doubtful = values.filter(pl.col("bare").str.contains(_EITHER))
    if doubtful.height:
        cell, bare = doubtful.row(0)[:2]
        raise DecimalMarkError(
            f"{grid.place(position, cell)}: {cell!r} could be {bare.replace(',', '.')} or "
            f"{bare.replace(',', '').replace('.', '')}. "
            'Set `decimal` to "." or ",", whichever marks decimals in this file.'
        )
