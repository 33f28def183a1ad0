"""The most that one input may hold. Past these it is refused before it can exhaust memory."""

from prefect_reliability.schemas.errors import InputError

MAX_BYTES = 2 * 2**30
MAX_ROWS = 50_000_000
MAX_COLUMNS = 2_000
MAX_CELLS = 250_000_000
MAX_SHEET_CELLS = 50_000_000
MAX_CELL_BYTES = 2**20
MAX_LINE_BYTES = 16 * 2**20


def check_size(name: str, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{name} holds more than {MAX_BYTES / 2**30:g} GiB once decompressed, which is the limit. "
            "Split it into several files."
        )


def check_shape(name: str, rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(
            f"{name} has {columns:,} columns, and the limit is {MAX_COLUMNS:,}. Export only those that you need."
        )
    if rows > MAX_ROWS or rows * columns > MAX_CELLS:
        raise InputError(
            f"{name} is past the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells. Split it into several files."
        )


def cell_too_long(name: str, row: int, column: str) -> InputError:
    return InputError(
        f"{name}, row {row}, column {column!r}: the cell is longer than the limit of {MAX_CELL_BYTES:,} bytes. "
        "Shorten it, or leave that column out of the export."
    )
