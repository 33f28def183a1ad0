"""The tables that only the time-scale models fill."""

from prefect_reliability.schemas.tables.common import COUNT, KEY, NUMBER, TEXT, Columns

TABLES: dict[str, Columns] = {
    "age_curves": {**KEY, "path": COUNT, "probability": NUMBER, "scale": TEXT, "at": NUMBER},
}
