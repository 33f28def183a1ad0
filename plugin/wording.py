"""Numbers, dates and lists as a person reads them, in messages and in the report."""

from collections.abc import Callable, Sequence
from datetime import date
from math import floor, isfinite, isnan, log10

import numpy as np

BLANK = "–"


def figure(value: float | None) -> str:
    """An estimate, to three significant digits; to four from a thousand up."""
    if value is None or isnan(value):
        return BLANK
    if not isfinite(value):
        return "∞" if value > 0 else "−∞"
    if value == 0:
        return "0"
    power = floor(log10(abs(value)))
    text = f"{round(value, 3 - power) if power > 3 else value:,.{max(0, 2 - power)}f}"
    return (text if -4 <= power < 12 else f"{value:.2e}").replace("-", "−")


def brief(value: float | None) -> str:
    """A count or a known amount: every whole digit, and no trailing zeros."""
    if value is not None and 100 <= abs(value) < 1e12:
        return f"{value:,.0f}".replace("-", "−")
    text = figure(value)
    return text.rstrip("0").rstrip(".") if "." in text and "e" not in text else text


def percent(share: float | None) -> str:
    if share is None or isnan(share):
        return BLANK
    text = f"{share:.0%}" if abs(share) >= 0.095 or share == 0 else f"{100 * share:.2g}%"
    return text.replace("-", "−")


def exact_percent(share: float) -> str:
    """A share that was given, such as an interval's level: 97.5% is not rounded."""
    return f"{100 * share:g}%"


def span(lower: float | None, upper: float | None, show: Callable[[float], str] = figure) -> str:
    if lower is None and upper is None:
        return BLANK
    return " to ".join(BLANK if end is None else show(end) for end in (lower, upper))


def day_name(day: date) -> str:
    return f"{day.day} {day:%b %Y}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[str | None], most: int = 8) -> str:
    """Quoted names, cut short where there are many."""
    shown = ", ".join(f"'{name}'" for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def rounded(value: float, digits: int = 3) -> str:
    """So many significant digits, with thousands marked, and no exponent unless the size is absurd."""
    if value and not 1e-12 < abs(value) < 1e15:
        return f"{value:.{digits}g}"
    text = np.format_float_positional(value, precision=digits, fractional=False, trim="-")
    return f"{int(text):,}" if text.isdigit() else text
