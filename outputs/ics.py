"""The work list as an iCalendar file (RFC 5545)."""

import json
import re
import uuid
from collections import Counter
from collections.abc import Iterator
from datetime import date, timedelta
from typing import Any

import polars as pl

from prefect_reliability.planning.schedule.jobs import JOB_KEY

MOST_EVENTS = 2000
_MOST_CHARACTERS = 600
_NAMESPACE = uuid.UUID("6f1d0c3e-5b0a-4d6c-9a57-2f6b8f0e4c11")
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f]")
_BREAKS = re.compile("\r\n|[\r\n\x85\u2028\u2029]")


def calendar(schedule: pl.DataFrame, today: date) -> bytes:
    """An all-day event for each of the first `MOST_EVENTS` dated jobs.

    `schedule` is in order of date. A job keeps its UID until it is done, so a calendar that imports the
    file again moves the event.
    """
    dated = schedule.filter(pl.col("due_date").is_not_null())
    lines = [
        "BEGIN:VCALENDAR",
        "VERSION:2.0",
        "PRODID:-//prefect-reliability//schedule//EN",
        "CALSCALE:GREGORIAN",
    ]
    lines.append("X-WR-CALNAME:Maintenance schedule")
    if dated.is_empty():
        # A calendar must hold something, and subscribers need an empty one to clear their old events.
        lines += ["BEGIN:VTIMEZONE", "TZID:UTC", "BEGIN:STANDARD", "DTSTART:19700101T000000"]
        lines += ["TZOFFSETFROM:+0000", "TZOFFSETTO:+0000", "END:STANDARD", "END:VTIMEZONE"]
    seen: Counter[str] = Counter()
    for job in dated.head(MOST_EVENTS).iter_rows(named=True):
        title = f"{job['action'].replace('_', ' ').capitalize()}: {_subject(job)}"
        identity = json.dumps([job[column] for column in JOB_KEY], default=str)
        seen[identity] += 1
        identity += str(seen[identity])
        details = f"Policy {job['policy']}. {job['reason']}"
        lines += _event(identity, job["due_date"], today, title, details, job["depot"])
    if dated.height > MOST_EVENTS:
        title = f"{dated.height - MOST_EVENTS:,} more jobs from this day on are not in this calendar"
        lines += _event(
            "more", dated["due_date"][MOST_EVENTS], today, title, "They are in schedule.csv.", None
        )
    return b"".join(_fold(line) for line in [*lines, "END:VCALENDAR"])


def _subject(job: dict[str, Any]) -> str:
    part = " ".join(job[column] for column in ("component", "position") if job[column])
    return f"{job['unit_id']} ({part})" if part else str(job["unit_id"])


def _event(
    identity: str, day: date, today: date, title: str, details: str, place: str | None
) -> Iterator[str]:
    yield "BEGIN:VEVENT"
    yield f"UID:{uuid.uuid5(_NAMESPACE, identity)}"
    yield f"DTSTAMP:{_stamp(today)}T000000Z"
    yield f"SEQUENCE:{today.toordinal()}"  # A later run's version of an event replaces an earlier one's.
    yield f"DTSTART;VALUE=DATE:{_stamp(day)}"
    yield f"DTEND;VALUE=DATE:{_stamp(day + timedelta(days=1))}"
    yield f"SUMMARY:{_text(title)}"
    yield f"DESCRIPTION:{_text(details)}"
    if place:
        yield f"LOCATION:{_text(place)}"
    yield "TRANSP:TRANSPARENT"
    yield "END:VEVENT"


def _stamp(day: date) -> str:
    return day.isoformat().replace("-", "")


def _text(value: str) -> str:
    escaped = re.sub(r"([\\;,])", r"\\\1", value[:_MOST_CHARACTERS])
    return _CONTROLS.sub(" ", _BREAKS.sub(r"\\n", escaped))


def _fold(line: str) -> bytes:
    """At most 75 octets a line, never cut inside a character."""
    rest, pieces = line.encode(), []
    while len(rest) > 75:
        cut = 75
        while rest[cut] & 0xC0 == 0x80:
            cut -= 1
        pieces.append(rest[:cut])
        rest = b" " + rest[cut:]
    return b"\r\n".join([*pieces, rest, b""])
