"""Guesses at what each file is, and which column is which."""

import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import permutations

import polars as pl

from prefect_reliability.schemas.config.sources import SourceConfig
from prefect_reliability.schemas.errors import InputError
from prefect_reliability.schemas.rows import fold_text
from prefect_reliability.sources.starter import vocabulary
from prefect_reliability.sources.starter.draft import slug
from prefect_reliability.sources.starter.profile import ColumnProfile, TableProfile
from prefect_reliability.sources.triangle import find_chart

MAX_ACTION_WORDS = 15


@dataclass(eq=False)
class Roles:
    """One guessed source."""

    table: TableProfile
    kind: str = "maintenance"
    is_triangle: bool = False
    columns: dict[str, ColumnProfile] = field(default_factory=dict)
    meters: dict[str, ColumnProfile] = field(default_factory=dict)
    actions: dict[str, list[str]] = field(default_factory=dict)
    unknown_words: list[str] = field(default_factory=list)
    units: "Roles | None" = None
    """The source that lists this one's units."""
    in_service: ColumnProfile | None = None
    """Where a file of events repeats its units' dates of entry into service."""

    @property
    def has_events(self) -> bool:
        return self.kind in ("warranty", "maintenance")

    def take(self, name: str, choices: list[ColumnProfile]) -> ColumnProfile | None:
        used = [*self.columns.values(), *self.meters.values(), self.in_service]
        column = next((column for column in choices if column not in used), None)
        if column:
            self.columns[name] = column
        return column


def guess_roles(tables: list[TableProfile]) -> list[Roles]:
    """A source for each table. A table with one dated row for each unit, failed or not, gives two."""
    triangles = [table for table in tables if _is_triangle(table)]
    plain = [table for table in tables if table not in triangles]
    links = _links(plain)
    units = {table: _units(table, key) for _, table, key in links.values()}
    sources = list(units.values())
    for table in plain:
        if table in links:
            column, listing, _ = links[table]
            sources.append(_events(table, column))
            sources[-1].units = units[listing]
        elif table not in units:
            sources += _alone(table)
    return sources + [Roles(table, "warranty", is_triangle=True) for table in triangles]


def _is_triangle(table: TableProfile) -> bool:
    try:
        return len(find_chart(table.grid, SourceConfig(kind="warranty", layout="triangle")).returns) > 1
    except InputError:
        return False


def _links(
    tables: list[TableProfile],
) -> dict[TableProfile, tuple[ColumnProfile, TableProfile, ColumnProfile]]:
    """For each table that refers to another's rows: its column, that table, and its key."""
    found = []
    for events, listing in permutations(tables, 2):
        if _action(listing) and not _dates(listing, "in_service_date"):
            continue
        for key in [
            column
            for column in _id_columns(listing)
            if column.is_unique and column not in listing.named("event_id")
        ]:
            for column in _id_columns(events):
                shared = int(_plain(column.distinct).is_in(_plain(key.distinct).implode()).sum()) / len(
                    column.distinct
                )
                named = column in events.named("unit_id")
                if (
                    shared >= 0.3
                    and column not in events.named("event_id")
                    and (named or not column.is_unique)
                ):
                    score = (
                        shared
                        + named
                        + (key in listing.named("unit_id")) / 2
                        + bool(_dates(listing, "in_service_date"))
                    )
                    found.append((score, events, column, listing, key))
    links: dict[TableProfile, tuple[ColumnProfile, TableProfile, ColumnProfile]] = {}
    for _, events, column, listing, key in sorted(found, key=lambda link: -link[0]):
        keys = {table: chosen for _, table, chosen in links.values()}
        if (
            events not in links
            and events not in keys
            and listing not in links
            and keys.get(listing, key) is key
        ):
            links[events] = (column, listing, key)
    return links


def _plain(ids: pl.Series) -> pl.Series:
    return ids.str.strip_chars_start("0")


def _id_columns(table: TableProfile) -> list[ColumnProfile]:
    likely = [column for column in table.columns if re.search(vocabulary.ID_LIKE, column.words)]
    first = [column for column in table.columns[:1] if not vocabulary.meter_of(column.words)]
    columns = dict.fromkeys([*table.named("unit_id"), *likely, *first])
    return [column for column in columns if column.filled > 0.5 and not column.is_date]


def _dates(table: TableProfile, name: str) -> list[ColumnProfile]:
    return [column for column in table.named(name) if column.is_date]


def _alone(table: TableProfile) -> list[Roles]:
    """A table that no other refers to, and that refers to none."""
    unit = next((column for column in table.named("unit_id") if column.filled > 0.5), None)
    starts = _dates(table, "in_service_date")
    events = _events(table, unit)
    if unit is None and "date" in events.columns:
        unit = next((column for column in _id_columns(table) if column not in table.named("event_id")), None)
        events = _events(table, unit)
    if unit is None or not unit.is_unique or not starts or starts[0].filled < 0.9:
        return [events]
    dates = [column for column in _dates(table, "date") if column is not starts[0]]
    happened = next((column for column in dates if (vocabulary.rank("date", column.words) or 0) < 4), None)
    if happened is None:
        return [events if "end" in events.actions and events.meters else _units(table, unit)]
    if happened.filled > 0.95:
        return [events]
    # The survivors are the rows with no date of failure.
    listing = _units(table, unit)
    listing.meters = {}
    events = _events(table, unit, happened)
    events.units, events.unknown_words = listing, []
    events.columns["action"], events.actions = happened, {"failure": ["*"], "ignore": [""]}
    return [listing, events]


def _units(table: TableProfile, key: ColumnProfile) -> Roles:
    roles = Roles(table, "units", columns={"unit_id": key})
    roles.take("retired_date", _dates(table, "retired_date"))
    others = [column for column in table.columns if column.filled > 0.5 and column.is_date]
    roles.take("in_service_date", _dates(table, "in_service_date") + others)
    roles.take("quantity", [column for column in table.named("quantity") if column.is_number])
    _take_meters(roles, dated="in_service_date" in roles.columns)
    return roles


def _events(table: TableProfile, unit: ColumnProfile | None, happened: ColumnProfile | None = None) -> Roles:
    roles = Roles(table, "warranty" if table.mentions(vocabulary.WARRANTY) else "maintenance")
    if unit:
        roles.columns["unit_id"] = unit
    roles.in_service = next(iter(_dates(table, "in_service_date")), None)
    reports = _dates(table, "reported_date")
    dates = dict.fromkeys(
        [
            *(column for column in _dates(table, "date") if column not in reports),
            *reports,
            *(column for column in table.columns if column.is_date),
        ]
    )
    full = [
        column
        for column in dates
        if column.filled > 0.8 and not re.search("produc|build|built|manufac", column.words)
    ]
    action = _action(table)
    is_life_table = action is not None and "end" in action[1] and unit is not None and unit.is_unique
    if is_life_table and any(
        vocabulary.meter_of(column.words) and column.filled > 0.95 for column in table.columns
    ):
        full = []
    if roles.take("date", [happened] if happened else full):
        roles.take("reported_date", reports)
    if action:
        roles.columns["action"], roles.actions, roles.unknown_words = action
    roles.take(
        "event_id",
        [column for column in table.named("event_id") if len(column.distinct) > 0.8 * len(column.values)],
    )
    for name in ("mode", "component", "position"):
        roles.take(name, table.named(name))
    for name in ("cost", "quantity"):
        roles.take(name, [column for column in table.named(name) if column.is_number])
    _take_meters(roles, dated="date" in roles.columns)
    if "preventive" in roles.actions and "component" not in roles.columns:
        # With no component named, `preventive` would make the whole unit new, which routine service does not.
        routine = [
            word
            for word in roles.actions["preventive"]
            if not re.search("overhaul|^preventive$", word.lower())
        ]
        roles.actions["preventive"] = [word for word in roles.actions["preventive"] if word not in routine]
        roles.actions["inspection"] = roles.actions.get("inspection", []) + routine
    only_readings = set(roles.columns) == {"unit_id", "date"} and roles.meters
    if only_readings and re.search(
        vocabulary.READINGS, vocabulary.words_of(f"{table.title} {roles.columns['date'].header}")
    ):
        roles.kind = "readings"
    return roles


def _take_meters(roles: Roles, *, dated: bool) -> None:
    free = [column for column in roles.table.columns if column not in roles.columns.values()]
    found = [
        (name, column) for column in free if (name := vocabulary.meter_of(column.words)) and column.is_number
    ]
    if dated:
        found = [(name, column) for name, column in found if name not in ("days", "months", "time")]
    elif not found and roles.has_events:
        found = [("age", column) for column in free if column.is_number and column.filled > 0.9][:1]
    uses = Counter(name for name, _ in found)
    for name, column in sorted(found, key=lambda pair: -pair[1].filled):
        roles.meters[slug(name if uses[name] == 1 else column.words, roles.meters)] = column


def _action(table: TableProfile) -> tuple[ColumnProfile, dict[str, list[str]], list[str]] | None:
    """The column whose words tell most kinds of event apart: it, its words by action, and the words left over."""
    best = None
    for column in table.named("action"):
        if not 0 < len(column.distinct) <= MAX_ACTION_WORDS:
            continue
        counts = (
            column.values.alias("word").value_counts().sort("count", "word", descending=[True, False]).rows()
        )
        actions: dict[str, list[str]] = {}
        unknown, seen, known = list[str](), set[str](), 0
        for word, number in counts:
            action = vocabulary.action_of(word, column.words)
            known += number * bool(action)
            if fold_text(word) not in seen:
                (actions.setdefault(action, []) if action else unknown).append(word)
            seen.add(fold_text(word))
        if (
            "failure" in actions
            and known >= len(column.values) / 2
            and (best is None or len(actions) > len(best[1]))
        ):
            best = (column, actions, unknown)
    return best
