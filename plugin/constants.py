"""Numbers that every layer uses."""

YEAR_DAYS = 365.25
MONTH_DAYS = YEAR_DAYS / 12
GOLDEN_STEP = 0.6180339887
"""The fractional parts of its multiples spread any number of things evenly over (0, 1), with no randomness."""
