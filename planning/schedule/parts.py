"""The parts that the schedule will take from the stores, beside those held against failures."""

from collections import Counter
from datetime import date, timedelta

import polars as pl

from prefect_reliability.schemas.config import Config


def with_planned_demand(
    spares: pl.DataFrame, schedule: pl.DataFrame, config: Config, as_of: date
) -> pl.DataFrame:
    """Fills `planned_demand` from the jobs of the same model that are dated within the lead time.

    It stays null where no job of that model fits parts, and on rows that are by mode.
    """
    if not config.spares:
        return spares
    jobs = schedule.select("policy", "group", "component", "due_date", "parts").drop_nulls("parts")
    demand: list[float | None] = [None] * spares.height
    for name, settings in config.spares.items():
        policies = [policy for policy, one in config.policies.items() if one.model == settings.model]
        own = jobs.filter(pl.col("policy").is_in(policies))
        if own.is_empty():
            continue
        rows = spares.with_row_index().filter(pl.col("mode").is_null(), spares=name)
        # A job need not name its component where the model has only one.
        alike = rows["component"].n_unique() == 1
        soon = own.filter(pl.col("due_date") <= as_of + timedelta(settings.lead_time_days))
        taken: Counter[tuple[str | None, str | None]] = Counter()
        for group, component, parts in soon.group_by("group", "component").agg(pl.sum("parts")).rows():
            taken[None if settings.pool_groups else group, None if alike else component] += parts
        for index, group, component in rows.select("index", "group", "component").rows():
            demand[index] = taken[group, None if alike else component]
    return spares.with_columns(planned_demand=pl.Series(demand, dtype=pl.Float64))
