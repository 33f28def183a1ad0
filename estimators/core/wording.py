"""Numbers and lists as they read in a sentence."""

from collections.abc import Sequence

import numpy as np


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


def figure(value: float) -> str:
    """Three significant digits, but every whole one: a limit of 1,095 days must not read as 1,100."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else rounded(value)
