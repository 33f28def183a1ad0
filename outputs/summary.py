"""A run in a screenful, as plain text that the terminal and Prefect's artifacts each lay out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import polars as pl

from prefect_reliability.planning.policies.rule import is_blend
from prefect_reliability.schemas.tables.intake import loads_by_source
from prefect_reliability.wording import brief, counted, figure, span

SUMMARISED = (
    *("loads", "fits", "parameters", "metrics", "policies", "schedule"),
    *("forecast_total", "reserve_total", "alerts"),
)
_MOST_ROWS = 12
_WORST_FIRST = {"failed": 0, "held": 1, "warning": 2, "skipped": 3, "ok": 4}

Row = dict[str, Any]


@dataclass(frozen=True)
class SummaryTable:
    """A small table. `more` counts the rows left out, which the published table `source` has."""

    title: str
    header: tuple[str, ...]
    rows: list[tuple[str, ...]]
    more: int
    source: str


def summarise(manifest: dict[str, Any], tables: dict[str, pl.DataFrame]) -> list[SummaryTable]:
    """The sections that have something to say. `tables` holds those named in `SUMMARISED`."""
    fits = tables["fits"].sort(pl.col("status").replace_strict(_WORST_FIRST, default=0), maintain_order=True)
    totals = tables["forecast_total"].unique("forecast", keep="last", maintain_order=True)
    sections = [
        _section("Data", "loads", loads_by_source(tables["loads"]), _load_cells),
        _section("Fits", "fits", fits, _fit_cells),
        _section(
            "Main figures", "metrics", _key_figures(manifest, tables), _figure_cells, most=2 * _MOST_ROWS
        ),
        _section("Policies", "policies", tables["policies"], _policy_cells),
        _section("Schedule", "schedule", _jobs(tables["schedule"]), _job_cells),
        _section("Forecasts", "forecast_total", totals, _forecast_cells),
        _section("Warranty reserve", "reserve_total", tables["reserve_total"], _reserve_cells),
        _section("Alerts", "alerts", tables["alerts"], _alert_cells),
    ]
    return [section for section in sections if section.rows]


def _section(
    title: str,
    source: str,
    frame: pl.DataFrame,
    cells: Callable[[Row], dict[str, str]],
    most: int = _MOST_ROWS,
) -> SummaryTable:
    rows = [cells(row) for row in frame.head(most).iter_rows(named=True)]
    header = tuple(name for name in (rows[0] if rows else ()) if any(row[name] for row in rows))
    return SummaryTable(
        title, header, [tuple(row[name] for name in header) for row in rows], frame.height - len(rows), source
    )


def _name(row: Row, key: str = "model") -> str:
    return " · ".join(part for part in (row[key], row.get("group"), row.get("mode")) if part is not None)


def _load_cells(row: Row) -> dict[str, str]:
    counts = {name: f"{count:,}" if count else "" for name, count in row.items() if name != "source"}
    return {"source": row["source"], **counts}


def _fit_cells(row: Row) -> dict[str, str]:
    return {
        "model": _name(row),
        "status": row["status"] + (", reused" if row["reused"] else ""),
        "form": row.get("form") or "",
        "units": brief(row["units"]),
        "events": brief(row["events"]),
        "reason": row["reason"] or "",
    }


def _key_figures(manifest: dict[str, Any], tables: dict[str, pl.DataFrame]) -> pl.DataFrame:
    figures = pl.concat(
        [tables["parameters"].rename({"parameter": "metric"}), tables["metrics"]], how="diagonal"
    )
    metric, at = pl.col("metric"), pl.col("at")
    # A figure that is given at several ages is shown at the last.
    figures = figures.filter(at.eq_missing(at.max().over("model", "group", "mode", "metric")))
    # Under a richer form, its own shape and frailty take the place of the plain model's.
    plain = metric.str.strip_prefix("form_")
    figures = figures.filter(
        (metric != plain) | (metric == plain).all().over("model", "group", "mode", plain)
    )
    telling = plain.str.contains("^(weight:|exchange_rate:|frailty_variance$)")
    chosen = [
        figures.filter((pl.col("model") == model) & (plain.is_in(names) | telling))
        .sort("group", maintain_order=True)
        .with_row_index()
        for model, names in manifest.get("key_metrics", {}).items()
    ]
    if not chosen:
        return figures.clear()
    # Each model gets its share of the screen, however many groups the first one has.
    return pl.concat(chosen).sort(pl.col("index") >= 2 * _MOST_ROWS // len(chosen), maintain_order=True)


def _figure_cells(row: Row) -> dict[str, str]:
    return {
        "model": _name(row),
        "figure": row["metric"] + ("" if row["at"] is None else f" at {brief(row['at'])}"),
        "estimate": figure(row["estimate"]),
        "interval": span(row["lower"], row["upper"]),
    }


def _policy_cells(row: Row) -> dict[str, str]:
    pays = row["interval"] is not None
    return {
        "policy": _name(row, "policy"),
        "kind": (row["kind"] or "").replace("_", " "),
        "decision": _when(row["interval"], row["scale"] or "") if pays else row["reason"] or "",
        "cost rate": figure(row["cost_rate"]) if pays else "",
        "run to failure": figure(row["run_to_failure_cost_rate"]) if pays else "",
        "cost basis": (row["cost_basis"] or "") if pays else "",
    }


def _when(interval: float, scale: str) -> str:
    return (
        f"when {scale} reaches {figure(interval)}" if is_blend(scale) else f"every {figure(interval)} {scale}"
    )


def _jobs(schedule: pl.DataFrame) -> pl.DataFrame:
    status = pl.col("status")
    return schedule.group_by("policy", maintain_order=True).agg(
        jobs=pl.len(),
        overdue=(status == "overdue").sum(),
        due=(status == "due").sum(),
        unplaced=(status == "unplaced").sum(),
        unfunded=(status == "unfunded").sum(),
        first=pl.col("due_date").min(),
    )


def _job_cells(row: Row) -> dict[str, str]:
    counts = {
        name: f"{row[name]:,}" if row[name] else ""
        for name in ("jobs", "overdue", "due", "unplaced", "unfunded")
    }
    return {"policy": row["policy"], **counts, "first date": str(row["first"] or "")}


def _forecast_cells(row: Row) -> dict[str, str]:
    return {
        "forecast": _name(row, "forecast"),
        "by": str(row["period_end"]),
        "events": _ranged(row, "cumulative_events", "cumulative_"),
        "cost": _ranged(row, "cumulative_cost", "cumulative_cost_"),
        "groups left out": _left_out(row),
    }


def _reserve_cells(row: Row) -> dict[str, str]:
    return {
        "forecast": row["forecast"],
        "claims": _ranged(row, "events", ""),
        "cost": _ranged(row, "cost", "cost_"),
        "of which IBNR": figure(row["unreported_cost"]) if row["unreported_cost"] else "",
        "groups left out": _left_out(row),
    }


def _ranged(row: Row, field: str, bounds: str) -> str:
    """An amount with its interval, whose columns start with `bounds`."""
    if row[field] is None:
        return ""
    return f"{figure(row[field])} ({span(row[f'{bounds}lower'], row[f'{bounds}upper'])})"


def _left_out(row: Row) -> str:
    return f"{row['groups_left_out']:,}" if row["groups_left_out"] else ""


def _alert_cells(row: Row) -> dict[str, str]:
    return {"model": _name(row), "alert": row["alert"], "reason": row["reason"] or ""}


def rest_of(section: SummaryTable) -> str:
    """Where the rows left out can be found."""
    return f"{counted(section.more, 'more row')}: see {section.source}.csv and the report."
