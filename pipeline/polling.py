"""Notices when the rows of a warranty source's query have changed, and when they have stopped changing."""

from dataclasses import dataclass
from typing import Any

from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.errors import ReliabilityError
from prefect_reliability.sources.query.read import Glance, glance
from prefect_reliability.sources.query.urls import DatabaseUrl, SecretReader
from prefect_reliability.warehouse import Warehouse, queries

_REST = 100
"""The database is left alone this many times as long as a look took."""
_MOST_CHANGING_LOOKS = 12
_SECONDS_AFTER_A_FAULT = 60.0
_LONGEST_PAUSE = 3600.0


def polled_sources(config: Config) -> list[str]:
    return [
        name
        for name, source in config.sources.items()
        if source.kind == "warranty" and source.query is not None and source.poll_seconds != 0
    ]


@dataclass
class _QueryWatch:
    announced: tuple[Any, ...] | None
    seen: tuple[Any, ...] | None = None
    changing_looks: int = 0
    settled: bool = False


class QueryPoller:
    """Follows those queries from one look to the next."""

    def __init__(self, secret: SecretReader | None = None) -> None:
        self._secret = secret
        self._watches: dict[str, _QueryWatch] = {}
        self._next_look: dict[str, float] = {}
        self.faults: dict[str, str] = {}
        """For each source whose last look failed, why."""

    def settled(self, config: Config, now: float) -> list[str]:
        """The sources that have changed and then been still for one look, given a clock in seconds.

        One that is never still is held back for a few looks only.
        """
        names = polled_sources(config)
        for name in names:
            if now >= self._next_look.get(name, now):
                self._next_look[name] = now + self._look(config, name)
        return [name for name in names if name in self._watches and self._watches[name].settled]

    def announced(self, names: list[str]) -> None:
        """Until this is called, `settled` keeps returning them."""
        for name in names:
            seen = self._watches[name].seen
            self._watches[name] = _QueryWatch(announced=seen, seen=seen)

    def _look(self, config: Config, name: str) -> float:
        """Returns the seconds until the next look."""
        source = config.sources[name]
        try:
            found = glance(DatabaseUrl.find(name, source.url_env, source.url_block, self._secret), source)
            if name not in self._watches:
                self._watches[name] = _QueryWatch(found.figures if _is_loaded(config, name, found) else None)
        except ReliabilityError as error:
            self.faults[name] = str(error)
            return max(source.poll_seconds or 0, _SECONDS_AFTER_A_FAULT)
        self.faults.pop(name, None)
        watch = self._watches[name]
        if found.figures != watch.announced:
            watch.changing_looks += 1
            watch.settled |= found.figures == watch.seen or watch.changing_looks >= _MOST_CHANGING_LOOKS
        watch.seen = found.figures
        return source.poll_seconds or max(config.settle_seconds, min(_REST * found.seconds, _LONGEST_PAUSE))


def _is_loaded(config: Config, name: str, found: Glance) -> bool:
    """Whether the last run saw the query as it is now."""
    with Warehouse(config.warehouse_path).connect() as db:
        return found.matches(queries.tally(db, name).rows, queries.read_bookmark(db, name).cursor)
