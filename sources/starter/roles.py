"""One guessed source: what its table is, and which column is which."""

from dataclasses import dataclass, field
from typing import Any

from prefect_reliability.schemas.config.sources import EVENT_KINDS
from prefect_reliability.sources.starter.draft import Question
from prefect_reliability.sources.starter.profile import ColumnProfile, TableProfile


@dataclass(eq=False)
class Roles:
    table: TableProfile
    kind: str = "maintenance"
    is_triangle: bool = False
    is_life_table: bool = False
    """Its rows are the lives of units, failed or not, and are read a second time as the list of `units`."""
    columns: dict[str, ColumnProfile] = field(default_factory=dict)
    meters: dict[str, ColumnProfile] = field(default_factory=dict)
    guesses: dict[str, tuple[Any, str]] = field(default_factory=dict)
    """Other settings, each with its reason."""
    offers: dict[str, tuple[Any, str]] = field(default_factory=dict)
    """Settings that the user may want, written as comments."""
    questions: list[Question] = field(default_factory=list)
    """A question about a column takes the place of that column's guess."""
    units: "Roles | None" = None
    """The source that lists this one's units."""
    in_service: ColumnProfile | None = None
    """Where a file of events repeats its units' dates of entry into service."""
    last_seen: ColumnProfile | None = None
    """Where a life table says until when each unit was observed."""

    @property
    def has_events(self) -> bool:
        return self.kind in EVENT_KINDS

    def free(self, choices: list[ColumnProfile] | None = None) -> list[ColumnProfile]:
        """Those of `choices`, or of all the columns, that have no role yet."""
        used = [*self.columns.values(), *self.meters.values()]
        used += [part for column in used for part in column.parts]
        columns = self.table.columns if choices is None else choices
        return [column for column in dict.fromkeys(columns) if column not in [*used, self.in_service]]

    def free_numbers(self) -> list[ColumnProfile]:
        return [column for column in self.free() if column.is_number and not column.is_date]

    def take(self, name: str, choices: list[ColumnProfile]) -> ColumnProfile | None:
        column = next(iter(self.free(choices)), None)
        if column:
            self.columns[name] = column
        return column

    def ask(self, key: str | None, text: str, options: dict[str, Any]) -> None:
        self.questions.append(Question(key, text, options))

    def ask_which(
        self, key: str, text: str, choices: list[ColumnProfile], more: dict[str, Any] | None = None
    ) -> None:
        """Ask which of several columns is meant."""
        options = {f"it is {column.header!r} ({column.examples()})": column.setting for column in choices[:8]}
        self.ask(key, text, options | (more or {}))
