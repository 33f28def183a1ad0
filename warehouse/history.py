"""What the warehouse remembers of fits: for reuse, as the last good fit, and as each figure's history.

No query here looks past the `as_of` that it is given, so a run for an earlier date learns nothing of later ones.
"""

from dataclasses import dataclass
from datetime import date

import polars as pl

from prefect_reliability.warehouse.sql import Connection, fetch, visible

FIT_HISTORY = pl.Schema(
    {
        "run_id": pl.String,
        "as_of": pl.Date,
        **dict.fromkeys(("model", "group", "settings_key", "fit_key", "status", "reason"), pl.String),
        "reused": pl.Boolean,
    }
)
METRIC_HISTORY = pl.Schema(
    {
        "run_id": pl.String,
        "as_of": pl.Date,
        **dict.fromkeys(("model", "group", "settings_key", "fit_key", "mode", "metric"), pl.String),
        **dict.fromkeys(("at", "estimate", "lower", "upper"), pl.Float64),
        "tracked": pl.Boolean,
    }
)
_RUNS_OF_FITS_KEPT = 3
_STORED_FITS = pl.Schema({"fit_key": pl.String, "as_of": pl.Date, "content": pl.Binary})

# A later `skipped` says that the data no longer supports a fit, so an older one must not come back.
_LATEST_OUTCOME = """
    SELECT * FROM fit_history
    WHERE status IN ('ok', 'warning', 'skipped') AND as_of <= $as_of
    QUALIFY row_number() OVER (PARTITION BY model, "group", settings_key ORDER BY as_of DESC, run_id DESC) = 1
"""


@dataclass(frozen=True)
class GoodFit:
    """`as_of` is the last date on which this fit was current."""

    fit_key: str
    as_of: date
    content: bytes


class History:
    """The fit tables, through a connection from `Warehouse.connect`."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def reusable(self, fit_keys: list[str], as_of: date) -> dict[str, bytes]:
        """The stored fits among `fit_keys`."""
        found = self._connection.execute(
            "SELECT fit_key, content FROM stored_fits "
            "WHERE as_of <= $as_of AND fit_key IN (SELECT unnest(string_split($keys, ' ')))",
            {"keys": " ".join(fit_keys), "as_of": as_of},
        )
        return dict(found.fetchall())

    def last_good(self, model: str, settings_key: str, as_of: date) -> dict[str | None, GoodFit]:
        """Each group's last good fit under these settings."""
        found = self._connection.execute(
            f"""
            SELECT "group", fit_key, last.as_of, content
            FROM ({_LATEST_OUTCOME}) AS last JOIN stored_fits USING (fit_key)
            WHERE model = $model AND settings_key = $settings_key AND status <> 'skipped'
            """,
            {"model": model, "settings_key": settings_key, "as_of": as_of},
        )
        return {group: GoodFit(*fit) for group, *fit in found.fetchall()}

    def record_fits(self, outcomes: pl.DataFrame, fresh: dict[str, bytes], as_of: date, today: date) -> None:
        """Add a run's `FIT_HISTORY` rows and its fresh fits. Keep only the recent fits, and each group's last."""
        rows = [(key, as_of, content) for key, content in fresh.items()]
        self._connection.execute(
            "DELETE FROM stored_fits WHERE fit_key IN (SELECT unnest(string_split($keys, ' ')))",
            {"keys": " ".join(fresh)},
        )
        self._append("stored_fits", pl.DataFrame(rows, schema=_STORED_FITS, orient="row"))
        self._append("fit_history", outcomes)
        # A run for a date in the future must not displace the fit that tonight's run may have to hold.
        self._connection.execute(
            f"""
            DELETE FROM stored_fits
            WHERE fit_key NOT IN (SELECT fit_key FROM ({_LATEST_OUTCOME.replace("$as_of", "$ever")}))
              AND fit_key NOT IN (SELECT fit_key FROM ({_LATEST_OUTCOME}))
              AND fit_key NOT IN (
                SELECT fit_key FROM fit_history
                WHERE fit_key IS NOT NULL
                  AND run_id IN (SELECT DISTINCT run_id FROM fit_history ORDER BY run_id DESC LIMIT $runs))
            """,
            {"ever": date.max, "as_of": today, "runs": _RUNS_OF_FITS_KEPT},
        )

    def record_metrics(self, metrics: pl.DataFrame) -> None:
        """Add a published run's `METRIC_HISTORY` rows."""
        self._append("metric_history", metrics)

    def key_metrics(self, as_of: date, dates: int) -> pl.DataFrame:
        """The tracked rows of the last `dates` dates, oldest first. A fit published twice on a date comes once."""
        found = fetch(
            self._connection,
            """
            SELECT * FROM metric_history
            WHERE tracked AND as_of IN (
                SELECT DISTINCT as_of FROM metric_history WHERE as_of <= $as_of ORDER BY as_of DESC LIMIT $dates)
            QUALIFY run_id = max(run_id) OVER (PARTITION BY as_of, fit_key)
            ORDER BY as_of, run_id, model, "group", mode, metric, "at"
            """,
            {"as_of": as_of, "dates": dates},
        )
        return found.cast(METRIC_HISTORY)

    def _append(self, table: str, rows: pl.DataFrame) -> None:
        if rows.is_empty():
            return
        with visible(self._connection, "new_rows", rows):
            self._connection.execute(f"INSERT INTO {table} BY NAME SELECT * FROM new_rows")
