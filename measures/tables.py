"""One `[kpis.*]` table of the config, worked out for each group and for the whole fleet."""

from collections.abc import Collection, Iterator

import numpy as np
import polars as pl

from prefect_reliability.measures import reasons
from prefect_reliability.measures.days import as_dates
from prefect_reliability.measures.kpis import kpi_rows
from prefect_reliability.measures.logbook import Logbook
from prefect_reliability.measures.ranking import Ranking
from prefect_reliability.measures.warranty import warranty_rows
from prefect_reliability.models.findings import Findings
from prefect_reliability.models.fitted import FittedGroup
from prefect_reliability.schemas.alerts import Alert
from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.model_input import GroupData

_MOST_GROUP_MODES = 500
"""With more groups times modes than this, only the whole fleet is split by mode."""


def add_measures(
    found: Findings, name: str, config: Config, groups: list[FittedGroup], refused: Collection[str] = ()
) -> None:
    """Adds rows of `kpis`, `warranty_rates`, `pareto`, `worst_units` and `alerts`. The groups need no fit."""
    settings, every, delay = config.kpis[name], [group.data for group in groups], groups[0].delay
    level = settings.level or every[0].model.level
    sources = every[0].arrivals.keys() or every[0].sources
    kinds = {config.sources[source].kind for source in sources} & {"warranty", "maintenance"}
    lacking = sorted({source for data in every for source in data.sources if source in refused})
    by_mode = True
    for group, members in [
        (None, every),
        *((data.group, [data]) for data in every if data.group is not None),
    ]:
        book = Logbook(members, own_costs=kinds == {"warranty"})
        ranking = Ranking(book)
        kpis = kpi_rows(book, delay, level, settings.repeat_within_days, by_mode)
        tables = {"pareto": ranking.pareto(), "worst_units": ranking.worst_units()}
        if book.span is not None:
            headline = pl.col("period_start").is_null() & pl.col("estimate").is_not_null()
            kpis = _with_note(kpis, " ".join(_cautions(book, members)), headline)
        tables["kpis"] = kpis
        if "warranty" in kinds:
            tables["warranty_rates"] = warranty_rows(book, delay, level, by_mode)
        if lacking:
            note = f"The source {' and '.join(lacking)} was refused, so records may be missing."
            tables |= {
                key: _with_note(rows, note, pl.lit(True)) for key, rows in tables.items() if "reason" in rows
            }
            tables["kpis"] = tables["kpis"].with_columns(complete=False)
        for table, rows in tables.items():
            found.tables[table].append(rows.with_columns(kpis=pl.lit(name), group=pl.lit(group, pl.String)))
        if group is None:
            by_mode = len(every) * len(book.modes.names) <= _MOST_GROUP_MODES
            if warning := _forgotten_outages(book):
                found.alert(Alert(settings.model, "open_outage", name, warning))


def _with_note(rows: pl.DataFrame, note: str, where: pl.Expr) -> pl.DataFrame:
    noted = pl.concat_str("reason", pl.lit(note), separator=" ", ignore_nulls=True)
    return rows.with_columns(reason=pl.when(where).then(noted).otherwise("reason")) if note else rows


def _cautions(book: Logbook, groups: list[GroupData]) -> Iterator[str]:
    """What a reader of the last twelve months' figures should know."""
    assert book.span is not None
    first, last = as_dates(np.array(book.span))
    if book.span[1] < book.as_of:
        yield f"Observation ends on {last}, so these are the twelve months to that day."
    if (last - first).days < 364:
        yield f"The record begins on {first}, so these figures cover less than twelve months."
    if book.model.limit.keys() - {"days"} and not book.units["usage_known"].all():
        yield reasons.UNKNOWN_COVER
    yield from (warning for warning in groups[0].warnings if all(warning in data.warnings for data in groups))


def _forgotten_outages(book: Logbook) -> str | None:
    """An open outage on a unit that has since failed and been restored was most likely never closed."""
    jobs = book.jobs
    if jobs.hours is None or not book.dated:
        return None
    restored = np.full(book.units.height, jobs.day.min())
    closed = np.isfinite(jobs.hours) & (jobs.failures > 0)
    np.maximum.at(restored, jobs.unit[closed], jobs.day[closed])
    stale = np.flatnonzero(jobs.never_closed & (jobs.day < restored[jobs.unit]))
    if not len(stale):
        return None
    named = zip(
        book.units["unit_id"].gather(jobs.unit[stale[:5]]), as_dates(jobs.day[stale[:5]]), strict=True
    )
    return (
        f"Outages with no end, on units that have since failed again and been restored: {len(stale):,}, such as "
        f"{', '.join(f'{unit} on {day}' for unit, day in named)}. Each counts as downtime up to the as-of date, so "
        "availability may be far too low. Fill in their `restored_date`."
    )
