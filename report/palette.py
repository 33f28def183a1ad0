"""Series colours, chosen to stay distinct for colour-blind readers."""

_COLOURS = ("#0b62a4", "#d55e00", "#00875f", "#a8508f", "#b07d00", "#3a9ad0", "#555555", "#7a4b2a")


def colour(series: int) -> str:
    return _COLOURS[series % len(_COLOURS)]
