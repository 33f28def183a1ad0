"""Which parts of a unit a model follows, and which rows renew them."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from prefect_reliability.schemas.config.model import ModelConfig
from prefect_reliability.schemas.errors import InputError
from prefect_reliability.schemas.rows import fold_text
from prefect_reliability.warehouse.exposure.notes import Notes
from prefect_reliability.warehouse.exposure.selection import FAILURE
from prefect_reliability.warehouse.exposure.spans import numbers

Part = tuple[str | None, str | None]
"""A component and a position."""

_MOST_LIVES = 30_000_000
_PAIR = ["component", "position"]
_PREVENTIVE = pl.col("action") == "preventive"
_CHOSEN = pl.col("chosen")


@dataclass(frozen=True)
class Parts:
    """Every unit has all of `parts`, and each of them has a history of its own."""

    parts: list[Part]
    cuts: pl.DataFrame
    """The rows that end a window, with the `part` that each one ends, sorted by unit, part and time."""
    inside: pl.DataFrame
    """The rows that happen within windows, sorted by unit and time."""
    renewals: pl.DataFrame


def find_parts(
    events: pl.DataFrame, model: ModelConfig, fixed: dict[str, list[str]], whole_rows: bool, notes: Notes
) -> Parts:
    """`events` has `chosen` for this group. `fixed` holds the components and positions that the config names."""
    timeline = model.windows()
    if timeline == "process" and not events.select((_PREVENTIVE & _CHOSEN).any()).item():
        failures = events if events["chosen"].all() else events.filter(_CHOSEN)
        return Parts([(None, None)], events.clear().with_columns(part=0), failures, events.clear())
    work = events.filter(FAILURE | (_PREVENTIVE & _CHOSEN))
    seen = work.select(*_PAIR, failed=FAILURE, chosen=_CHOSEN).unique().sort(pl.all()).rows()
    parts: list[Part] = [(None, None)] if whole_rows else _parts(seen, model, fixed)
    components = list(dict.fromkeys(component for component, _ in parts))
    if timeline != "process" and len(components) > 1:
        notes.say(
            f"Several components are taken as one kind of part ({_listed(components)}). "
            'Choose one with `where`, or set group_by = ["component"].',
            warn=True,
        )
    if components == [None] and not whole_rows and any(part and not failed for part, _, failed, _ in seen):
        notes.say(
            "These failures have no component, so replacing a single part does not reset the unit's age."
        )
    if timeline == "lives":
        return _lives(work, seen, parts, model, whole_rows, notes)

    def covered(component: str | None, position: str | None) -> list[bool]:
        return [component in (None, part[0]) and position in (None, part[1]) for part in parts]

    renewed = [(component, position) for component, position, failed, _ in seen if not failed]
    if timeline == "process":
        resets = [pair for pair in renewed if all(covered(*pair))]
        cuts = _having(work.filter(_PREVENTIVE), resets)
        return Parts([(None, None)], cuts.with_columns(part=0), work.filter(FAILURE & _CHOSEN), cuts)
    cuts = _having(
        work.filter(_PREVENTIVE), [pair for pair in renewed if pair[1] is None and all(covered(*pair))]
    )
    # A part that failed in a way that this model does not count was renewed all the same.
    named = pl.col("component").is_in([component for component in components if component]).fill_null(False)
    ours = (named | (_PREVENTIVE & pl.col("component").is_null())) & ~(FAILURE & _CHOSEN)
    if "position" in fixed:
        ours &= pl.col("position").is_in(fixed["position"]).fill_null(True)
    placed = pl.col("position").is_not_null()
    unplaced = work.filter(ours & FAILURE & ~placed)
    notes.count(
        "replacements_not_counted",
        "Failures of this component that the model does not count, and whose slots are taken as not renewed",
        notes.tally(unplaced["unit"].to_numpy()),
        warn_above=0,
    )
    inside = work.filter((FAILURE & _CHOSEN) | (ours & placed))
    renewals = pl.concat([cuts, inside.filter(_PREVENTIVE)]).sort("unit", maintain_order=True)
    return Parts([(None, None)], cuts.with_columns(part=0), inside, renewals)


def _parts(seen: list[tuple], model: ModelConfig, fixed: dict[str, list[str]]) -> list[Part]:
    """A position that any row names for a component is on every unit, whether or not it ever failed."""
    counted = [(component, position) for component, position, failed, chosen in seen if failed and chosen]
    components = dict.fromkeys([*fixed.get("component", []), *(component for component, _ in counted)]) or [
        None
    ]
    named: dict[str | None, dict[str, str]] = {}
    for component, position, _, _ in seen:
        if position is not None:
            named.setdefault(component, {})[fold_text(position)] = position
    parts: list[Part] = []
    for component in components:
        given = {fold_text(position): position for position in model.positions} | named.get(component, {})
        positions: list[str | None] = [*sorted(fixed.get("position", given.values()))]
        if not positions or (model.windows() != "lives" and (component, None) in counted):
            positions.append(None)
        parts += [(component, position) for position in positions]
    return parts


def _lives(
    work: pl.DataFrame,
    seen: list[tuple],
    parts: list[Part],
    model: ModelConfig,
    whole_rows: bool,
    notes: Notes,
) -> Parts:
    if len(parts) * len(notes.group) > _MOST_LIVES and len(parts) > 1:
        raise InputError(
            f"The rows name {len(parts):,} components and positions, too many to follow on each of "
            f"{len(notes.group):,} units. Choose a component with `where`, and check what `position` is read from."
        )
    number = {part: place for place, part in enumerate(parts)}
    ends: list[tuple] = []
    for component, position, failed, chosen in seen:
        if whole_rows:
            ended = [0]
        elif failed:
            ended = [number[component, position]] if (component, position) in number else []
        else:
            ended = [
                n
                for part, n in number.items()
                if component in (None, part[0]) and position in (None, part[1])
            ]
        ends += [(component, position, failed, chosen, place) for place in ended]
    keys = {name: work.schema[name] for name in _PAIR} | {"failed": pl.Boolean(), "chosen": pl.Boolean()}
    table = pl.DataFrame(ends, schema=keys | {"part": pl.Int32()}, orient="row")
    work = work.with_columns(failed=FAILURE)
    cuts = work.join(table, on=list(keys), nulls_equal=True, maintain_order="left")
    # Where several rows end one life at once, a failure that counts is the one that did.
    cuts = cuts.sort("unit", "part", "time", ~(FAILURE & _CHOSEN), maintain_order=True)
    if any(position for _, position in parts):
        _note_positions(work, cuts, parts, model, notes)
    renewals = work.filter(_PREVENTIVE).join(
        table, on=list(keys), how="semi", nulls_equal=True, maintain_order="left"
    )
    return Parts(parts, cuts, work.clear(), renewals)


def _note_positions(
    work: pl.DataFrame, cuts: pl.DataFrame, parts: list[Part], model: ModelConfig, notes: Notes
) -> None:
    placed = [(component, None) for component, position in parts if position]
    lost = _having(work.filter(FAILURE & _CHOSEN), list(dict.fromkeys(placed)))
    notes.count(
        "failures_without_position",
        "Failures left out, as they name no position (an `srp` model can use them)",
        notes.tally(lost["unit"].to_numpy(), numbers(lost, "quantity")),
        warn_above=0,
    )
    positions = list(dict.fromkeys(position for _, position in parts if position))
    if model.positions:
        listed = {fold_text(position) for position in model.positions}
        if strays := [position for position in positions if fold_text(position) not in listed]:
            notes.say(f"The rows name positions that `positions` lacks: {_listed(strays)}.", warn=True)
        return
    notes.say(
        f"Every unit is taken to have the positions that the rows name ({_listed(positions)}). "
        "If there are others, list them all in `positions`."
    )
    # A group that never touches some position, though it fails often, may be built differently.
    failed = cuts.filter(FAILURE)
    group = notes.group[failed["unit"].to_numpy()].astype(np.int64)
    touched = np.unique(group * len(parts) + failed["part"].to_numpy()) // len(parts)
    busy = notes.tally(failed["unit"].to_numpy()) >= 10 * len(parts)
    notes.say(
        "Some of those positions never failed in this group. If its units lack them, give it a model of its own.",
        warn=True,
        where=busy & (np.bincount(touched, minlength=notes.groups) < failed["part"].n_unique()),
    )


def _having(rows: pl.DataFrame, pairs: list) -> pl.DataFrame:
    wanted = pl.DataFrame(pairs, schema={name: rows.schema[name] for name in _PAIR}, orient="row")
    return rows.join(wanted, on=_PAIR, how="semi", nulls_equal=True, maintain_order="left")


def _listed(names: list) -> str:
    return ", ".join(name or "unnamed" for name in names[:12]) + (", ..." if len(names) > 12 else "")
