"""Life tables: one row for each unit or spell of service, with its first day, whether or not it failed."""

import polars as pl

from prefect_reliability.sources.starter.actions import action_columns, set_actions
from prefect_reliability.sources.starter.draft import sql_text
from prefect_reliability.sources.starter.fields import SAME_EVENT_DAYS, new_log, take_details, unit_list
from prefect_reliability.sources.starter.profile import ColumnProfile, TableProfile
from prefect_reliability.sources.starter.roles import Roles

_FAILED_ON = r"fail|incident|break|malfunction|\bfault|repair|replace|claim|return"


def life_table(table: TableProfile, unit: ColumnProfile) -> list[Roles] | None:
    """The table as a list of units and, if it says which failed, as their failures. None if it is a log."""
    dates = [column for column in table.columns if column.is_date]
    failed_on = next(
        (one for one in dates if one.says(_FAILED_ON) and not one.says(r"\b(last|next)\b")), None
    )
    ends = [one for one in table.dated("retired_date") + table.dated("last_day") if not one.says("warranty")]
    last = next((one for one in ends if one is not failed_on), None)
    start = _first_day(table, failed_on, last)
    if start is None or not (unit.is_unique or (last and _are_spells(unit, start, last))):
        return None
    found = action_columns([column for column in table.columns if column is not unit], dated=False)
    found = [one for one in found if one.sorts_rows]
    if last is None and found and found[0].has_survivors:
        # One date serves for the failure and for the end of observation.
        later = [one for one in dates if one is not start and one.filled > 0.95 and _is_later(one, start)]
        last, failed_on = (later[0], None) if later else (None, failed_on)
    if failed_on is None and last is None:
        is_log = any(one.says("^(event )?date$") for one in dates if one is not start)
        return None if is_log or (found and table.has_ages) else [unit_list(table, unit)]
    if failed_on and failed_on.filled > 0.95 and not last:
        return None

    units, failures = unit_list(table, unit), new_log(table, unit)
    units.columns["in_service_date"], units.questions, units.meters = start, [], {}
    units.columns.pop("retired_date", None)
    failures.units, failures.is_life_table = units, True
    if last:
        _set_last_day(units, failures, last)
    if failed_on is None and last and found:
        failures.columns["date"] = last
        take_details(failures, [found[0].column])
        set_actions(failures, found)
        return [units, failures]
    day = failed_on or last
    assert day is not None
    failures.columns["date"] = day
    take_details(failures, [])
    failures.columns["action"] = day
    if failed_on:
        failures.guesses["actions.failure"] = (["*"], "a row with a date of failure")
        failures.guesses["actions.ignore"] = (
            [""],
            "the survivors (suspensions), which are in the list of units",
        )
    else:
        failures.ask(
            "actions",
            f"No column says which units failed. Is a date in {day.header!r} ({len(day.values):,} of "
            f"{len(day.cells):,} rows) a failure? If another column says so, name it in `columns.action`.",
            {"each is a failure": {"failure": ["*"], "ignore": [""]}, "none is": {"ignore": ["*", ""]}},
        )
    return [units, failures]


def _first_day(
    table: TableProfile, failed_on: ColumnProfile | None, last: ColumnProfile | None
) -> ColumnProfile | None:
    for column in table.dated("in_service_date"):
        return column if column.filled >= 0.9 else None
    # A work order has a start and an end too, but days apart.
    later = [one for one in (failed_on, last) if one]
    for column in [*table.dated("first_day"), *(one for one in table.columns if one.is_date)]:
        if column not in later and column.filled >= 0.9 and any(_is_later(one, column) for one in later):
            is_partial = failed_on is not None and failed_on.filled <= 0.95
            return column if column.is_named("first_day") or is_partial else None
    return None


def _is_later(column: ColumnProfile, start: ColumnProfile) -> bool:
    days = column.days_after(start)
    return (days > SAME_EVENT_DAYS).sum() > len(days) / 2 and (days < 0).sum() <= len(days) / 10


def _are_spells(unit: ColumnProfile, start: ColumnProfile, last: ColumnProfile) -> bool:
    """Whether each of a unit's rows begins after the one before has ended."""
    rows = pl.DataFrame({"unit": unit.cells, "start": start.dates, "last": last.dates}).sort("start")
    follows = rows.select(pl.col("start") >= pl.col("last").shift().over("unit")).to_series()
    return _is_later(last, start) and follows.count() > 0 and follows.sum() >= 0.95 * follows.count()


def _set_last_day(units: Roles, failures: Roles, last: ColumnProfile) -> None:
    """Units that share the latest date were still running when the file was made, and are not retired."""
    units.columns["retired_date"] = last
    latest = last.cells.filter(last.dates == last.dates.max())
    if last.filled > 0.95:
        failures.last_seen = last
        if len(latest) > max(2, len(last.values) / 20):
            listed = ", ".join(map(sql_text, latest.unique().sort().head(20)))
            units.guesses["derive.retired_date"] = (
                f"CASE WHEN {last.sql} NOT IN ({listed}) THEN {last.sql} END",
                f"{len(latest):,} units were still running on the file's last day; move this date with each export",
            )
