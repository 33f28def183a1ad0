"""Finds what a model's table names: its fleet, its sources and its columns."""

from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Literal, NamedTuple

from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.config.model import ModelConfig
from prefect_reliability.schemas.errors import ConfigError
from prefect_reliability.schemas.rows import header_key
from prefect_reliability.warehouse.columns import Columns
from prefect_reliability.warehouse.fleets import KnownUnits, find_fleets
from prefect_reliability.warehouse.sql import CURRENT, SOUND, Connection, among

_EVENT_FIELDS = ("mode", "component", "position", "event_id")
_UNIT_FIELDS = ("unit_id", "in_service_date", "retired_date")


class Place(NamedTuple):
    table: Literal["units", "events"]
    column: str


@dataclass(frozen=True)
class Scope:
    """The part that each source of a fleet plays in one model."""

    fleet: KnownUnits
    units: list[str]
    failures: list[str]
    """The sources whose failures count."""
    observed: list[str]
    """Those and the others, whose renewals, ends and readings still tell about the same units."""
    population: list[str]
    """With no units source, the sources whose units make up the fleet."""
    actions: dict[str, set[str]]

    def sources(self, model: ModelConfig) -> frozenset[str]:
        """The sources without which the model's figures would be wrong."""
        metered = set(model.age_scales()) | set(model.limit)
        needed = {*self.units, *self.failures}
        for name in self.observed:
            source = self.fleet.sources[name]
            if source.kind == "readings":
                if metered & set(source.meters) or not self.units:
                    needed.add(name)
            elif {"preventive", "end"} & {*source.actions, *self.actions.get(name, ())}:
                needed.add(name)
        return frozenset(needed)


def pools_events(model: ModelConfig) -> bool:
    """Whether the model expects a list of units, and events that name none of them."""
    return getattr(model, "method", None) in ("pooled", "poisson", "deconvolution")


def find_scope(db: Connection, config: Config, name: str) -> Scope:
    fleet = _fleet(find_fleets(db, config), name, config.models[name])
    chosen = config.models[name].where.get("source", [])
    nameless = [source for source, fields in fleet.fields.items() if "unit_id" not in fields]
    if chosen and set(chosen) <= set(nameless) and not pools_events(config.models[name]):
        # Rows that are their own units have nothing to do with the units of other sources.
        fleet = KnownUnits(
            {one: fleet.sources[one] for one in nameless}, {one: fleet.fields[one] for one in nameless}
        )
    failures = [source for source in fleet.events if source in chosen] or fleet.events
    units = [source for source in fleet.units if source in chosen] or fleet.units
    others = [source for source in fleet.observations if source not in failures]
    actions = {
        source: set(words)
        for source, words in db.execute(
            f"""SELECT source, list(DISTINCT action) FROM records
            WHERE {among(others)} AND {CURRENT} AND {SOUND} GROUP BY source"""
        ).fetchall()
    }
    if not units:
        # A file with failures and ends of its own is a whole study, and no part of this one.
        others = [source for source in others if not {"failure", "end"} <= actions.get(source, set())]
    survivors = [source for source in others if "failure" not in actions.get(source, ())]
    others = [source for source in others if source not in nameless or (source in survivors and not units)]
    survivors = [source for source in survivors if source in others]
    return Scope(fleet, units, failures, sorted(failures + others), sorted(failures + survivors), actions)


def _fleet(fleets: list[KnownUnits], name: str, model: ModelConfig) -> KnownUnits:
    chosen = set(model.where.get("source", []))
    options = [fleet for fleet in fleets if fleet.events and chosen <= set(fleet.sources)]
    if not options:
        raise ConfigError(
            f"models.{name}.where.source: no fleet with a source of events holds all of {', '.join(sorted(chosen))}. "
            "Give sources that share units the same `fleet`."
            if chosen
            else f"models.{name}: there is no source of kind `warranty` or `maintenance` to draw failures from."
        )

    def measures(fleet: KnownUnits) -> bool:
        dated = fleet.has("date", fleet.events) or not fleet.fields
        return {*model.age_scales(), *model.limit} <= {*fleet.meters(), *(["days"] if dated else [])}

    options = [fleet for fleet in options if measures(fleet)] or options
    if len(options) > 1:
        raise ConfigError(
            f"models.{name}: these sources describe different fleets: "
            f"{'; '.join(', '.join(fleet.sources) for fleet in options)}. "
            f'Choose one with where = {{ source = "{options[0].events[0]}" }}.'
        )
    for scale in (*model.age_scales(), *model.limit):
        if scale != "days" and scale not in options[0].meters():
            raise ConfigError(
                f"models.{name}: none of {', '.join(options[0].sources)} has a meter {scale!r}."
            )
    return options[0]


def places(model: str, key: str, name: str, scope: Scope, columns: Columns) -> list[Place]:
    """Where the column `name` may be, likeliest first. `key` is empty for a column that a fit or a plan reads."""
    fleet, wanted = scope.fleet, header_key(name)
    known: list[tuple[str, Place]] = [
        ("source", Place("events", "source")),
        ("action", Place("events", "action")),
    ]
    known += [(field, Place("events", field)) for field in _EVENT_FIELDS if fleet.has(field, scope.observed)]
    known += [
        (field, Place("units", field)) for field in _UNIT_FIELDS if fleet.has(field, list(fleet.sources))
    ]
    if key == "where" and fleet.has("cost", scope.observed):
        headers = [fleet.sources[source].headers("cost") for source in scope.observed]
        known += [
            (label, Place("events", "cost"))
            for label in ("cost", *(one[0] for one in headers if len(one) == 1))
        ]
    for table, sources in (("units", fleet.units), ("events", scope.observed)):
        for source in sources:
            for field, header in fleet.sources[source].columns.items():
                if field in (*_EVENT_FIELDS, *_UNIT_FIELDS) and isinstance(header, str):
                    known.append((header, Place("units" if field in _UNIT_FIELDS else "events", field)))
        held = columns.of(sources)
        known += [(held[column], Place(table, column)) for column in held if column.startswith("attr:")]  # type: ignore[arg-type]
    if not key and fleet.units:
        known = [(label, place) for label, place in known if place.table == "units"]
    if found := [place for label, place in known if header_key(label) == wanted]:
        return list(dict.fromkeys(found))
    for settings in fleet.sources.values():
        if [header_key(header) for header in settings.headers("action")] == [wanted]:
            raise ConfigError(
                f"models.{model}: the column {name!r} is read as `action`, so it cannot also select rows. "
                "Use the source's `actions` to say which of its words are failures."
            )
    owners = fleet.units if not key and fleet.units else list(fleet.sources)
    raise ConfigError(
        f"models.{model}{'.' if key else ''}{key}: there is no column {name!r} in {', '.join(owners)}. "
        + nearest(name, (label for label, _ in known))
    )


def nearest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the closest of `choices`, or the first few."""
    by_key = {choice.lower(): choice for choice in choices}
    if close := get_close_matches(word.lower(), by_key, n=1):
        return f"Did you mean {by_key[close[0]]!r}?"
    shown = list(by_key.values())
    return (
        f"There are: {', '.join(shown[:20])}{', ...' if len(shown) > 20 else ''}."
        if shown
        else "It is always blank."
    )
