"""Round values along an axis, and their labels."""

from collections.abc import Sequence
from datetime import date
from math import ceil, floor, log10

from prefect_reliability.wording import brief

Ticks = Sequence[tuple[float, str]]


def linear_ticks(low: float, high: float) -> Ticks:
    unit = 10.0 ** floor(log10((high - low) / 6))
    stride = next(step * unit for step in (1, 2, 5, 10) if (high - low) / (step * unit) <= 6.01)
    values = [stride * index for index in range(ceil(low / stride), floor(high / stride) + 1)]
    return [(value, _tick_label(value, max(abs(low), abs(high)))) for value in values]


def log_ticks(low: float, high: float) -> Ticks:
    """The ends are logarithms to base 10."""
    if high - low <= 0.8:
        return linear_ticks(10**low, 10**high)
    steps = (1, 2, 5) if high - low < 2.2 else (1,)
    powers = range(floor(low), ceil(high) + 1, ceil((high - low) / 6))
    values = [step * 10.0**power for power in powers if abs(power) < 300 for step in steps]
    return [(value, _tick_label(value, value)) for value in values if low <= log10(value) <= high]


def date_ticks(first: date, last: date) -> Ticks:
    """For an axis of day numbers: the starts of years or months, or over a few weeks, days."""
    if (days := (last - first).days) < 100:
        ordinals = range(first.toordinal(), last.toordinal() + 1, 1 if days < 7 else 7 * ceil(days / 35))
        return [(day, f"{(one := date.fromordinal(day)).day} {one:%b}") for day in ordinals]
    start, end = (12 * day.year + day.month - 1 for day in (first, last))
    stride = next((step for step in (1, 2, 3, 6, 12, 24, 60, 120, 240) if end - start <= 5 * step), 1200)
    starts = [date(month // 12, month % 12 + 1, 1) for month in range(start, end + 1) if month % stride == 0]
    return [(day.toordinal(), f"{day:%Y}" if stride >= 12 else f"{day:%b %Y}") for day in starts]


def _tick_label(value: float, magnitude: float) -> str:
    for size, suffix in ((1e9, "bn"), (1e6, "M"), (1e3, "k")):
        if value and max(size, 1e4) <= magnitude < size * 1e3:
            return f"{value / size:g}{suffix}"
    return brief(value) if float(f"{value:.3g}") == float(f"{value:.9g}") else f"{value:,.6g}"
