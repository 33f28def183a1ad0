"""The time that a log covers. Time outside it must not count as time without failures."""

from datetime import date, timedelta

import numpy as np
import polars as pl

from prefect_reliability.constants import MONTH_DAYS
from prefect_reliability.sources.starter.draft import Asker, Draft, Question
from prefect_reliability.sources.starter.roles import Roles
from prefect_reliability.wording import brief, counted

STALE = timedelta(days=180)
_MISSED = 7
"""A stretch with no record is no accident once this many were expected in it: the chance is under 1 in 1,000."""
_PLANNING_HORIZON = timedelta(days=3 * 365)


def today() -> date:
    return date.today()


def set_period(
    draft: Draft, events: pl.DataFrame, units: pl.DataFrame | None, roles: Roles, asker: Asker
) -> None:
    """`events` are the sound rows of a dated log, with `in_service_date` where `units` has one."""
    now = today()
    dated = events.drop_nulls("date").sort("date")
    if dated.is_empty():
        return
    end, stragglers = _end_of_records(dated, now)
    if units is not None and not roles.is_life_table:
        _guess_start(draft, dated.filter(pl.col("date") <= end), units)
    planned = dated.filter(
        pl.col("date").is_between(now + timedelta(2), now + _PLANNING_HORIZON), action="failure"
    )
    if roles.is_life_table and units is not None:
        # The file is at least as recent as its newest unit.
        end = max(end, min(now, units.select(pl.max("in_service_date")).item() or end))
    if roles.last_seen:
        last_seen = roles.last_seen.dates.to_frame().max().item()
        draft.guess("observed_to", min(last_seen, now), "the last day in the file; move it with each export")
    elif now - end > STALE and _has_ended(dated.filter(pl.col("date") <= end)["date"], now):
        but = f", apart from {_rows(stragglers)}" if stragglers.height else ""
        draft.guess("observed_to", end, f"the records end here{but}; remove this line once new ones arrive")
    elif planned.height:
        text = (
            f"The log has {_rows(planned)}, dated after today. Such rows are planned work, and would count as "
            "failures when their day comes. Mark planned work in the source's `actions`, or export only finished work."
        )
        draft.ask(Question(None, text, {"they are only mistyped dates": None}), asker)


def _rows(rows: pl.DataFrame) -> str:
    shown = ", ".join(f"row {row} on {day}" for row, day in rows.select("row", "date").head(5).iter_rows())
    return f"{counted(rows.height, 'later row')} ({shown}{', ...' if rows.height > 5 else ''})"


def _end_of_records(dated: pl.DataFrame, now: date) -> tuple[date, pl.DataFrame]:
    """The last day of the log proper, and the few rows that lie far beyond it, as planned orders do."""
    days = dated["date"].filter(dated["date"] <= now)
    if days.is_empty():
        return now, dated
    numbers = days.to_physical().to_numpy()
    end = len(days) - 1
    for at in range(max(30, int(0.98 * len(days)) - 1), len(days) - 1):
        rate = 30 / max(numbers[at] - numbers[at - 30], 1)
        gap, rest = numbers[at + 1] - numbers[at], len(days) - 1 - at
        # From here on the log runs at under a twentieth of its pace.
        if gap > 60 and rate * gap > 2 * _MISSED and rate * (numbers[-1] - numbers[at]) > 20 * rest:
            end = at
            break
    return days[end], dated.filter(pl.col("date") > days[end])


def _has_ended(days: pl.Series, now: date) -> bool:
    if days.is_empty():
        return False
    quiet, recent = now - days[-1], days.tail(30)
    return quiet * len(recent) > (recent[-1] - recent[0]) * _MISSED / 2


def _guess_start(draft: Draft, dated: pl.DataFrame, units: pl.DataFrame) -> None:
    """Records began late if the older units have none from before, at ages at which the younger ones have many."""
    if dated.is_empty():
        return
    dates = dated["date"]
    years = dates.dt.year().alias("year").value_counts()
    first_year = years.filter(pl.col("count") >= pl.col("count").median() / 4)["year"].min()
    first = dates.filter(dates.dt.year() == first_year)[0]
    # A busy log begins on its first day. A quiet one may have been kept for some weeks before.
    lead = (dates[-1] - first) / len(dates)
    begins = max(first.replace(day=1), first - 3 * lead)
    entered = _days(begins, units["in_service_date"])
    watched = _days(dates[-1], units["in_service_date"])
    logged = dated.filter(pl.col("date") >= begins)
    ages = np.sort((logged["date"] - logged["in_service_date"]).dt.total_days().drop_nulls().to_numpy())
    if not len(ages):
        return
    at_risk = np.searchsorted(entered, ages, "right") - np.searchsorted(watched, ages, "left")
    # Were the records whole, a failure at some age would be as likely on any unit that has passed that age.
    older = len(entered) - np.searchsorted(entered, ages, "right")
    surprise = np.log1p(older / np.maximum(at_risk, 1)).sum()
    earlier = (dates < begins).sum()
    before, during = np.maximum(entered, 0).sum(), (np.maximum(watched, 0) - np.maximum(entered, 0)).sum()
    expected = len(ages) * before / max(during, 1)
    if expected < _MISSED + 10 * earlier:
        return
    # A fleet that all came before the log has no unit that shows the rate at its earlier ages. But wear-out
    # would set in gradually, where such a log opens at its full pace.
    opening = np.maximum(np.minimum(watched, ages[len(ages) // 5]) - np.maximum(entered, 0), 0).sum()
    is_abrupt = len(ages) >= 30 and expected > 3 * _MISSED and opening < 0.3 * during
    is_old = (entered > max(730, (dates[-1] - begins).days)).sum() > len(entered) / 10
    if surprise > _MISSED + 3 * (1 + earlier) or is_abrupt or is_old:
        why = f"the records seem to begin here, after {counted(int((entered > 0).sum()), 'unit')} entered service"
        draft.guess("observed_from", begins, why)


def _days(day: date, starts: pl.Series) -> np.ndarray:
    """Each unit's age on a day, sorted."""
    return np.sort((day - starts.drop_nulls()).dt.total_days().to_numpy())


def ask_about_cover(draft: Draft, events: pl.DataFrame, units: pl.DataFrame, asker: Asker) -> bool:
    """Ask for `limit` if claims stop at an age that many units have passed. Returns whether it asked."""
    claims = events.filter(action="failure").drop_nulls(["date", "in_service_date"])
    if claims.height < 30:
        return False
    ages = np.sort((claims["date"] - claims["in_service_date"]).dt.total_days().to_numpy())
    end = min(draft.values.get("observed_to", today()), claims.select(pl.col("date").max()).item())
    served = units.select(
        (pl.min_horizontal(pl.lit(end), "retired_date") - pl.col("in_service_date")).dt.total_days()
    )
    watched = served.to_series().drop_nulls().to_numpy()
    # A few claims are paid out of goodwill after the cover ends.
    months = max(1, round(ages[int(0.98 * (len(ages) - 1))] / 182.625)) * 6
    cover = round(months * MONTH_DAYS)
    late = int(((ages > 0.75 * cover) & (ages <= cover)).sum())
    exposure = np.clip(watched - 0.75 * cover, 0, 0.25 * cover).sum()
    expected = late / max(exposure, 1) * np.clip(watched - cover, 0, 0.5 * cover).sum()
    beyond = int((ages > cover + 1).sum())
    if expected < _MISSED + 5 * beyond:
        return False
    text = (
        f"Claims almost stop after {months} months in service: there are {beyond:,} later ones, where about "
        f"{brief(round(expected))} would be expected. Does the warranty end there?"
    )
    options = {"it does": {"days": cover}, "failures are recorded at any age": None}
    draft.ask(Question("limit", text, options), asker)
    return True
