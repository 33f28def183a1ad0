"""The models that a fleet's data can support."""

from collections.abc import Iterator
from datetime import date, timedelta

import polars as pl

from prefect_reliability.sources.starter.draft import Draft
from prefect_reliability.sources.starter.roles import Roles

STALE = timedelta(days=180)
FEW_UNITS = 5


def suggest_models(
    name: str, roles: Roles, events: pl.DataFrame, units: pl.DataFrame | None, *, shares_config: bool
) -> Iterator[Draft]:
    """Drafts for one source of events, given its sound rows and those of its units."""
    failures = events.filter(pl.col("action") == "failure")
    if failures.is_empty():
        return
    dated = roles.is_triangle or "date" in roles.columns
    scale = "days" if dated else next(iter(roles.meters))
    one_each = "unit_id" not in roles.columns or (
        events["unit_id"].is_unique().all() and (not dated or "end" in roles.actions)
    )
    one_unit = not one_each and events["unit_id"].n_unique() == 1 and (units is None or units.height == 1)

    def model(suffix: str, kind: str, about: str, *, is_offer: bool = False) -> Draft:
        draft = Draft("models", f"{name}{suffix}", about, is_offer)
        draft.set("kind", kind)
        if kind != "time_scale":
            draft.set("scale", scale)
        if shares_config:
            draft.set("where", {"source": name})
        if dated and not roles.is_triangle:
            _set_period(draft, events, units)
        return draft

    if one_each or roles.is_triangle:
        main = model(
            "", "life", "Each unit fails at most once: its life distribution, with B10 and mean life."
        )
        main.guess("first_failure_only", True, "a failed unit leaves the data")
    else:
        main = model(
            "", "competing_risks", "Units are repaired and run on: how the rate of failures changes with age."
        )
        if (events["unit_id"].n_unique() if units is None else units.height) < FEW_UNITS:
            main.set("frailty", False, "too few units to measure how much they differ")
    if groups := _groups(roles.units or roles):
        main.offer(
            "group_by",
            groups[:1],
            "one fit for each value" + (f"; or {', '.join(groups[1:6])}" if groups[1:] else ""),
        )
    if dated and roles.kind == "warranty" and not roles.is_triangle:
        main.offer(
            "limit",
            {"days": 1095},
            "if claims stop when the warranty ends, say when, or the rate will seem to fall",
        )
    yield main

    scales = [meter for meter, column in roles.meters.items() if column.filled > 0.95]
    if one_each and len(scales) > 1:
        blend = model("_scale", "time_scale", "Which blend of the two meters ages a unit.")
        blend.set("scales", scales[:2])
        blend.set("first_failure_only", True)
        yield blend
    if one_unit:
        yield model(
            "_growth", "growth", "If this is one system under development: is it improving?", is_offer=True
        )
    elif not one_each and not roles.is_triangle:
        slots = model(
            "_slots",
            "srp",
            "If each failure replaces one of several like parts: the part's life.",
            is_offer=True,
        )
        slots.set("slots", 4, "how many such parts a unit has")
        yield slots
    if dated:
        forecast = Draft("forecasts", name, "Failures by month, and the units most at risk.")
        forecast.set("model", main.name)
        forecast.set("months", 12)
        yield forecast
    policy = Draft(
        "policies", name, "For the best interval and a schedule, put in your own two costs.", is_offer=True
    )
    policy.set("model", main.name)
    policy.set("planned_cost", 400)
    policy.set("failure_cost", 5000)
    yield policy


def _set_period(draft: Draft, events: pl.DataFrame, units: pl.DataFrame | None) -> None:
    """Time that the records do not cover must not count as time without failures."""
    dates = events["date"].drop_nulls().sort()
    years = dates.dt.year().alias("year").value_counts()
    first_year = years.filter(pl.col("count") >= pl.col("count").median() / 4)["year"].min()
    begins = dates.filter(dates.dt.year() == first_year)[0].replace(day=1)
    if units is not None:
        older = (units["in_service_date"] < begins - timedelta(days=730)).sum()
        if older > units.height / 10:
            draft.guess(
                "observed_from",
                begins,
                f"the records seem to begin here, and {older:,} units are years older",
            )
    if dates[-1] < date.today() - STALE:
        draft.guess("observed_to", dates[-1], "the records end here; remove this line once new ones arrive")


def _groups(roles: Roles) -> list[str]:
    used = [*roles.columns.values(), *roles.meters.values()]
    columns = [
        column
        for column in roles.table.columns
        if column not in used
        and column.filled > 0.9
        and 1 < len(column.distinct) <= 12
        and not column.is_number
    ]
    columns.sort(key=lambda column: -(column.values.unique_counts().entropy() or 0))
    return [] if roles.is_triangle else [column.header for column in columns]
