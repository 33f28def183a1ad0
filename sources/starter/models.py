"""The models that a fleet's data can support."""

from collections.abc import Iterator
from dataclasses import dataclass

import polars as pl

from prefect_reliability.sources.starter.draft import Asker, Draft
from prefect_reliability.sources.starter.period import ask_about_cover, set_period
from prefect_reliability.sources.starter.population import first_day
from prefect_reliability.sources.starter.roles import Roles
from prefect_reliability.sources.starter.tables import SHEET

FEW_UNITS = 5


@dataclass
class Log:
    """The sources that make up one record of failures, such as an export for each year."""

    sources: list[str]
    roles: Roles
    events: pl.DataFrame
    """The rows that would be loaded."""
    units: pl.DataFrame | None


def suggest_models(log: Log, asker: Asker, *, shares_config: bool) -> Iterator[Draft]:
    name, roles, events, units = log.sources[0], log.roles, log.events, log.units
    dated = roles.is_triangle or events["date"].count() > 0
    if not (events["action"] == "failure").any() or not (dated or roles.meters):
        return
    scale = "days" if dated else next(iter(roles.meters))
    has_survivors = (events["action"] == "end").any()
    one_each = (
        roles.is_triangle
        or not events["unit_id"].count()
        or (events["unit_id"].is_unique().all() and (not dated or has_survivors or roles.is_life_table))
    )
    fleet_size = events["unit_id"].n_unique() if units is None else units.height
    main = Draft("models", name)

    def model(draft: Draft, kind: str, about: str) -> Draft:
        draft.about = about
        draft.set("kind", kind)
        if kind != "time_scale":
            draft.set("scale", scale)
        if shares_config:
            draft.set("where", {"source": log.sources if log.sources[1:] else name})
        for key in ("observed_from", "observed_to", "limit"):
            if key in main.values:
                draft.set(key, main.values[key])
        return draft

    if one_each:
        model(main, "life", "Each unit fails at most once: its life distribution, with B10 and mean life.")
        main.guess("first_failure_only", True, "a failed unit leaves the data")
    else:
        model(
            main,
            "competing_risks",
            "Repairable units: how the rate of occurrence of failures (ROCOF) changes with age.",
        )
        if fleet_size < FEW_UNITS:
            main.set("frailty", False, "too few units to measure how much they differ")
    if dated and not roles.is_triangle:
        _set_observation(main, log, asker)
    if groups := _groups(roles.units or roles):
        others = f"; or {', '.join(groups[1:6])}" if groups[1:] else ""
        main.offer("group_by", groups[:1], f"one fit for each value{others}")
    yield main

    scales = [meter for meter, column in roles.meters.items() if column.filled > 0.95]
    if one_each and len(scales) > 1:
        blend = model(
            Draft("models", f"{name}_scale"),
            "time_scale",
            "Which combination of the two meters best measures age.",
        )
        blend.set("scales", scales[:2])
        blend.set("first_failure_only", True)
        yield blend
    if not one_each and fleet_size == 1:
        about = "If this is one system under development: its reliability growth."
        yield model(Draft("models", f"{name}_growth", is_offer=True), "growth", about)
    elif not one_each:
        about = "If each failure replaces one of several identical parts: the part's life."
        slots = model(Draft("models", f"{name}_slots", is_offer=True), "srp", about)
        slots.set("slots", 4, "how many such parts a unit has")
        yield slots
    yield from _decisions(name, dated=dated)


def _set_observation(draft: Draft, log: Log, asker: Asker) -> None:
    roles = log.roles
    units = log.units if log.units is not None and log.units["in_service_date"].count() else None
    if log.units is not None and units is None:
        why = "the units have no in-service dates, so ages count from the start of the records"
        draft.guess("observed_from", first_day(log.events), why)
    shipped = roles.units.columns.get("in_service_date") if roles.units else None
    if (
        shipped
        and shipped.says(r"\bship|produc|buil[dt]|manufac")
        and roles.in_service
        and not roles.in_service.says("ship")
    ):
        why = f"the units' {shipped.header!r} comes before their sale, and the claims show by how much"
        draft.guess("sale_date", roles.in_service.header, why)
    set_period(draft, log.events, units, roles, asker)
    if roles.kind == "warranty" and not (
        units is not None and ask_about_cover(draft, log.events, units, asker)
    ):
        draft.offer(
            "limit",
            {"days": 1095},
            "if claims stop when the warranty ends, say when, or the failure rate will seem to fall",
        )


def _decisions(name: str, *, dated: bool) -> Iterator[Draft]:
    if dated:
        measures = Draft("kpis", name, "The failure rate, MTBF, cost and the like by month, and a Pareto.")
        measures.set("model", name)
        yield measures
        forecast = Draft("forecasts", name, "Failures by month, and the units most at risk.")
        forecast.set("model", name)
        forecast.set("months", 12)
        yield forecast
    policy = Draft(
        "policies", name, "For the best interval and a schedule, put in your own two costs.", is_offer=True
    )
    policy.set("model", name)
    policy.set("planned_cost", 400)
    policy.set("failure_cost", 5000)
    yield policy


def _groups(roles: Roles) -> list[str]:
    columns = [
        column
        for column in roles.free()
        if column.filled > 0.9
        and 1 < len(column.distinct) <= 12
        and column.header != SHEET
        and not (column.is_number or column.is_date)
    ]
    columns.sort(key=lambda column: -(column.values.unique_counts().entropy() or 0))
    return [] if roles.is_triangle else [column.header for column in columns]
