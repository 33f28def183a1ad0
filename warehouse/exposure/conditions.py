"""What a value of `where` asks for: itself, a pattern such as `*hose*`, or a range such as `2019..2021`."""

import operator
import re
from collections.abc import Callable
from contextlib import suppress
from datetime import date

import polars as pl

from prefect_reliability.schemas.rows import NO_VALUE, fold

_ONE_SIDED = re.compile(r"\s*([<>]=?)\s*(\S+)\s*")
_TWO_SIDED = re.compile(r"\s*(\S*?)\s*\.\.\s*(\S*)\s*")
_TESTS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
Bounds = list[tuple[Callable[..., pl.Series], float | date]]


def selected(labels: pl.Series, value: str) -> tuple[pl.Series, pl.Series]:
    """The `labels` that `value` selects, and those that its range cannot be held against.

    A value that some row has stands for itself, whatever signs it holds. An empty one stands for a blank.
    """
    none = labels.clear()
    # A spreadsheet may write the 2019 of a config as 2019.0.
    label, wanted = (
        fold(text.fill_null("").str.normalize("NFC")).str.strip_suffix(".0")
        for text in (pl.lit(labels), pl.lit(value))
    )
    if (exact := pl.select(label == wanted).to_series()).any():
        return labels.filter(exact), none
    labels = labels.drop_nulls()
    if bounds := _bounds(value):
        dated = isinstance(bounds[0][1], date)
        read = (
            labels.str.extract(r"^(\d{4}-\d\d-\d\d)").str.to_date("%F", strict=False)
            if dated
            else labels.cast(pl.Float64, strict=False).fill_nan(None)
        )
        inside = read.is_not_null()
        for test, bound in bounds:
            inside &= test(read, bound)
        return labels.filter(inside), labels.filter(
            read.is_null() & ~labels.str.to_lowercase().is_in(NO_VALUE)
        )
    if "*" in value or "?" in value:
        parts = {"*": ".*", "?": ".", " ": r"\s+"}
        pattern = "".join(parts.get(sign) or pl.escape_regex(sign) for sign in " ".join(value.split()))
        return labels.filter(labels.str.contains(f"(?is)^{pattern}$")), none
    return none, none


def _bounds(value: str) -> Bounds:
    """The comparisons of a range. There are none if `value` is no range."""
    if found := _ONE_SIDED.fullmatch(value):
        sides = [(found[1], found[2])]
    elif found := _TWO_SIDED.fullmatch(value):
        sides = [(sign, bound) for sign, bound in ((">=", found[1]), ("<=", found[2])) if bound]
    else:
        return []
    for read in (float, date.fromisoformat):
        with suppress(ValueError):
            return [(_TESTS[sign], read(bound)) for sign, bound in sides]
    return []
