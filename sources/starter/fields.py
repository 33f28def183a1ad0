"""Which column is each field of a table of events, or of a list of units."""

import re
from collections import Counter

import polars as pl

from prefect_reliability.schemas.rows import FIELDS
from prefect_reliability.sources.starter import vocabulary
from prefect_reliability.sources.starter.actions import find_action, set_actions
from prefect_reliability.sources.starter.ages import take_compound_age
from prefect_reliability.sources.starter.draft import slug
from prefect_reliability.sources.starter.profile import ColumnProfile, TableProfile, joined
from prefect_reliability.sources.starter.roles import Roles
from prefect_reliability.sources.starter.tables import planned_work

SAME_EVENT_DAYS = 30
"""Dates of one row that are usually closer than this belong to one job. Those further apart span a life."""
_VAGUE_DATE = 4
"""The rank of a header that says no more than that it is a date."""


def unit_list(table: TableProfile, key: ColumnProfile) -> Roles:
    roles = Roles(table, "units", columns={"unit_id": key})
    roles.take("retired_date", table.dated("retired_date"))
    if not roles.take("in_service_date", table.dated("in_service_date") + table.dated("first_day")):
        others = roles.free([column for column in table.columns if column.filled > 0.5 and column.is_date])
        if roles.take("in_service_date", others) and (
            len(others) > 1 or others[0].says(r"last|next|end|expir")
        ):
            roles.ask_which(
                "columns.in_service_date",
                "On which date did each unit enter service?",
                others,
                {"none is": ""},
            )
    roles.take("quantity", [column for column in _counts(table) if not column.says(vocabulary.FAILURES)])
    _take_meters(roles, dated="in_service_date" in roles.columns)
    return roles


def _counts(table: TableProfile) -> list[ColumnProfile]:
    """An "n" that rises by one from row to row only numbers them."""
    named = [column for column in table.named("quantity") if column.is_number]
    return [one for one in named if one.words != "n" or not _mostly(one.numbers.diff() == 1)]


def event_log(table: TableProfile, unit: ColumnProfile | None) -> Roles:
    """A table with a row for each event or reading."""
    roles = new_log(table, unit)
    roles.in_service = next(iter(table.dated("in_service_date")), None)
    found = find_action(roles, dated=any(column.is_date for column in table.columns))
    # With an age for each unit, failed or not, the dates add nothing.
    if not (found and found[0].has_survivors and unit and unit.is_unique and table.has_ages):
        _take_dates(roles)
    _take_event_id(roles)
    take_details(roles, [one.column for one in found[:1]])
    set_actions(roles, found)
    _take_quantity(roles)
    if "date" not in roles.columns:
        take_compound_age(roles)
    _take_meters(roles, dated="date" in roles.columns)
    if "action" in roles.columns or "derive.action" in roles.guesses:
        return roles
    if _holds_readings(roles):
        roles.kind, roles.questions = "readings", []
        roles.columns = {name: roles.columns[name] for name in FIELDS["readings"]}
    elif planned_work(table):
        renews = "component" in roles.columns or "overhaul" in table.title_words
        roles.guesses["default_action"] = (
            "preventive" if renews else "inspection",
            "judging by its name, this is planned work; preventive renews, inspection does not",
        )
        roles.questions = [question for question in roles.questions if question.key != "derive.action"]
    return roles


def new_log(table: TableProfile, unit: ColumnProfile | None) -> Roles:
    kind = "warranty" if table.mentions(vocabulary.WARRANTY) else "maintenance"
    return Roles(table, kind, columns={"unit_id": unit} if unit else {})


def take_details(roles: Roles, actions: list[ColumnProfile]) -> None:
    """The mode, component, position and cost. The column of `actions` can serve as the mode too."""
    for name in ("mode", "component", "position"):
        named = [column for column in roles.table.named(name) if not column.is_date]
        roles.take(
            name, [one for one in named if not (one in actions and vocabulary.is_flag(list(one.counts)))]
        )
    if "restored_date" not in roles.columns:
        roles.take("downtime_hours", [one for one in roles.table.named("downtime_hours") if one.is_number])
    _take_cost(roles)


def _take_dates(roles: Roles) -> None:
    table = roles.table
    reports, ends = table.dated("reported_date"), table.dated("restored_date")
    named = [column for column in table.dated("date") if column not in reports + ends]
    vague = [column for column in named if vocabulary.rank("date", column.words) == _VAGUE_DATE]
    order = [*(one for one in named if one not in vague), *reports, *vague, *table.columns]
    full = [
        column
        for column in roles.free(order)
        if column.filled > 0.8 and column.is_date and not column.says(vocabulary.NOT_AN_EVENT_DATE)
    ]
    full.sort(key=lambda column: column.says(vocabulary.PLANNED))
    # A vague date that comes before the report is the day of the event.
    if len(full) > 1 and full[0] in reports and full[1] in vague:
        lag = full[0].days_after(full[1])
        if (lag >= 0).all() and _median(lag) <= SAME_EVENT_DAYS:
            full[:2] = full[1::-1]
    if not (day := roles.take("date", full)):
        return
    roles.take("reported_date", [one for one in reports if _mostly(one.days_after(day) >= 0)])
    roles.take("restored_date", [one for one in ends if (one.days_after(day) >= 0).all()])
    rivals = [one for one in roles.free(full) if _median(one.days_after(day).abs()) > SAME_EVENT_DAYS]
    if rivals and not day.says(r"^(event )?date$|fail|incident|break|occur|malfunction|repair|\bread"):
        roles.ask_which("columns.date", "Which of these columns is the date of the event?", [day, *rivals])


def _median(values: pl.Series) -> float:
    return float(values.cast(pl.Float64).to_frame().median().item() or 0)


def _mostly(flags: pl.Series, share: float = 0.9) -> bool:
    return flags.sum() >= share * flags.count()


def _take_event_id(roles: Roles) -> None:
    """An id that repeats on rows of one unit marks the lines of one claim or order."""
    unit, day = roles.columns.get("unit_id"), roles.columns.get("date")
    for column in roles.free(roles.table.named("event_id")):
        if column.is_date or not len(column.values):
            continue
        rows = pl.DataFrame({str(at): one.cells for at, one in enumerate(roles.table.columns)})
        differing = rows.filter(column.present).n_unique() - len(column.distinct)
        if not (differing and unit and unit.is_constant_within(column)):
            if (
                len(column.distinct) + len(column.values) - rows.height > 0.8 * len(column.values)
                or not differing
            ):
                roles.columns["event_id"] = column
                return
            continue
        roles.columns["event_id"] = column
        facts = f"{len(column.values):,} rows share {len(column.distinct):,} values of {column.header!r}"
        is_one_day = day is None or day.is_constant_within(column)
        is_revised = any(not one.is_constant_within(column) for one in roles.table.named("action"))
        if is_one_day and not is_revised:
            roles.guesses["lines"] = (True, f"{facts}: each is one event, and the costs of its lines add up")
        elif differing > 0.02 * len(column.values):
            roles.ask(
                "lines",
                f"{facts}, and rows with one value differ in their date or status. Are they lines of one event?",
                {"they are, and their costs add up": True, "they are versions, to be quarantined": None},
            )
        return


def _take_quantity(roles: Roles) -> None:
    """Beside a cost or a part, a quantity more often counts parts than failures."""
    column = roles.take("quantity", _counts(roles.table))
    if column and column.says(vocabulary.FAILURES) and "date" not in roles.columns:
        roles.ask(
            "columns.quantity",
            f"{column.header!r} holds {column.tally()}. Did that many failures happen at the row's age? "
            "Cumulative counts cannot be fitted: give the individual records.",
            {"they did": column.header, "it does not count failures": ""},
        )
    if not column or not column.says("^(qty|quantity)$") or not (column.numbers > 1).any():
        return
    if "lines" in roles.guesses:
        del roles.columns["quantity"]
    elif "cost" in roles.columns or roles.table.mentions(r"\b(part|material)s?\b"):
        roles.ask(
            "columns.quantity",
            f"Does {column.header!r} count failures? It holds {column.tally()}.",
            {"it counts parts used in one repair": "", "a row with 3 is three failures": column.header},
        )


def cost_columns(columns: list[ColumnProfile]) -> list[ColumnProfile]:
    """The columns that may hold what an event cost: totals first, and planned costs only if there is no other."""
    parts = [one for one in columns if re.fullmatch(vocabulary.COST_PART, one.words)]
    named = [one for one in columns if one.is_named("cost") or (len(parts) > 1 and one in parts)]
    money = [one for one in named if one.is_number and not one.says(vocabulary.NOT_A_COST)]
    spent = [one for one in money if not one.says(vocabulary.PLANNED)] or money
    return sorted(spent, key=lambda one: (one.says(vocabulary.COST_PART), not one.says(vocabulary.ACTUAL)))


def _take_cost(roles: Roles) -> None:
    costs = cost_columns(roles.free())
    parts = [column for column in costs if column.says(vocabulary.COST_PART)]
    wholes = [column for column in costs if column not in parts]
    if len(costs) > 2:
        total = sum((column.numbers.fill_null(0) for column in costs), pl.Series([0.0]))
        wholes = [
            one for one in costs if _mostly((2 * one.numbers - total).abs() < 0.02 * total + 0.02)
        ] or wholes
    for sure in (vocabulary.ACTUAL, r"\btotal\b|^cost$"):
        wholes = [column for column in wholes if column.says(sure)] or wholes
    if not wholes:
        roles.take("cost", [joined("cost", parts, " + ")] if len(parts) > 1 else parts)
        return
    cost = roles.columns["cost"] = wholes[0]
    # A total is no less than its parts.
    rivals = wholes[1:] + [part for part in parts if not _mostly(cost.numbers.abs() >= part.numbers.abs())]
    if rivals:
        added = [column.header for column in dict.fromkeys([*wholes, *parts])]
        roles.ask_which(
            "columns.cost", "Which column is the cost of an event?", wholes + parts, {"they add up": added}
        )


def _take_meters(roles: Roles, *, dated: bool) -> None:
    free = roles.free_numbers()
    found = [(name, column) for column in free if (name := vocabulary.meter_of(column.words))]
    found = [(name, column) for name, column in found if name not in roles.meters]
    if dated:
        found = [
            (name, column)
            for name, column in found
            if name not in vocabulary.CALENDAR_METERS and _rises(roles, column)
        ]
    elif not found and not roles.meters and roles.has_events:
        choices = [column for column in free if column.filled > 0.9 and not column.says(vocabulary.ID_LIKE)]
        found = [("age", column) for column in choices[:1]]
        if len(choices) > 1:
            roles.ask_which(
                "meters.age", "No column is named like a date or an age. Which is the age?", choices
            )
    uses = Counter(name for name, _ in found)
    for name, column in sorted(found, key=lambda pair: -pair[1].filled):
        roles.meters[slug(name if uses[name] == 1 else column.words, roles.meters)] = column


def _rises(roles: Roles, column: ColumnProfile) -> bool:
    """A meter grows from one of a unit's dates to the next. Hours worked on a job do not."""
    if "unit_id" not in roles.columns or "date" not in roles.columns:
        return True
    rows = pl.DataFrame(
        {
            "unit": roles.columns["unit_id"].cells,
            "day": roles.columns["date"].dates,
            "reading": column.numbers,
        }
    )
    steps = rows.drop_nulls().sort("day", "reading").select(pl.col("reading").diff().over("unit")).to_series()
    return steps.count() < 5 or _mostly(steps >= 0, 0.75)


def _holds_readings(roles: Roles) -> bool:
    if not roles.meters or not {"unit_id", "date"} <= set(roles.columns) <= {
        "unit_id",
        "date",
        "cost",
        "quantity",
    }:
        return False
    return bool(re.search(vocabulary.READINGS, f"{roles.table.title_words} {roles.columns['date'].words}"))
