"""The time of day in a timestamp, as people and programs write it."""

import polars as pl

from prefect_reliability.sources.text import spread

_REST = r"(?:[.,]\d+)? ?(?:(?<half>[ap])\.?m\b\.?)?(?: ?[a-z]{1,5})?(?: ?(?<zone>[-+]\d\d):?(?<part>\d\d)?$)?"
_CLOCKS = (
    rf"(?:[a-z]{{3}}\d\d:|\d{{4}}:|^|[^\d:])(?<h>\d\d?):(?<m>\d\d)(?::(?<s>\d\d))?{_REST}",
    rf"\d[-/. ]\d{{2,4}}[.,]?(?:[t_ ]| at )(?<h>\d\d?)\.(?<m>\d\d)(?:\.(?<s>\d\d))?{_REST}$",
    rf"^\d{{8}}t?(?<h>\d\d)(?<m>\d\d)(?<s>\d\d){_REST}$",
)
_SERIAL = r"^[1-7]\d{4}[.,](\d+)$"


def times_of_day(cells: pl.Series) -> pl.DataFrame:
    """Each cell's `hour` since midnight and its `offset` from UTC in hours, null where it states none."""
    # Millions of timestamps hold only so many times of day.
    cells = cells.str.replace(r"^\d{4}-\d\d-\d\d", "2000-01-01")
    distinct = cells.unique().drop_nulls()
    tidy = distinct.str.to_lowercase().str.replace_all(r"\s+", " ")
    fraction = ("0." + tidy.str.extract(_SERIAL)).cast(pl.Float64, strict=False)
    hour, offset = (fraction * 86_400).round() / 3600, fraction * float("nan")
    h, m, s, zone, part = (
        pl.col(name).cast(pl.Float64, strict=False) for name in ("h", "m", "s", "zone", "part")
    )
    whole = pl.when(pl.col("half").is_null()).then(h).otherwise(h % 12 + 12 * (pl.col("half") == "p"))
    sign = 1 - 2 * pl.col("zone").str.starts_with("-").cast(pl.Int8)
    for pattern in _CLOCKS:
        parts = tidy.str.extract_groups(pattern).struct.unnest()
        read = parts.select(
            hour=whole + m / 60 + s.fill_null(0) / 3600, offset=zone + sign * part.fill_null(0) / 60
        )
        hour, offset = hour.fill_null(read["hour"]), offset.fill_nan(None).fill_null(read["offset"])
    offset = offset.fill_null(
        pl.select(pl.when(tidy.str.contains(r"\d ?(z|utc|gmt)$")).then(0.0)).to_series()
    )
    return pl.DataFrame({"hour": spread(cells, distinct, hour), "offset": spread(cells, distinct, offset)})
