"""Gathers the rows, alerts and faults that work on fitted groups produces."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import polars as pl

from prefect_reliability.estimators.core.errors import NotIdentifiableError
from prefect_reliability.models.fitted import FittedGroup, label
from prefect_reliability.models.fitting import explain
from prefect_reliability.schemas.alerts import Alert, alert_table
from prefect_reliability.schemas.tables import conform

_MOST_NAMED = 5


@dataclass
class Findings:
    """Pieces of published tables, and what could not be computed through a fault."""

    tables: defaultdict[str, list[pl.DataFrame]] = field(default_factory=lambda: defaultdict(list))
    failures: list[str] = field(default_factory=list)

    def add(self, table: str, rows: int, columns: Mapping[str, object], keys: Mapping[str, object]) -> None:
        """Adds `rows` rows, on all of which `keys` are the same."""
        whole = {**columns, **{name: [value] * rows for name, value in keys.items()}}
        self.tables[table].append(pl.DataFrame(whole))

    def alert(self, *alerts: Alert) -> None:
        self.tables["alerts"].append(alert_table(alerts))

    def table(self, name: str) -> pl.DataFrame:
        pieces = [piece for piece in self.tables[name] if piece.height]
        return conform(name, pl.concat(pieces, how="diagonal_relaxed") if pieces else pl.DataFrame())

    def why_not(self, what: str, group: FittedGroup, error: Exception) -> str:
        """The reason to publish. Anything but data too thin for a number also fails the run."""
        reason = explain(error)
        if not isinstance(error, NotIdentifiableError):
            self.failures.append(f"{what} failed for {label(group.data.name, group.data.group)}: {reason}")
        return reason

    def left_out(self, alert: str, name: str, what: str, groups: Iterable[tuple[FittedGroup, str]]) -> None:
        """One alert for each reason why some groups have no figures."""
        by_reason: dict[str, list[FittedGroup]] = {}
        for group, reason in groups:
            by_reason.setdefault(reason, []).append(group)
        for reason, alike in by_reason.items():
            names = [group.data.group for group in alike if group.data.group is not None]
            more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
            where = f" for {', '.join(names[:_MOST_NAMED])}{more}" if names else ""
            only = names[0] if len(names) == 1 else None
            self.alert(
                Alert(alike[0].data.name, alert, name, f"{what} has no figures{where}. {reason}", only)
            )
