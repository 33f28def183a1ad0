"""From the user's files to the text of a config."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl

from prefect_reliability.schemas.rows import header_key
from prefect_reliability.sources.starter import population, vocabulary
from prefect_reliability.sources.starter.draft import Asker, Draft, Question, ask_nobody, comment, slug
from prefect_reliability.sources.starter.links import guess_roles, shared_ids
from prefect_reliability.sources.starter.models import Log, suggest_models
from prefect_reliability.sources.starter.roles import Roles
from prefect_reliability.sources.starter.source import draft_source, settings, sound_rows, try_reading
from prefect_reliability.sources.starter.tables import UNITS_PREFIX, paths_of, read_tables

PREAMBLE = """\
# Written by `prefect-reliability init`. Paths are relative to this file.
# GUESS marks a guess from your files: check each one.
# `prefect-reliability check` shows how each file is understood, and any question that is still open."""


@dataclass
class Starter:
    """A config's tables, and the lists of units that must be written beside it."""

    drafts: list[Draft] = field(default_factory=list)
    unit_lists: dict[Path, pl.DataFrame] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def toml(self) -> str:
        head = "\n".join([PREAMBLE, *(line for note in self.notes for line in comment(note))])
        return "\n\n".join([head, *(draft.toml() for draft in self.drafts)]) + "\n"


@dataclass(eq=False)
class _Source:
    roles: Roles
    draft: Draft
    rows: pl.DataFrame

    @property
    def has_failures(self) -> bool:
        return self.roles.has_events and bool((self.rows["action"] == "failure").any())


def compose(
    files: Sequence[Path],
    folder: Path,
    encoding: str | None = None,
    inboxes: Sequence[Path] = (),
    asker: Asker = ask_nobody,
) -> Starter:
    """Guess a config that is to live in `folder`. Raises `InputError` for a file that cannot be read.

    One of the folders `inboxes` whose files are all alike is read whole, so that later exports are not missed.
    A question that `asker` leaves open is written into the config, and later guesses go by its likeliest answer.
    """
    tables, notes = read_tables(files, encoding)
    paths = paths_of(tables, folder, inboxes)
    starter, sources = Starter(notes=notes), dict[Roles, _Source]()
    guessed = guess_roles(list(paths))
    for roles in guessed:
        table, path = roles.table, paths[roles.table]
        stem = table.title if "*" not in path or table.sheet else Path(path.partition("*")[0]).name
        name = slug(f"{stem} failures" if roles.is_life_table else stem, [one.name for one in starter.drafts])
        starter.drafts.append(draft := draft_source(name, roles, path, encoding, asker))
        _ask_what_it_logs(draft, roles, guessed, asker)
        if (rows := try_reading(draft, roles, asker)) is not None:
            sources[roles] = _Source(roles, draft, rows)

    fleets = _fleets(list(sources.values()))
    logs = []
    for fleet in fleets:
        drafts = [source.draft for source in fleet]
        listing = next((source.rows for source in fleet if source.roles.kind == "units"), None)
        has_list = any(source.roles.kind == "units" or source.roles.units for source in fleet)
        units = listing if has_list else _list_units(starter, fleet, drafts, folder, asker)
        if len(fleets) > 1:
            for draft in drafts:
                draft.guess("fleet", drafts[0].name, "sources of one fleet share their unit ids")
        logs += _logs(fleet, units, asker)
    shares_config = sum(source.roles.has_events for source in sources.values()) > 1
    for log in logs:
        starter.drafts += suggest_models(log, asker, shares_config=shares_config)
    return starter


def _ask_what_it_logs(draft: Draft, roles: Roles, everything: list[Roles], asker: Asker) -> None:
    """Beside a log of failures, a log of "maintenance" may hold only planned work."""
    table = roles.table
    if not roles.has_events or "action" in roles.columns or "default_action" in roles.guesses:
        return
    beside = [
        other.table.title
        for other in everything
        if other.has_events and other.units is roles.units and other.table.is_titled(r"fail|breakdown")
    ]
    if beside and table.is_titled(r"maint|servic") and not table.mentions(vocabulary.FAILURES):
        options = {
            "they are planned work that renews nothing": "inspection",
            "each renews its component, or the whole unit": "preventive",
            "they are failures too": "failure",
        }
        text = f"{beside[0]!r} seems to hold the failures. What are the rows of {table.title!r}?"
        draft.ask(Question("default_action", text, options), asker)


def _fleets(sources: list[_Source]) -> list[list[_Source]]:
    """The sources that share their units: through a list, as parts of one log, or by their ids alone."""
    fleets: dict[Roles, list[_Source]] = {}
    for source in sorted(
        sources, key=lambda source: source.roles.kind != "units" and not source.has_failures
    ):
        roles = source.roles
        unlisted = [fleet[0] for key, fleet in fleets.items() if key.has_events and not roles.units]
        kin = (other.roles for other in unlisted if _is_same_log(source, other) or _serves(source, other))
        fleets.setdefault(roles.units or next(kin, roles), []).append(source)
    return list(fleets.values())


def _serves(source: _Source, log: _Source) -> bool:
    """Whether readings or planned work are of the units of a log."""
    ids = [one.roles.columns.get("unit_id") for one in (source, log)]
    if source.has_failures or source.roles.kind == "units" or ids[0] is None or ids[1] is None:
        return False
    return shared_ids(ids[1], ids[0]) >= 0.5


def _is_same_log(one: _Source, other: _Source) -> bool:
    """Whether two dated tables are exports of one log: of the same columns, or of periods that do not overlap."""
    pair = (one, other)
    if not all(source.has_failures and {"unit_id", "date"} <= set(source.roles.columns) for source in pair):
        return False
    headers = [set(map(header_key, source.roles.table.grid.header)) for source in pair]
    keys = [
        [header_key(source.roles.columns[name].header) for name in ("unit_id", "date")] for source in pair
    ]
    early, late = sorted(
        (source.rows.select(pl.min("date"), last=pl.max("date")).row(0) for source in pair), key=str
    )
    return headers[0] == headers[1] or (keys[0] == keys[1] and str(early[1]) <= str(late[0]))


def _list_units(
    starter: Starter, fleet: list[_Source], drafts: list[Draft], folder: Path, asker: Asker
) -> pl.DataFrame | None:
    """With no list of units, write one where the log shows enough. Its draft joins `drafts`."""
    log = fleet[0]
    if not log.has_failures or log.roles.is_triangle or "date" not in log.roles.columns:
        return None
    rows = pl.concat(
        source.rows.select(
            "unit_id", "date", action="action" if source.roles.has_events else pl.lit("inspection")
        )
        for source in fleet
    )
    is_whole = len(fleet) == 1 or not log.roles.in_service
    units = population.units_of(log.roles, rows, settings(log.draft)) if is_whole else None
    if question := population.missing_survivors(log.roles, rows, is_listed=units is not None):
        log.draft.ask(question, asker)
    if units is None:
        starter.notes.append(
            f"There is no list of the units of {log.draft.name}, so each unit is observed from its first record, "
            "and that record is not counted. For true ages, add a units source with in-service dates."
        )
        return None
    name = slug(f"{UNITS_PREFIX}{log.draft.name}", [draft.name for draft in starter.drafts])
    starter.unit_lists[folder / f"{name}.csv"] = units
    draft = Draft("sources", name, f"You gave no list of units, so `init` wrote one from {log.draft.name}.")
    draft.set("kind", "units")
    if log.roles.in_service and "in_service_date" in units.columns:
        draft.guess("path", f"{name}.csv", f"in service from {log.roles.in_service.header!r}")
        draft.note("Add the units that never failed, and each new one.")
    else:
        draft.guess("path", f"{name}.csv", "ids only: all seem to have been in service throughout the log")
        draft.note(
            "Add the units that never failed, and each new one. For true ages, add an in_service_date column."
        )
    starter.drafts.append(draft)
    drafts.append(draft)
    no_date = pl.lit(None, pl.Date)
    return pl.concat(
        [units.clear().with_columns(in_service_date=no_date, retired_date=no_date), units], how="diagonal"
    )


def _logs(fleet: list[_Source], units: pl.DataFrame | None, asker: Asker) -> list[Log]:
    logs: dict[_Source, Log] = {}
    for source in fleet:
        if source.roles.kind == "units":
            continue
        rows = sound_rows(source.draft, source.rows, units, asker)
        if not source.has_failures:
            continue
        if log := next((log for first, log in logs.items() if _is_same_log(source, first)), None):
            log.sources.append(source.draft.name)
            log.events = pl.concat([log.events, rows], how="diagonal_relaxed")
        else:
            logs[source] = Log([source.draft.name], source.roles, rows, units)
    return list(logs.values())
