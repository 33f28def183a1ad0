"""Numbers and lists as they read in a sentence."""

from collections.abc import Sequence

import numpy as np


def listed(names: Sequence[str | None], most: int = 8) -> str:
    """Quoted names, cut short where there are many."""
    shown = ", ".join(f"'{name}'" for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def figure(value: float) -> str:
    """Three significant digits, with no exponent."""
    if abs(value) >= 1000:
        return f"{value:,.0f}"
    return np.format_float_positional(value, precision=3, fractional=False, trim="-")
