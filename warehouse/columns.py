"""Where meters and the user's own columns are kept. Their names never reach SQL: each gets a numbered column."""

from dataclasses import dataclass

from prefect_reliability.schemas.rows import header_key
from prefect_reliability.warehouse.sql import Connection


def column_key(name: str) -> str:
    """One key for `attr:Build Plant` and `attr:build_plant`. Meters keep the names that the config gives them."""
    family, _, label = name.partition(":")
    return f"attr:{header_key(label)}" if family == "attr" else name


@dataclass(frozen=True)
class Columns:
    """The added columns of `records`."""

    stored: dict[str, str]
    """From a key to its column."""
    labels: dict[str, dict[str, str]]
    """For each source, the keys that it has delivered, and how it writes them."""

    @classmethod
    def read(cls, db: Connection) -> "Columns":
        columns = cls({}, {})
        for stored, key, source, label in db.execute("FROM record_columns ORDER BY ALL").fetchall():
            columns.stored[key] = stored
            columns.labels.setdefault(source, {})[key] = label
        return columns

    def of(self, sources: list[str]) -> dict[str, str]:
        """The keys that any of `sources` has delivered, and their labels."""
        return {key: label for source in sources for key, label in self.labels.get(source, {}).items()}

    def add(self, db: Connection, source: str, names: list[str]) -> dict[str, str]:
        """Make room for a delivery's columns. Returns the column of `records` for each name."""
        placed: dict[str, str] = {}
        for name in names:
            key = column_key(name)
            while self.stored.get(key) in placed.values():
                key += "'"  # Two headers of one file that differ only in case or spacing.
            if key not in self.stored:
                self.stored[key] = f"c{len(self.stored) + 1}"
                kind = "VARCHAR" if key.startswith(("attr:", "spells:")) else "DOUBLE"
                db.execute(f"ALTER TABLE records ADD COLUMN {self.stored[key]} {kind}")
            if key not in self.labels.setdefault(source, {}):
                label = self.labels[source][key] = name.partition(":")[2]
                db.execute(
                    "INSERT INTO record_columns VALUES (?, ?, ?, ?)", [self.stored[key], key, source, label]
                )
            placed[name] = self.stored[key]
        return placed
