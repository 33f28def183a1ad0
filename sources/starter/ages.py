"""Tables without dates in which an age is more than one plain column."""

import re

import polars as pl

from prefect_reliability.sources.starter import vocabulary
from prefect_reliability.sources.starter.draft import sql_text
from prefect_reliability.sources.starter.profile import ColumnProfile
from prefect_reliability.sources.starter.roles import Roles

_EARLIER = r"\b(lower|low|left|from|start\w*|begin\w*|entry|entered|initial|previous|last (good|ok|sound))\b"
_LATER = r"\b(upper|high|right|to|stop|end|exit|final|found)\b"
_BRACKET = r"\b(lower|low|left|previous|last)\b"
_ENTRY = r"\b(entry|entered|initial)\b"
_AGE = r"\b(age|time|life)\b"


def take_compound_age(roles: Roles) -> None:
    """Set the meter, and with it the action where the ages alone tell failures from survivors."""
    for take in (_take_starred, _take_range, _take_either):
        if not roles.meters:
            take(roles)
    _bracket_censored_failures(roles)


def _name(*columns: ColumnProfile) -> str:
    return next(filter(None, (vocabulary.meter_of(column.words) for column in columns)), "age")


def _derive_age(roles: Roles, columns: list[ColumnProfile], sql: str, why: str) -> None:
    name = _name(*columns)
    cells = pl.select(
        pl.coalesce([column.cells.set(~column.present, None) for column in columns])
    ).to_series()
    roles.meters[name] = ColumnProfile(f"observed_{name}", cells, tuple(columns))
    roles.guesses[f"derive.observed_{name}"] = (sql, why)


def _derive_action(roles: Roles, survived: str, why: str) -> None:
    if "action" not in roles.columns:
        roles.guesses["derive.action"] = (f"CASE WHEN {survived} THEN 'end' ELSE 'failure' END", why)


def _take_starred(roles: Roles) -> None:
    """Printed tables mark a survivor's age with a plus sign or a star."""
    for column in roles.free_numbers():
        if 0 < column.values.str.contains(r"\d ?[+*]$").sum() < len(column.values):
            _derive_age(roles, [column], f"rtrim({column.sql}, '+* ')", "the age without its mark")
            _derive_action(
                roles,
                f"regexp_matches({column.sql}, '[+*]$')",
                "a + or * marks a suspension, which had not failed",
            )
            return


def _take_range(roles: Roles) -> None:
    """Two ages on a row either bracket a failure, or say when observation began and ended."""
    numbers = roles.free_numbers()
    for first in (column for column in numbers if column.says(_EARLIER)):
        name = vocabulary.meter_of(first.words)
        for last in numbers:
            is_like = vocabulary.meter_of(last.words) == name or (first.says(_AGE) and last.says(_AGE))
            is_age = last.says(_LATER) or last.says(_AGE) or vocabulary.meter_of(last.words)
            if last is not first and is_like and is_age and (first.numbers <= last.numbers).all():
                _set_range(roles, first, last)
                return


def _set_range(roles: Roles, first: ColumnProfile, last: ColumnProfile) -> None:
    name = _name(last, first)
    is_open = last.filled < 1 or last.values.str.contains("(?i)^inf").any()
    if is_open and not first.says(_ENTRY):
        survived = f"coalesce(lower({last.sql}), 'inf') LIKE 'inf%'"
        age = f"CASE WHEN {survived} THEN {first.sql} ELSE {last.sql} END"
        _derive_age(roles, [last, first], age, "when the failure was found, or the survivor last seen")
        _derive_action(roles, survived, f"with nothing in {last.header!r}, it had not failed")
    else:
        roles.meters[name] = last
    if first.says(_ENTRY):
        roles.guesses[f"entry_meters.{name}"] = (first.header, "the age at which observation began")
    elif first.says(_BRACKET) or is_open:
        roles.guesses[f"after_meters.{name}"] = (
            first.header,
            "the failure lies between this age and the other",
        )
    else:
        roles.ask(
            None,
            f"Each row runs from {first.header!r} to {last.header!r}. If a failure lies somewhere between them, set "
            f"`after_meters.{name}` to the first. If observation began at the first, set `entry_meters.{name}` to it.",
            {"you have set one, or the first does not matter": None},
        )


def _take_either(roles: Roles) -> None:
    """An age at failure on some rows, and an age today on the others."""
    ages = [
        column for column in roles.free_numbers() if vocabulary.meter_of(column.words) or column.says(_AGE)
    ]
    for failed in (column for column in ages if column.says(r"fail|\bttf\b") and column.filled < 1):
        for other in ages:
            is_like = _name(other) == _name(failed) or {_name(other), _name(failed)} <= {"age", "time"}
            if (
                other is not failed
                and is_like
                and (other.present | failed.present).sum() > 0.9 * len(other.cells)
            ):
                age = f"coalesce({failed.sql}, {other.sql})"
                _derive_age(roles, [failed, other], age, "the age at failure, or else the age today")
                _derive_action(roles, f"{failed.sql} IS NULL", "with no age at failure, it had not failed")
                return


def _bracket_censored_failures(roles: Roles) -> None:
    """A left- or interval-censored row is a failure, but its age is only an upper bound."""
    action = roles.columns.get("action")
    words = [word for word in action.counts if re.search(vocabulary.INEXACT, word.lower())] if action else []
    if not action or not words or any(key.startswith("after_meters.") for key in roles.guesses):
        return
    ages = [column for column in roles.free_numbers() if vocabulary.meter_of(column.words)]
    if len(ages) == 1 and all("left" in word.lower() for word in words):
        name = _name(*ages)
        roles.meters[name] = ages[0]
        sql = f"CASE WHEN {action.sql} IN ({', '.join(map(sql_text, words))}) THEN 0 END"
        roles.guesses["derive.sound_at"] = (sql, "a left-censored unit failed at some time since it was new")
        roles.guesses[f"after_meters.{name}"] = (
            "sound_at",
            "the failure lies between this age and the other",
        )
    else:
        roles.ask(
            None,
            f"Rows that say {' or '.join(map(repr, words))} failed at some time before their age. Name the age at "
            "which each was last seen working in `after_meters`, or lives will be overestimated.",
            {"you have set it, or the ages are close enough": None},
        )
