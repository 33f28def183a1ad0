"""Numbers as a person reads them."""

from math import floor, isfinite, isnan, log10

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
    return f"{share:.0%}" if abs(share) >= 0.095 or share == 0 else f"{100 * share:.2g}%".replace("-", "−")


def span(lower: float | None, upper: float | None) -> str:
    return BLANK if lower is None and upper is None else f"{figure(lower)} to {figure(upper)}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
