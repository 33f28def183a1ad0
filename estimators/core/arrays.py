"""Array types, and the checks that turn a caller's columns into them."""

from collections.abc import Sequence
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
        frame = pl.DataFrame(table, strict=False)
    elif type(table).__module__.startswith("pandas"):
        frame = pl.from_pandas(table)
    else:
        raise InvalidDataError(f"`{name}` must be a polars or pandas frame, not {type(table).__name__}.")
    if missing := [column for column in required if column not in frame.columns]:
        raise InvalidDataError(
            f"`{name}` lacks the column {', '.join(missing)}. It has: {', '.join(frame.columns) or 'none'}."
        )
    return frame


def as_floats(values: Any, name: str) -> Floats:
    """A one-dimensional array of finite numbers."""
    try:
        array = np.atleast_1d(np.asarray(values, dtype=np.float64))
    except (TypeError, ValueError) as error:
        raise InvalidDataError(f"`{name}` must hold numbers.") from error
    if array.ndim != 1:
        raise InvalidDataError(f"`{name}` must have one dimension, not {array.ndim}.")
    finite = np.isfinite(array)
    if not finite.all():
        raise InvalidDataError(f"`{name}` is missing or infinite at position {int(np.argmin(finite))}.")
    return array
