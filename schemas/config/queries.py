"""The keys that name a database, and those of a source that is a SQL query."""

import re
from datetime import timedelta
from typing import Self

from pydantic import field_validator, model_validator

from prefect_reliability.schemas.config.base import NonNegative, Positive, Section

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}
_SHORT = {"s": "second", "sec": "second", "min": "minute", "h": "hour", "hr": "hour", "d": "day", "w": "week"}
_CURSOR_KEYS = ("lookback", "verify", "reconcile_days", "keep_deleted")


class DatabaseKeys(Section):
    """Where a database's URL is kept, and how long to wait for the database."""

    url_env: str | None = None
    url_block: str | None = None
    timeout_seconds: Positive = 600

    @model_validator(mode="after")
    def _the_url_is_kept_elsewhere(self) -> Self:
        if self.url_env and self.url_block:
            raise ValueError("give either url_env or url_block, not both")
        if re.search(r"://|[=@]", self.url_env or self.url_block or ""):
            raise ValueError(
                "url_env and url_block name where the URL is kept. Keep the URL itself out of the config"
            )
        return self


class QueryKeys(DatabaseKeys):
    """What to ask the database, and how to follow its changes."""

    query: str | None = None
    cursor: str | None = None
    lookback: NonNegative | str | None = None
    verify: bool = True
    reconcile_days: NonNegative = 7
    keep_deleted: bool | None = None
    poll_seconds: NonNegative | None = None

    @property
    def lookback_span(self) -> timedelta | float | None:
        return _span(self.lookback) if isinstance(self.lookback, str) else self.lookback

    @field_validator("lookback")
    @classmethod
    def _is_a_time_or_a_number(cls, lookback: float | str | None) -> float | str | None:
        if isinstance(lookback, str):
            _span(lookback)
        return lookback

    @model_validator(mode="after")
    def _each_key_has_what_it_needs(self) -> Self:
        keys = QueryKeys.model_fields
        given = [key for key, field in keys.items() if getattr(self, key) != field.default]
        if self.query is None and given:
            raise ValueError(f"{' and '.join(given)} need{'s' * (len(given) == 1)} a query")
        if not self.cursor and (idle := [key for key in given if key in _CURSOR_KEYS]):
            raise ValueError(f"{idle[0]} needs a cursor. Without one, every run reads every row")
        return self


def _span(text: str) -> timedelta | float:
    found = re.fullmatch(r"(\d{1,9}(?:\.\d+)?) *(?:([a-z]+?)s?)?", text.strip().lower())
    if found and not found[2]:
        return float(found[1])
    if not found or (unit := _SHORT.get(found[2], found[2])) not in _SECONDS:
        raise ValueError(
            f'{text!r} is not a duration. Write it like "90 minutes", "2 hours" or "3 days", '
            "or give a number for a numeric cursor"
        )
    return timedelta(seconds=min(float(found[1]) * _SECONDS[unit], 1e12))
