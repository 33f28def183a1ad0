"""The forecasts from past origins that a track record scores."""

import polars as pl

from prefect_reliability.warehouse.sql import Connection, fetch, visible

_AMOUNTS = ("events", "lower", "upper", "recent", "naive", "cost", "cost_lower", "cost_upper", "naive_cost")
PAST_FORECASTS = pl.Schema(
    {
        "model": pl.String(),
        "forecast_key": pl.String(),
        "origin": pl.Date(),
        "record": pl.List(pl.Float64),
        "period_end": pl.Date(),
        **dict.fromkeys(_AMOUNTS, pl.Float64()),
    }
)
_WANTED = "forecast_key IN (SELECT unnest(string_split($keys, ' ')))"


class PastForecasts:
    """The table `past_forecasts`, through a connection from `Warehouse.connect`."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def of(self, model: str, keys: list[str]) -> pl.DataFrame:
        query = f"SELECT * FROM past_forecasts WHERE model = $model AND {_WANTED} ORDER BY origin, period_end"
        return fetch(self._connection, query, {"model": model, "keys": " ".join(keys)}).cast(PAST_FORECASTS)

    def replace(self, model: str, keys: list[str], rows: pl.DataFrame) -> None:
        """Stores `rows` in the place of the model's at their origins, and drops those of keys no longer in use."""
        with visible(self._connection, "new_rows", rows):
            self._connection.execute(
                "DELETE FROM past_forecasts "
                f"WHERE model = $model AND (NOT {_WANTED} OR origin IN (SELECT origin FROM new_rows))",
                {"model": model, "keys": " ".join(keys)},
            )
            self._connection.execute("INSERT INTO past_forecasts BY NAME SELECT * FROM new_rows")
