"""Array types, and the checks that turn a caller's arguments into them."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from prefect_reliability.estimators.core.errors import InvalidDataError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def as_frame(table: Any, name: str, required: Sequence[str]) -> pl.DataFrame:
    """A polars frame from a polars or pandas frame or a dict of columns, checked for `required`."""
    if isinstance(table, pl.DataFrame):
        frame = table
    elif isinstance(table, dict):
        try:
            frame = pl.DataFrame(table, strict=False)
        except pl.exceptions.ShapeError as error:
            raise InvalidDataError(f"The columns of `{name}` differ in length.") from error
    elif type(table).__module__.startswith("pandas"):
        frame = pl.from_pandas(table)
    else:
        raise InvalidDataError(f"`{name}` must be a polars or pandas frame, not {type(table).__name__}.")
    if missing := [column for column in required if column not in frame.columns]:
        raise InvalidDataError(
            f"`{name}` lacks the column {', '.join(missing)}. It has: {', '.join(frame.columns) or 'none'}."
        )
    return frame


def as_floats(values: Any, name: str, *, blanks: bool = False) -> Floats:
    """A one-dimensional array of finite numbers, with NaN for a missing one if `blanks` are allowed."""
    try:
        array = np.atleast_1d(np.asarray(values))
        # Dates and durations would convert without complaint, to days since 1970 or to nanoseconds.
        temporal = array.dtype.kind in "mM"
        array = array if temporal else array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise InvalidDataError(f"`{name}` must hold numbers.") from error
    if temporal:
        raise InvalidDataError(
            f"`{name}` must hold numbers, such as a count of days, not dates or durations."
        )
    if array.ndim != 1:
        raise InvalidDataError(f"`{name}` must have one dimension, not {array.ndim}.")
    if blanks:
        refuse(np.isinf(array), f"`{name}` is infinite")
    else:
        refuse(~np.isfinite(array), f"`{name}` is missing or infinite")
    return array


def as_ages(values: Any) -> Floats:
    """The ages at which a caller wants a curve."""
    ages = as_floats(values, "ages")
    refuse(ages < 0, "`ages` is negative")
    return ages


def optional_column(frame: pl.DataFrame, name: str, default: float) -> Floats:
    """A column of numbers, with `default` where it is blank or absent."""
    if name not in frame.columns:
        return np.full(frame.height, default)
    values = as_floats(frame[name], name, blanks=True)
    return np.where(np.isnan(values), default, values)


def whole_numbers(values: Floats, name: str, least: int) -> Floats:
    """`values`, once they are known to be counts."""
    wrong = (values < least) | (values != np.floor(values)) | (values > 1e12)
    if wrong.any():
        raise InvalidDataError(f"`{name}` must hold whole numbers from {least} up, not {values[wrong][0]:g}.")
    return values


def comparable_ids(one: pl.Series, other: pl.Series) -> tuple[pl.Series, pl.Series]:
    """Two columns of ids in one type, so that they can be joined."""
    if one.dtype == other.dtype:
        return one, other
    common = pl.Float64 if one.dtype.is_numeric() and other.dtype.is_numeric() else pl.String
    return one.cast(common), other.cast(common)


def refuse(wrong: Bools | np.bool_, fault: str, remedy: str = "") -> None:
    """Raise `InvalidDataError` at the first position that is `wrong`."""
    if wrong.any():
        raise InvalidDataError(f"{fault} at position {int(np.argmax(wrong))}. {remedy}".strip())


def check_choice(name: str, value: str | None, allowed: Collection[str | None]) -> None:
    """Refuse an option that is not among those `allowed`."""
    if value not in allowed:
        raise InvalidDataError(f"`{name}` must be one of {', '.join(filter(None, allowed))}, not {value!r}.")
