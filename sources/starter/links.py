"""What each table is, and which list of units each log refers to."""

import re
from itertools import permutations

import polars as pl

from prefect_reliability.constants import YEAR_DAYS
from prefect_reliability.sources.starter import vocabulary
from prefect_reliability.sources.starter.actions import action_columns
from prefect_reliability.sources.starter.draft import sql_text
from prefect_reliability.sources.starter.fields import event_log, unit_list
from prefect_reliability.sources.starter.lifetimes import life_table
from prefect_reliability.sources.starter.profile import ColumnProfile, TableProfile
from prefect_reliability.sources.starter.roles import Roles
from prefect_reliability.sources.starter.tables import is_triangle
from prefect_reliability.wording import listed

Link = tuple[ColumnProfile, TableProfile, ColumnProfile]
"""A log's column of unit ids, the table that lists those units, and its key."""

_DAYS = {"days": 1, "weeks": 7, "months": 30.44, "years": YEAR_DAYS}


def guess_roles(tables: list[TableProfile]) -> list[Roles]:
    """A source for each table. A life table with dates gives two."""
    triangles = [table for table in tables if is_triangle(table)]
    plain = [table for table in tables if table not in triangles]
    links = _links(plain)
    units = {table: unit_list(table, key) for _, table, key in links.values()}
    sources = list(units.values())
    for table in plain:
        if table in links:
            column, listing, _ = links[table]
            log = event_log(table, column)
            log.units = units[listing]
            if "date" in log.columns:
                _fit_to_dated_log(log.units)
            sources.append(log)
        elif table not in units:
            sources += _alone(table)
    for roles in dict.fromkeys(log.units for log in sources if log.units and "date" in log.columns):
        if roles.table in units:
            _ask_about_service(roles)
    return sources + [Roles(table, "warranty", is_triangle=True) for table in triangles]


def shared_ids(column: ColumnProfile, key: ColumnProfile) -> float:
    """The share of a column's distinct values that `key` has too."""
    plain = [one.distinct.str.strip_chars_start("0") for one in (column, key)]
    return int(plain[0].is_in(plain[1].implode()).sum()) / max(len(plain[0]), 1)


def _links(tables: list[TableProfile]) -> dict[TableProfile, Link]:
    found = []
    for events, listing in permutations(tables, 2):
        if _is_log(listing):
            continue
        for key in _id_columns(listing):
            if not key.is_unique or key.is_named("event_id"):
                continue
            for column in _id_columns(events):
                shared, named = shared_ids(column, key), column.is_named("unit_id")
                if shared >= 0.3 and not column.is_named("event_id") and (named or not column.is_unique):
                    score = (
                        shared + named + key.is_named("unit_id") / 2 + bool(listing.dated("in_service_date"))
                    )
                    found.append((score, events, column, listing, key))
    links: dict[TableProfile, Link] = {}
    for _, events, column, listing, key in sorted(found, key=lambda link: -link[0]):
        keys = {table: chosen for _, table, chosen in links.values()}
        is_new = events not in links and events not in keys and listing not in links
        if is_new and keys.get(listing, key) is key:
            links[events] = (column, listing, key)
    return links


def _is_log(table: TableProfile) -> bool:
    """A short log may name each unit only once, and is still no list of units."""
    if table.dated("in_service_date") or table.is_titled(r"\b(unit|asset|fleet|register|list)s?$"):
        return False
    has_failures = any(one.words("failure") for one in action_columns(table.columns, dated=True))
    return has_failures or any(
        column.says(r"^(event )?date$|fail|repair|claim") for column in table.dated("date")
    )


def _id_columns(table: TableProfile) -> list[ColumnProfile]:
    likely = [column for column in table.columns if column.says(vocabulary.ID_LIKE) or not table.has_header]
    first = [column for column in table.columns[:1] if not vocabulary.meter_of(column.words)]
    composite = [table.site_and_unit] if table.site_and_unit else []
    columns = dict.fromkeys([*composite, *table.named("unit_id"), *likely, *first])
    return [column for column in columns if column.filled > 0.5 and not column.is_date]


def _fit_to_dated_log(units: Roles) -> None:
    """An age in a list of units is no meter that a dated log shares, but it can stand in for their dates."""
    for name in vocabulary.CALENDAR_METERS:
        if age := units.meters.pop(name, None):
            unit = name if name in _DAYS else next((one for one in _DAYS if age.says(one[:-1])), "years")
            units.offers = {
                "derive.age_days": (
                    f"{age.sql} * {_DAYS[unit]}",
                    f"for true ages, if this column is in {unit}",
                ),
                "meters.days": (
                    "age_days",
                    "if it is the age when the records end; use entry_meters.days if it is the age when they begin",
                ),
            }


def _ask_about_service(units: Roles) -> None:
    """A register may give only the year of entry, or say that a unit has gone but not when."""
    years = [one for one in units.table.named("in_service_year") if one.filled > 0.5 and one.is_number]
    if "in_service_date" not in units.columns and years and years[0].numbers.is_between(1800, 2200).any():
        year = years[0]
        units.ask(
            "derive.in_service_date",
            f"The units have no date of entry into service, only a year in {year.header!r} ({year.examples()}). "
            "Is that close enough? Using 1 January overstates each age by up to a year.",
            {
                "the units are many years old": f"make_date(TRY_CAST({year.sql} AS INTEGER), 1, 1)",
                "ages should count from the start of the records": None,
            },
        )
    for status in units.table.named("action") if "retired_date" not in units.columns else ():
        gone = sum(
            rows for word, rows in status.counts.items() if re.fullmatch(vocabulary.RETIRED, word.lower())
        )
        if gone > 0.02 * len(status.cells):
            units.ask(
                None,
                f"{status.header!r} holds {status.tally()}, but no column says when a unit left service. Without a "
                "`retired_date` those units count as running without failures, so failure rates come out too low.",
                {"you have added the dates, or that does not matter": None},
            )
            break


def _alone(table: TableProfile) -> list[Roles]:
    """A table that no other refers to, and that refers to none."""
    named = [column for column in table.named("unit_id") if column.filled > 0.5 and not column.is_date]
    others = [
        one for one in _id_columns(table) if not (one.parts or one.is_named("event_id") or one in named)
    ]
    both = table.site_and_unit
    for key in [*named[:1], *([both] if both else []), *(one for one in others if one.is_unique)]:
        if lives := life_table(table, key):
            return lives
    if not named:
        return [_without_named_unit(table, others)]
    log = event_log(table, both or named[0])
    best = vocabulary.rank("unit_id", named[0].words)
    rivals = [
        column
        for column in named[1:]
        if vocabulary.rank("unit_id", column.words) == best and len(column.distinct) != len(named[0].distinct)
    ]
    if both:
        site, number = both.parts
        log.ask(
            "columns.unit_id",
            f"The same values of {number.header!r} ({number.examples()}) are found at several values of "
            f"{site.header!r} ({site.examples()}). Are they different units?",
            {
                f"the numbers restart at each, which gives {len(both.distinct):,} units": both.setting,
                f"units move between them, which gives {len(number.distinct):,}": number.setting,
            },
        )
    elif rivals:
        log.ask_which("columns.unit_id", "Which column names the unit that failed?", [named[0], *rivals])
    else:
        _ask_about_spelling(log, named[0])
    return [log]


def _ask_about_spelling(log: Roles, unit: ColumnProfile) -> None:
    """Ids are exact, so with no list to check them against, "p1" beside "P1" would be a second unit."""
    folded = unit.distinct.str.to_uppercase().str.replace_all(" ", "")
    if len(twins := unit.distinct.filter(folded.is_duplicated()).sort()):
        log.ask(
            "derive.unit_id",
            f"{len(twins):,} values of {unit.header!r}, such as {twins[-1]!r}, differ from another only in case or "
            "spacing. Are they the same units?",
            {"they are": f"upper(replace({unit.sql}, ' ', ''))", "they are not": unit.sql},
        )


def _without_named_unit(table: TableProfile, ids: list[ColumnProfile]) -> Roles:
    log = event_log(table, None)
    ids = [
        one
        for one in log.free(ids)
        if not one.says(r"\b(part|fault|failure|error|dealer|customer|row|age)\b")
    ]
    repeated = [column for column in ids if not column.is_unique]
    is_clear = len(repeated) == 1 and repeated[0].says(r"\b(id|no|num|number|nr|tag)$")
    if is_clear:
        return event_log(table, repeated[0])
    if "date" not in log.columns:
        if repeated:
            log = event_log(table, repeated[0])
            own = {"each row is a unit of its own": ""}
            log.ask_which(
                "columns.unit_id", "Do several rows belong to one unit, and what names it?", repeated, own
            )
        return log
    labels = [one for one in log.free() if one.filled > 0.9 and not one.is_date and len(one.distinct) > 1]
    choices = sorted(
        dict.fromkeys(repeated + labels), key=lambda one: (one.is_unique, not _look_like_ids(one))
    )
    if any(map(_look_like_ids, choices)):
        log = event_log(table, choices[0])
        intro = "" if table.has_header else "The file has no header, so its columns are numbered. "
        log.ask_which("columns.unit_id", f"{intro}Which column names the unit?", choices)
    else:
        log.ask(
            "derive.unit_id",
            f"No column seems to name a unit ({listed(table.grid.header)}). Is this the history of one unit? "
            "If a column does name it, set `columns.unit_id` instead.",
            {"every row is of the same unit": sql_text(table.title)},
        )
    return log


def _look_like_ids(column: ColumnProfile) -> bool:
    """Short, and with a figure or without a space, as codes are."""
    shaped = column.distinct.to_frame().select(
        pl.first().str.contains(r"^(\S{1,20}|.{0,20}\d.{0,4})$").mean()
    )
    return not column.is_unique and shaped.item() > 0.9
