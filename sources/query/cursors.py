"""A cursor's value: which one to keep after a read, and where the next read starts."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from math import ceil
from typing import Any

from prefect_reliability.schemas.errors import InputError

_READERS: dict[str, Callable[[str], Any]] = {
    "datetime": datetime.fromisoformat,
    "date": date.fromisoformat,
    "int": int,
    "float": float,
    "Decimal": Decimal,
    "str": str,
    "bytes": bytes.fromhex,
}


def highest(name: str, values: Iterable[Any], clock: datetime) -> Any:
    """The highest value that is not ahead of the database's `clock`, or None.

    One mistyped year would otherwise hide every row until then. Rows ahead of the clock are read by every run.
    """
    known = {value for value in values if value is not None and value == value}
    # A typed column holds text only for a value that Python has no form of, and SQLite sorts text after numbers.
    known = {value for value in known if not isinstance(value, str)} or known
    if known and type(one := next(iter(known))).__name__ not in _READERS:
        raise _unfit(name, one)
    return next((value for value in sorted(known, reverse=True) if not _is_ahead(value, clock)), None)


def as_text(name: str, value: Any) -> str:
    """A value with its type, as the warehouse keeps it."""
    if isinstance(value, str) and re.match(r"\d\d?[-/. ]", value):
        raise _unfit(name, value)
    return f"{type(value).__name__}:{value.hex() if isinstance(value, bytes) else value}"


def from_text(text: str) -> Any:
    kind, _, value = text.partition(":")
    return _READERS[kind](value)


def stepped_back(name: str, value: Any, lookback: timedelta | float | None) -> Any:
    """`lookback` behind `value`, in the same type."""
    moment = _moment(value)
    if not lookback:
        return value
    if isinstance(lookback, timedelta) and moment:
        earlier = moment - min(lookback, moment.replace(tzinfo=None) - datetime(1, 1, 2))
        if isinstance(value, str):
            return earlier.isoformat(value[10]) if len(value) > 10 else earlier.date().isoformat()
        return earlier if isinstance(value, datetime) else earlier.date()
    if not isinstance(lookback, timedelta):
        if isinstance(value, float):
            return value - lookback
        if isinstance(value, int | Decimal):
            return value - ceil(lookback)
        if isinstance(value, bytes):
            return max(int.from_bytes(value) - ceil(lookback), 0).to_bytes(len(value))
    raise InputError(
        f"{name}: `lookback` does not suit the cursor's value {str(value)[:40]!r}. "
        'Give a time such as "2 hours" for a timestamp, and a number for a numeric cursor.'
    )


def _moment(value: Any) -> datetime | None:
    """A timestamp, a date, or either as ISO text, which is how SQLite keeps them."""
    if isinstance(value, date):
        return value if isinstance(value, datetime) else datetime.combine(value, time())
    if isinstance(value, str) and re.match(r"\d{4}-\d\d-\d\d", value):
        with suppress(ValueError):
            return datetime.fromisoformat(value)
    return None


def _is_ahead(value: Any, clock: datetime) -> bool:
    moment = _moment(value)
    if moment is None:
        return False
    if moment.tzinfo is None:
        return moment > clock.replace(tzinfo=None)
    return moment > (clock if clock.tzinfo else clock.replace(tzinfo=UTC))


def _unfit(name: str, value: Any) -> InputError:
    return InputError(
        f"{name}: {value!r} cannot serve as a cursor. Set `cursor` to a timestamp or a number that only grows."
    )
