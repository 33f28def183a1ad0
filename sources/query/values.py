"""Values whose text depends on the database and not on the data: times with a zone, and ids with decimals."""

from collections.abc import Sequence
from typing import Any

import polars as pl

from prefect_reliability.schemas.config.sources import SourceConfig
from prefect_reliability.schemas.rows import RAW_SEPARATOR, header_key

# Other centuries hold only marks for "never", which must keep their date.
_ZONED = r"^(?:19|2[01])\d\d-\d\d-\d\d \d\d:\d\d:\d\d(?:\.\d+)?[-+]\d\d:\d\d$"
_WHOLE_DECIMAL = r"^(0|[1-9]\d*)\.0+$"


def normalised(cells: pl.DataFrame, header: Sequence[str], source: SourceConfig, zone: str) -> pl.DataFrame:
    """Text cells with each instant as a time in `zone`, and the id `1.00` as `1`."""
    ids = {header_key(name) for field in ("unit_id", "event_id") for name in source.headers(field) or [field]}
    for name, column in zip(header, cells.get_columns(), strict=True):
        cell = pl.col(column.name)
        if header_key(name) in ids:
            cells = cells.with_columns(cell.str.replace(_WHOLE_DECIMAL, "${1}"))
        elif column.str.contains(_ZONED).any():
            instant = pl.when(cell.str.contains(_ZONED)).then(cell)
            local = (
                instant.str.to_datetime("%Y-%m-%d %H:%M:%S%.f%:z", time_unit="us", strict=False)
                .dt.convert_time_zone(zone)
                .dt.to_string("%Y-%m-%d %H:%M:%S%.6f%:z")
                .str.replace(".000000", "", literal=True)
            )
            cells = cells.with_columns(pl.coalesce(local, cell))
    return cells


def normalised_raw(raw: pl.Series, header: Sequence[str], source: SourceConfig, zone: str) -> pl.Series:
    """`normalised`, for the text that the warehouse kept of each row."""
    split = raw.str.split(RAW_SEPARATOR)
    cells = pl.DataFrame({str(at): split.list.get(at, null_on_oob=True) for at in range(len(header))})
    joined = pl.concat_str(pl.all(), separator=RAW_SEPARATOR)
    whole = pl.when(split.list.len() == len(header)).then(joined).otherwise(raw)
    return normalised(cells, header, source, zone).select(whole.alias(raw.name)).to_series()


def allow_any_date(connection: Any) -> None:
    """psycopg fails a whole result over one date that Python lacks. Make `infinity` missing, and pass others as text."""
    if connection.dialect.driver != "psycopg":
        return
    import psycopg

    adapters = connection.connection.driver_connection.adapters

    def lenient(strict: Any) -> type:
        class Lenient(psycopg.adapt.Loader):
            def __init__(self, oid: int, context: Any = None) -> None:
                super().__init__(oid, context)
                self._load = strict(oid, context).load

            def load(self, data: Any) -> Any:
                try:
                    return self._load(data)
                except psycopg.DataError:
                    text = bytes(data).decode()
                    return None if text.endswith("infinity") else text

        return Lenient

    for name in ("date", "timestamp", "timestamptz"):
        oid = adapters.types[name].oid
        adapters.register_loader(oid, lenient(adapters.get_loader(oid, psycopg.pq.Format.TEXT)))
