"""Each unit's next jobs, risk and history, packed for the page to search.

A large fleet does not fit. It is cut to the units that a reader is most likely to ask for, and the page says so.
"""

import json
import zlib
from base64 import b64encode
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from prefect_reliability.report.content import ReportContent
from prefect_reliability.schemas.model_input import GroupData
from prefect_reliability.wording import counted

MOST_UNITS, MOST_ROWS = 40_000, 200_000
FEWEST_EVENTS, MOST_EVENTS = 100, 2_000
"""A unit's history is cut to its latest events: as many as `MOST_ROWS` allows, between these two."""
_LONGEST_TEXT = 300
_ID = pl.col("unit_id")


@dataclass(frozen=True)
class UnitIndex:
    held: int
    total: int
    packed: str
    """JSON, deflated and in base 64: `ids`, and tables of columns whose `unit` is a place in `ids`."""

    @property
    def scope(self) -> str:
        if self.held == self.total:
            return f"The search covers every unit in the models: {self.total:,}."
        return (
            f"To keep this file small, the search covers {self.held:,} of the {counted(self.total, 'unit')}: those "
            "with the soonest jobs, the highest risk and the most failures. Every unit's jobs and risk are in "
            "schedule.csv and risk.csv."
        )


def unit_index(content: ReportContent, most_bytes: int) -> UnitIndex:
    groups = [data for record in content.records.values() for data in record.groups]
    if not groups:
        return UnitIndex(0, 0, "")
    # Groups that are made from a column of the events share their units.
    fleets = list(
        {(data.name, data.units.height, *data.units["unit_id"][:1]): data for data in groups}.values()
    )
    everyone = pl.concat([data.units["unit_id"] for data in fleets]).drop_nulls()
    ids, total = _by_interest(content, groups, everyone), everyone.n_unique()
    places = ids.to_frame().with_row_index("unit")

    def held(rows: pl.LazyFrame) -> pl.DataFrame:
        found = rows.join(places.lazy(), on="unit_id", maintain_order="left").drop("unit_id")
        return found.with_columns(pl.col(pl.String).str.slice(0, _LONGEST_TEXT)).collect()

    tables = {
        "service": held(_service(fleets)),
        "jobs": held(_jobs(content)),
        "risk": held(_risk(content)),
        "history": _latest(held(_history(groups)), len(ids)),
    }
    rows = sum(np.bincount(frame["unit"].to_numpy(), minlength=len(ids)) for frame in tables.values())
    count = int(np.searchsorted(np.cumsum(rows), MOST_ROWS, side="right"))
    while len(packed := _packed(ids[:count], tables, content.money_prefix)) > most_bytes and count:
        count = int(0.9 * count * most_bytes / len(packed))
    return UnitIndex(count, total, packed)


def _by_interest(content: ReportContent, groups: list[GroupData], everyone: pl.Series) -> pl.Series:
    """The first unit of each ranking, then the second of each, and so on. Any others come last."""
    counts = []
    for data in groups:
        events = np.bincount(data.events["unit"].drop_nulls().to_numpy(), minlength=data.units.height)
        failed = np.flatnonzero(events)
        counts.append(pl.DataFrame({"unit_id": data.units["unit_id"].gather(failed), "size": events[failed]}))
    tables = content.tables
    rankings = [
        tables["schedule"].select(_ID.filter(pl.col("status") == "unplaced"))["unit_id"],
        tables["schedule"]["unit_id"],
        _highest(tables["risk"], "expected_events"),
        _highest(pl.concat(counts), "size"),
    ]
    if "worst_units" in tables:
        rankings.append(tables["worst_units"]["unit_id"])
    ranked = pl.concat(one.head(MOST_UNITS).to_frame("unit_id").with_row_index() for one in rankings)
    first = ranked.sort("index", maintain_order=True)["unit_id"].drop_nulls().unique(maintain_order=True)
    if len(first) < MOST_UNITS:
        first = pl.concat([first, everyone.unique(maintain_order=True).head(MOST_UNITS)]).unique(
            maintain_order=True
        )
    return first.head(MOST_UNITS)


def _highest(rows: pl.DataFrame, size: str) -> pl.Series:
    sizes = rows[size].fill_null(0).to_numpy()
    least = np.partition(sizes, -MOST_UNITS)[-MOST_UNITS] if len(sizes) > MOST_UNITS else -np.inf
    kept = np.flatnonzero(sizes >= least)
    return rows["unit_id"].gather(kept[np.argsort(-sizes[kept], kind="stable")[:MOST_UNITS]])


def _service(fleets: list[GroupData]) -> pl.LazyFrame:
    def rows(data: GroupData) -> pl.DataFrame:
        retired = pl.repeat(None, data.units.height, dtype=pl.Date, eager=True)
        if data.retirements.height:
            past = data.retirements.filter(pl.col("retired_date") <= data.as_of)
            retired = retired.scatter(past["unit"], past["retired_date"])
        return data.units.select("unit_id", "quantity", "in_service_date", "^attr:.*$", retired_date=retired)

    return pl.concat(map(rows, fleets), how="diagonal_relaxed").lazy()


def _jobs(content: ReportContent) -> pl.LazyFrame:
    return (
        content.tables["schedule"]
        .lazy()
        .select(
            *("unit_id", "due_date", "status", "policy", "action", "component", "position", "depot"),
            *("planned_cost", "reason"),
        )
    )


def _risk(content: ReportContent) -> pl.LazyFrame:
    expected, quantity = pl.col("expected_events"), pl.col("quantity").fill_null(1)
    risk = content.tables["risk"].lazy()
    averages = risk.group_by("forecast", "group").agg(average=expected.sum() / quantity.sum())
    ends = content.tables["forecast_total"].lazy().group_by("forecast").agg(until=pl.col("period_end").max())
    return (
        risk.join(averages, on=["forecast", "group"], nulls_equal=True, maintain_order="left")
        .join(ends, on="forecast", how="left", maintain_order="left")
        .select(
            *("unit_id", "forecast", "group", "until"),
            pl.col("failure_probability", "expected_events").round_sig_figs(3),
            relative=(expected / quantity / pl.col("average")).round_sig_figs(2),
        )
    )


def _history(groups: list[GroupData]) -> pl.LazyFrame:
    def rows(data: GroupData) -> Iterator[pl.DataFrame]:
        shared = ("action", "component", "cost", "quantity", "record")
        age = (
            []
            if data.dated
            else [pl.col(f"age:{data.scales[0]}").alias("age"), pl.lit(data.scales[0]).alias("scale")]
        )
        yield data.events.select("unit_id", "date", *shared, "mode", "position", "^downtime_hours$", *age)
        if data.dated and data.renewals.height:
            units = data.units.select("unit_id", "in_service_date")[data.renewals["unit"]]
            days = pl.duration(days=pl.lit(data.renewals["origin:days"]).round().cast(pl.Int64, strict=False))
            yield units.select(
                "unit_id", *data.renewals.select(shared), date=pl.col("in_service_date") + days
            )

    return pl.concat((frame for data in groups for frame in rows(data)), how="diagonal_relaxed").lazy()


def _latest(history: pl.DataFrame, units: int) -> pl.DataFrame:
    """Newest first, once however many models read it, with the count of those cut off on the last that is kept."""
    order = [name for name in ("date", "age") if name in history.columns]
    once = history.filter(
        pl.col("record").is_null() | pl.struct("unit", "record", *order).is_first_distinct()
    )
    most = int(np.clip(MOST_ROWS // 2 // max(units, 1), FEWEST_EVENTS, MOST_EVENTS))
    ordered = once.drop("record").sort(
        "unit", *order, descending=[False, *[True] * len(order)], maintain_order=True
    )
    unit = ordered["unit"].to_numpy()
    sizes = np.bincount(unit)
    place = np.arange(len(unit)) - (np.cumsum(sizes) - sizes)[unit]
    earlier = pl.Series(np.where(place == most - 1, sizes[unit] - most, 0))
    return ordered.with_columns(earlier=earlier).filter(place < most)


def _packed(ids: pl.Series, tables: dict[str, pl.DataFrame], money_prefix: str) -> str:
    parts = [
        f'"currency":{json.dumps(money_prefix)}',
        ids.implode().to_frame("ids").write_ndjson().strip()[1:-1],
    ]
    for name, frame in tables.items():
        rows = frame.filter(pl.col("unit") < len(ids)).sort("unit", maintain_order=True)
        rows = rows.unique(maintain_order=True) if name == "service" else rows
        used = [column for column in rows if column.name == "unit" or column.count()]
        # Steps from one row's unit to the next compress to almost nothing.
        columns = pl.DataFrame(used).with_columns(
            pl.col("unit").cast(pl.Int64).diff().fill_null(pl.col("unit"))
        )
        parts.append(f'"{name}":{columns.select(pl.all().implode()).write_ndjson().strip()}')
    return b64encode(zlib.compress(f"{{{','.join(parts)}}}".encode(), 4)).decode()
