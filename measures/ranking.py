"""Where the failures, the money and the downtime go: the `pareto` and `worst_units` tables."""

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.folding import sum_by
from prefect_reliability.measures.days import ReportingPeriods, as_dates
from prefect_reliability.measures.intervals import ratio
from prefect_reliability.measures.logbook import Logbook
from prefect_reliability.measures.service import NEVER
from prefect_reliability.schemas.outages import DAY

WORST = 20
_PREFIXES = {"events": "", "cost": "cost_", "downtime_hours": "downtime_"}


class Ranking:
    """The failures' amounts over the whole record, and in the last twelve months. Undated, both are the whole."""

    def __init__(self, book: Logbook) -> None:
        self.book, jobs = book, book.jobs
        self.year = ReportingPeriods.year_to(book.span[1]) if book.span else None
        since = self.year.edges[0] if self.year else -NEVER
        failed = jobs.failures > 0
        self.whole = {"events": jobs.failures}
        if jobs.cost is not None:
            self.whole["cost"] = np.where(failed, jobs.cost, np.nan)
        self.recent = {name: values * (jobs.day >= since) for name, values in self.whole.items()}
        self.down: Floats | None = None
        """The recent hours down, with those of planned work."""
        if jobs.start is not None and jobs.end is not None and jobs.hours is not None:
            self.down = np.maximum(jobs.end - np.maximum(jobs.start, since * DAY), 0) / 3600
            timed = np.where(failed & ~np.isnan(jobs.hours), 1.0, np.nan)
            self.whole["downtime_hours"] = timed * (jobs.end - jobs.start) / 3600
            self.recent["downtime_hours"] = timed * self.down

    def pareto(self) -> pl.DataFrame:
        frames = []
        for by in ("mode", "component"):
            labels = self.book.labels[by]
            if not labels.recorded and (by == "component" or self.book.labels["component"].recorded):
                continue
            size = len(labels.names)
            amounts = self.whole | {f"recent_{name}": one for name, one in self.recent.items() if self.year}
            sums = {name: _sums(labels.code, values, size) for name, values in amounts.items()}
            rows = pl.DataFrame({"by": by, "value": labels.names, **sums}, nan_to_null=True)
            rows = rows.filter(pl.col("events") > 0)
            for name in reversed(self.whole):
                amount, prefix = pl.col(name), _PREFIXES[name]
                total = pl.when(amount.sum() > 0).then(amount.sum())
                rows = rows.sort(name, "value", descending=[True, False], nulls_last=True).with_columns(
                    (amount / total).alias(f"{prefix}share"),
                    (amount.cum_sum() / total).alias(f"cumulative_{prefix}share"),
                )
            frames.append(rows)
        return pl.concat(frames)

    def worst_units(self) -> pl.DataFrame:
        """The units that lead in failures, cost or downtime. A batch is ranked by its amount for each member."""
        book, jobs, size = self.book, self.book.jobs, self.book.units.height
        sums = {name: _sums(jobs.unit, values, size) for name, values in self.recent.items()}
        each = {name: np.nan_to_num(values / book.quantity) for name, values in sums.items()}
        worst = np.unique(np.concatenate([_largest(values) for values in each.values()]))
        figures = {name: values[worst] for name, values in sums.items()}
        for name, values in each.items():
            ranked = np.sort(values[values > 0])
            rank = len(ranked) + 1.0 - np.searchsorted(ranked, values[worst], side="right")
            figures[f"{name.removesuffix('_hours')}_rank"] = np.where(values[worst] > 0, rank, np.nan)
        rows = pl.DataFrame({"unit_id": book.units["unit_id"].gather(worst), **figures}, nan_to_null=True)
        if self.year:
            service, latest = book.service, np.full(size, -NEVER)
            days = np.bincount(
                service.unit, service.weight * self.year.overlap(0, service.first, service.last), size
            )
            own = np.flatnonzero(np.isin(jobs.unit, worst, kind="table") & (jobs.failures > 0))
            np.maximum.at(latest, jobs.unit[own], jobs.day[own])
            expected = ratio(days[worst] * sums["events"].sum(), days.sum())
            rows = rows.with_columns(expected_events=expected, last_failure=as_dates(latest[worst]))
            if self.down is not None:
                down = ratio(np.bincount(jobs.unit, self.down, size)[worst], 24 * days[worst])
                timed = ~np.isnan(figures["downtime_hours"])
                rows = rows.with_columns(availability=np.where(timed, np.clip(1 - down, 0, 1), np.nan))
        return rows.sort(*(name for name in figures if name.endswith("_rank")), "unit_id", nulls_last=True)


def _sums(code: Ints, values: Floats, size: int) -> Floats:
    """NaN where no row has a value."""
    if not (blank := np.isnan(values)).any():
        return sum_by(code, values, size)
    known = np.bincount(code, ~blank, size) > 0
    return np.where(known, np.bincount(code, np.where(blank, 0.0, values), size), np.nan)


def _largest(values: Floats) -> Ints:
    """The places of the `WORST` largest values above zero. Of equals, the first are taken."""
    least = np.partition(values, -WORST)[-WORST] if len(values) > WORST else 0.0
    places = np.flatnonzero((values >= least) & (values > 0))
    return places[np.argsort(-values[places], kind="stable")[:WORST]]
