"""Which sources speak of the same units."""

from dataclasses import dataclass

from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.config.sources import SourceConfig
from prefect_reliability.warehouse.columns import Columns
from prefect_reliability.warehouse.sql import CURRENT, RECORD, Connection, among

_DATE_FIELDS = {"date", "in_service_date"}


@dataclass(frozen=True)
class KnownUnits:
    """Sources that share unit ids."""

    sources: dict[str, SourceConfig]
    fields: dict[str, frozenset[str]]
    """The fields that each source has delivered. A source that has delivered nothing is absent."""

    def named(self, *kinds: str) -> list[str]:
        return [name for name, source in self.sources.items() if source.kind in kinds]

    @property
    def units(self) -> list[str]:
        return self.named("units")

    @property
    def events(self) -> list[str]:
        """The sources of failures and work."""
        return self.named("warranty", "maintenance")

    @property
    def observations(self) -> list[str]:
        return self.named("warranty", "maintenance", "readings")

    def has(self, field: str, sources: list[str]) -> bool:
        return any(field in self.fields.get(name, ()) for name in sources)

    def meters(self, sources: list[str] | None = None) -> list[str]:
        names = self.sources if sources is None else sources
        return sorted({meter for name in names for meter in self.sources[name].meters})

    def listed_units(self, columns: Columns) -> str:
        """A query for the units in force. Where several sources list one, each fills the others' blanks."""
        added = [columns.stored[key] for key in columns.of(self.units)]
        rows = f"FROM records WHERE is_unit AND {among(self.units)} AND {CURRENT} AND problem IS NULL"
        values = ["in_service_date", "retired_date", *added]
        if len(self.units) == 1:
            return f"SELECT unit_id, [source] AS sources, {RECORD} AS record, quantity, {', '.join(values)} {rows}"
        merged = ", ".join(f"arg_max({name}, source) AS {name}" for name in values)
        merged += f", arg_max({RECORD}, source) AS record"
        return f"SELECT unit_id, list(source) AS sources, max(quantity) AS quantity, {merged} {rows} GROUP BY unit_id"


def find_fleets(db: Connection, config: Config) -> list[KnownUnits]:
    """Sources are one fleet where `fleet` says so, or else where a chain of shared scales links them."""
    delivered = db.execute(
        "SELECT source, list_distinct(flatten(list(fields))) FROM loads WHERE status = 'loaded' GROUP BY source"
    ).fetchall()
    fields = {source: frozenset(names) for source, names in delivered}
    members: list[set[str]] = []
    for label in dict.fromkeys(source.fleet for source in config.sources.values()):
        sources = {name: source for name, source in config.sources.items() if source.fleet == label}
        members += _linked(sources, fields) if label is None else [set(sources)]
    return [
        KnownUnits(
            {name: config.sources[name] for name in sorted(names)},
            {name: fields[name] for name in sorted(names) if name in fields},
        )
        for names in members
    ]


def _linked(sources: dict[str, SourceConfig], fields: dict[str, frozenset[str]]) -> list[set[str]]:
    chains: list[tuple[set[str], set[str]]] = []
    for name, source in sources.items():
        names, scales = {name}, _scales(source, fields.get(name))
        for chain in [chain for chain in chains if chain[1] & scales]:
            chains.remove(chain)
            names, scales = names | chain[0], scales | chain[1]
        chains.append((names, scales))
    # Units or readings that share a scale with no events could belong to any of them.
    if any({sources[name].kind for name in names} <= {"units", "readings"} for names, _ in chains):
        return [set(sources)]
    return [names for names, _ in chains]


def _scales(source: SourceConfig, fields: frozenset[str] | None) -> set[str]:
    scales = {f"meter:{meter}" for meter in source.meters}
    if fields is None:
        dated = not source.meters or bool(_DATE_FIELDS & {*source.columns, *source.derive})
    else:
        dated = bool(_DATE_FIELDS & fields)
    # Ages in days can be set beside dates, unless the file closes its own histories.
    if dated or ("days" in source.meters and "end" not in source.actions):
        scales.add("dates")
    return scales
