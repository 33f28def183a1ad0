"""The figures that show a wrong config at a glance: what each source holds, and what each model would count."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from typing import Any

import polars as pl

from prefect_reliability.constants import YEAR_DAYS
from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.config.expressions import parse_expression
from prefect_reliability.schemas.model_input import GroupData
from prefect_reliability.schemas.rows import header_key
from prefect_reliability.sources.starter.misreads import misread_warnings
from prefect_reliability.sources.starter.profile import ColumnProfile
from prefect_reliability.warehouse.columns import Columns
from prefect_reliability.warehouse.sql import CURRENT, SOUND, Connection, among, fetch
from prefect_reliability.wording import counted, percent

_SAMPLE = 20_000


@dataclass(frozen=True)
class SourceOverview:
    actions: dict[str, int]
    """The sound rows with each action. Empty for units and readings."""
    dates: tuple[date, date] | None
    """The first and last event, reading, or entry into service."""
    unused: dict[str, str]
    """The columns that nothing in the config reads, each with a sample of its values."""
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class GroupOverview:
    group: str | None
    units: int
    """Those under observation."""
    failures: int
    failed_share: float | None
    rate: float | None
    """Failures for each unit and year; without a scale of days, for each 1,000 of the model's scale."""
    rate_unit: str
    dates: tuple[date, date] | None
    warnings: tuple[str, ...]


def source_overview(db: Connection, config: Config, name: str) -> SourceOverview:
    source, columns = config.sources[name], Columns.read(db)
    rows = f"FROM records WHERE {among([name])} AND {CURRENT} AND {SOUND}"
    day = "in_service_date" if source.kind == "units" else "date"
    totals = fetch(
        db,
        f"""SELECT action, count(*) AS "rows", min({day}) AS first, max({day}) AS last
            {rows} GROUP BY action ORDER BY "rows" DESC, action""",
    )
    actions = dict(totals.select("action", "rows").iter_rows()) if source.has_events else {}
    dates = _span(totals.filter(pl.col("action").ne_missing("ignore")), "first", "last")
    labels = {
        columns.stored[key]: label
        for key, label in columns.of([name]).items()
        if key.startswith("attr:") and not _is_used(config, name, label)
    }
    counted_rows = f"{rows} AND action = 'failure'" if "failure" in actions else rows
    labels = dict(sorted(labels.items(), key=lambda pair: int(pair[0][1:])))  # In the order of the file.
    sample = fetch(
        db,
        f"SELECT {', '.join(['mode', *labels])} {counted_rows} ORDER BY hash(record_id) LIMIT {_SAMPLE}",
    )
    unused = [ColumnProfile(label, sample[stored]) for stored, label in labels.items()]
    warnings: tuple[str, ...] = ()
    if "failure" in actions and source.layout == "rows":
        mode = ColumnProfile(" / ".join(source.headers("mode")) or "mode", sample["mode"])
        found = misread_warnings(
            source,
            [*unused, mode],
            dated=dates is not None,
            all_failures=set(actions) <= {"failure", "ignore"},
        )
        warnings = tuple(found)
    samples = {column.header: column.examples() or "nothing" for column in unused}
    return SourceOverview(actions, dates, samples, warnings)


def _is_used(config: Config, name: str, header: str) -> bool:
    """Whether a model or a decision names the column, or any source on the same file reads it."""
    named = [
        column
        for key, model in config.models.items()
        for column in (*model.where, *model.group_by, *config.attributes(key), model.sale_date or "")
    ]
    own = config.sources[name]
    for source in config.sources.values():
        if source is own or (own.path and (source.path, source.sheet) == (own.path, own.sheet)):
            named += [column for field in source.columns for column in source.headers(field)]
            named += source.meter_headers()
            named += [cell.header for sql in source.derive.values() for cell in parse_expression(sql).cells]
    return header_key(header) in map(header_key, named)


def _span(frame: pl.DataFrame, first: str, last: str) -> tuple[date, date] | None:
    span: Any = frame.select(first=pl.col(first).min(), last=pl.col(last).max()).row(0)
    return span if span[0] else None


def group_overview(data: GroupData) -> GroupOverview:
    failures = data.events.filter(action="failure")
    sizes, count = data.units["quantity"], float(failures["quantity"].sum())
    units = float(sizes.gather(data.windows["unit"].unique()).sum())
    by_unit = failures.group_by("unit").agg(pl.col("quantity").sum())
    failed = by_unit["quantity"].clip(upper_bound=sizes.gather(by_unit["unit"])).sum()

    scale = "days" if "days" in data.scales else data.scales[0]
    # The parts of one unit are watched side by side, and its time counts once.
    watched = (
        data.windows.group_by("unit", "component", "position")
        .agg(time=((pl.col(f"end:{scale}") - pl.col(f"start:{scale}")) * pl.col("quantity")).sum())
        .group_by("unit")
        .agg(pl.col("time").max())
    )
    exposure = float(watched["time"].sum()) / (YEAR_DAYS if scale == "days" else 1000)
    is_known = exposure > 0 and not data.windows[f"end:{scale}"].has_nulls()
    return GroupOverview(
        data.group,
        round(units),
        round(count),
        float(failed) / units if units else None,
        count / exposure if is_known else None,
        "unit-year" if scale == "days" else f"1,000 {scale}",
        _span(failures, "date", "date"),
        tuple(_group_warnings(data, failures, units)),
    )


def _group_warnings(data: GroupData, failures: pl.DataFrame, units: float) -> Iterator[str]:
    if failures.is_empty() or not data.dated:
        return
    ages = failures["age:days"]
    early = failures.filter(ages <= 1)["unit"].n_unique()
    if early >= max(3, units / 2) and data.windows.select(pl.col("end:days").median()).item() > 60:
        yield (
            f"{percent(early / units)} of the units fail within a day of entering service. If their in-service "
            "dates were taken from their first failures, the shape will come out too low: give the true dates, "
            "or remove that column."
        )
    if failures.height > 5 and failures["date"].count() and failures["date"].n_unique() == 1:
        yield f"All the failures are dated {failures['date'][0]}. Check `columns.date`."


def late_rows(data: GroupData) -> Iterator[str]:
    """A warning for each source that has run on past the model's `observed_to`, so that new rows go unseen."""
    end = data.model.observed_to
    for name, arrivals in data.arrivals.items() if end else ():
        late = arrivals.filter(pl.col("date") > end)["rows"].sum()
        if (
            late > 0.02 * int(arrivals["rows"].sum())
            and data.last_event_date
            and end
            and data.last_event_date > end
        ):
            yield (
                f"{name!r} has {counted(int(late), 'row')} after `observed_to` ({end}), and they are not "
                "counted. If the records now continue past that date, move or remove that key."
            )
