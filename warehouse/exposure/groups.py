"""Builds every group of a model. Groups of units are slices of one pass; each group of events takes a pass."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import polars as pl

from prefect_reliability.schemas.errors import InputError
from prefect_reliability.schemas.model_input import GroupData
from prefect_reliability.spill import side_by_side
from prefect_reliability.warehouse.exposure.clock import Clock, set_clock
from prefect_reliability.warehouse.exposure.frames import Writer
from prefect_reliability.warehouse.exposure.notes import Notes
from prefect_reliability.warehouse.exposure.parts import Parts, find_parts
from prefect_reliability.warehouse.exposure.rows import ModelRows
from prefect_reliability.warehouse.exposure.selection import BLANK, FAILURE, Selection, passes, select
from prefect_reliability.warehouse.exposure.service import service_spells
from prefect_reliability.warehouse.exposure.spans import numbers
from prefect_reliability.warehouse.exposure.tickets import one_ticket_each
from prefect_reliability.warehouse.exposure.turnover import retirements
from prefect_reliability.warehouse.exposure.windows import cut_stretches, place_events
from prefect_reliability.warehouse.exposure.work import planned_work
from prefect_reliability.wording import listed

_MOST_UNIT_COPIES = {"process": 200_000_000, "slots": 200_000_000, "lives": 20_000_000}
_MOST_GROUPS = 10_000
_FEWEST_TO_RULE_OUT = 20
Values = dict[str, str | None]


def build_groups(rows: ModelRows) -> list[GroupData]:
    """The model's groups, sorted by name. There is always at least one."""
    selection = select(rows)
    _refuse_too_many(rows, len(selection.unit_groups))
    rows = _without_bystanders(replace(rows, events=rows.events.clear()), selection.events)
    notes = Notes(selection.units["group"].to_numpy(), len(selection.unit_groups), rows.files)
    for text in (*selection.warnings, *selection.notes):
        notes.say(text, warn=text in selection.warnings)
    if selection.units.is_empty():
        notes.say("No unit that this model covers was in service by the as-of date.")
    clock = set_clock(rows, selection, notes)
    selection = replace(selection, events=selection.events.clear())
    _note_idle_sources(rows, selection, clock, notes)
    groups = list(_groups(rows, selection, clock, notes))
    names = [group.group for group in groups]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(
            f"models.{rows.name}.group_by: two groups would both be called {twice!r}, since a value holds a slash."
        )
    return sorted(groups, key=lambda group: group.group or "")


def _refuse_too_many(rows: ModelRows, groups: int) -> None:
    if groups > _MOST_GROUPS:
        raise InputError(
            f"models.{rows.name}.group_by: {listed(rows.model.group_by)} would make {groups:,} groups, each with a "
            f"fit of its own, and the most is {_MOST_GROUPS:,}. Group by a column with fewer values, or narrow the "
            "model with `where`."
        )


def _without_bystanders(rows: ModelRows, events: pl.DataFrame) -> ModelRows:
    """A source with many failures, none of which `where` selects, can neither hold the model nor cut it short."""
    scope = rows.scope
    if len(scope.failures) < 2 or not scope.units or not rows.model.where:
        return rows
    tally = events.group_by("source", "action").agg(pl.len(), pl.any("chosen"))
    failures = tally.filter(FAILURE, pl.col("source").is_in(scope.failures))
    apart = set(failures.filter(~pl.col("chosen"), pl.col("len") >= _FEWEST_TO_RULE_OUT)["source"])
    if not apart or not failures["chosen"].any():
        return rows
    cuts = tally.filter(pl.col("chosen") | (pl.col("action") == "end"))
    narrowed = replace(
        scope,
        failures=[source for source in scope.failures if source not in apart],
        actions=scope.actions | {source: set(cuts.filter(source=source)["action"]) for source in apart},
    )
    arrivals = {source: days for source, days in rows.arrivals.items() if source not in apart}
    return replace(rows, sources=narrowed.sources(rows.model), arrivals=arrivals)


def _groups(rows: ModelRows, selection: Selection, clock: Clock, shared: Notes) -> Iterator[GroupData]:
    model, writer = rows.model, Writer(clock, rows.model, selection.units)
    units, quantity = side_by_side(writer.units()), numbers(selection.units, "quantity")
    bounds = np.searchsorted(shared.group, np.arange(shared.groups + 1))
    retired = _split(retirements(selection.units), "unit", bounds, bounds, bounds)
    spells = _split(service_spells(selection.units, rows.as_of), "unit", bounds, bounds, bounds)
    entries = selection.entries.partition_by("group", as_dict=True, include_key=False)
    ungrouped = float(selection.entries.filter(pl.col("group").is_null())["quantity"].sum())
    previous: Parts | None = None
    for values, events in _event_groups(rows, selection, clock.events):
        notes = shared.copy()
        fixed = selection.fixed | {
            selection.event_columns[name]: [value] for name, value in values.items() if value is not None
        }
        merged = one_ticket_each(events, selection.units, clock, model, rows.name, notes)
        parts = find_parts(merged, model, fixed, selection.whole_rows, notes)
        # Groups of events that share their renewals share their windows too, and the memory for them.
        if previous is None or model.windows() == "lives" or not _same_cuts(parts, previous):
            stretches = cut_stretches(clock, parts, model, quantity, notes)
            windows = side_by_side(writer.windows(parts, stretches))
            running = side_by_side(writer.running(parts, stretches))
            readings = writer.readings(stretches)
            first_window = np.searchsorted(windows["unit"].to_numpy(), bounds)
            pieces = [
                _split(windows, "unit", bounds, bounds, first_window),
                _split(running, "unit", bounds, bounds, first_window),
                _split(readings, "window", first_window, bounds, first_window),
            ]
        previous = parts
        placed, stretch, ages = place_events(clock, parts, stretches, model, notes)
        inside = _split(
            writer.events(placed, stretches.window[stretch], ages), "unit", bounds, bounds, first_window
        )
        renewals = _split(writer.renewals(parts), "unit", bounds, bounds, first_window)
        work = _split(planned_work(events, fixed, rows.scope.failures), "unit", bounds, bounds, bounds)
        doubts = _split(notes.doubts(), "unit", bounds, bounds, first_window)
        flagged = units.with_columns(writer.other_claims(events))
        for place, own in enumerate(selection.unit_groups):
            warnings, plain_notes, counts = notes.of(place)
            labels = [
                label or BLANK for name in model.group_by if (label := (own | values).get(name, "")) != ""
            ]
            yield GroupData(
                name=rows.name,
                model=model,
                group="/".join(labels) or None,
                as_of=rows.as_of,
                dated=clock.dated,
                scales=clock.scales,
                units=flagged[bounds[place] : bounds[place + 1]],
                windows=pieces[0][place],
                running=pieces[1][place],
                readings=pieces[2][place],
                events=inside[place],
                renewals=renewals[place],
                work=work[place],
                spells=spells[place],
                sources=rows.sources,
                warnings=warnings,
                notes=plain_notes,
                counts=counts,
                observed_to=clock.observed_to,
                last_event_date=selection.last_event_date,
                last_reported_date=selection.last_reported_date,
                arrivals=rows.arrivals,
                retirements=retired[place],
                entries=entries.get((place,), pl.DataFrame()),
                entries_without_group=ungrouped,
                doubts=doubts[place].drop("unit"),
                files=rows.files,
            )


def _event_groups(
    rows: ModelRows, selection: Selection, events: pl.DataFrame
) -> Iterator[tuple[Values, pl.DataFrame]]:
    """Each combination of the events' own `group_by` values, and `events` with `chosen` narrowed to it."""
    columns = selection.event_columns
    keys = list(dict.fromkeys(columns.values()))
    found = (
        events.filter(FAILURE & pl.col("chosen")).select(keys).unique().sort(keys) if keys else pl.DataFrame()
    )
    if found.is_empty():
        yield {}, events
        return
    _refuse_too_many(rows, found.height * len(selection.unit_groups))
    if found.height * selection.units.height > _MOST_UNIT_COPIES[rows.model.windows()]:
        raise InputError(
            f"models.{rows.name}.group_by: {found.height:,} groups of events, each on all {selection.units.height:,} "
            "units, are too many. Narrow the model with `where`, or read that column as `mode` and fit one model."
        )
    for row in found.iter_rows(named=True):
        chosen = pl.all_horizontal("chosen", *(passes(events, key, [row[key]]) for key in keys))
        yield {name: row[column] for name, column in columns.items()}, events.with_columns(chosen=chosen)


def _same_cuts(one: Parts, other: Parts) -> bool:
    return one.cuts.select("unit", "time").equals(other.cuts.select("unit", "time"))


def _split(
    frame: pl.DataFrame, by: str, edges: np.ndarray, first_unit: np.ndarray, first_window: np.ndarray
) -> list[pl.DataFrame]:
    """Each group's rows of a frame sorted by `by`, with units and windows numbered within the group."""
    if len(edges) == 2:
        return [frame]
    cuts = np.searchsorted(frame[by].to_numpy(), edges)
    within = (
        frame[name] - pl.Series(np.repeat(first[:-1], np.diff(cuts)))
        for name, first in (("unit", first_unit), ("window", first_window))
        if name in frame.columns
    )
    frame = frame.with_columns(side_by_side(within))
    return [frame[start:stop] for start, stop in pairwise(cuts)]


def _note_idle_sources(rows: ModelRows, selection: Selection, clock: Clock, notes: Notes) -> None:
    """A list of units on which none of these failures ever falls may be of another fleet, and dilute this one."""
    if len(rows.scope.units) < 2 or "source" not in selection.units.columns:
        return
    failed = clock.events.select(pl.col("unit").filter(FAILURE & pl.col("source").is_in(rows.scope.failures)))
    struck = set(selection.units["source"].gather(failed.to_series()).unique())
    for source in sorted(set(selection.units["source"].drop_nulls().unique()) - struck) if struck else []:
        notes.say(
            f"No unit of {source!r} has a failure in {', '.join(rows.scope.failures)}, and all count as survivors. "
            "If they are another fleet, give its sources a `fleet`.",
            warn=True,
            where=notes.tally(np.flatnonzero((selection.units["source"] == source).fill_null(False))) > 0,
        )
