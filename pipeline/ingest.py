"""Reads each source, passes it through the gate, and loads it: one transaction a delivery."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal

import polars as pl

from prefect_reliability.pipeline.arrivals import (
    Arrival,
    content_key,
    file_name,
    in_order,
    mapping_key,
    recognise,
)
from prefect_reliability.pipeline.downloads import Downloads, downloading
from prefect_reliability.pipeline.inbox import unreadable_folders
from prefect_reliability.pipeline.queries import QuerySync, StoreDelivery, renewed_text
from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.config.load import require_source
from prefect_reliability.schemas.config.places import is_url
from prefect_reliability.schemas.errors import InputError
from prefect_reliability.schemas.rows import Delivery
from prefect_reliability.schemas.suites import gate
from prefect_reliability.schemas.tables import conform
from prefect_reliability.schemas.tables.intake import ROW_COUNTS
from prefect_reliability.sources import (
    DatabaseUnavailableError,
    find_files,
    read_file,
    read_kept_text,
    skipped_sheets,
)
from prefect_reliability.sources.query.urls import DatabaseUrl
from prefect_reliability.storage.store import RemoteFile, StoreUnavailableError
from prefect_reliability.warehouse import Warehouse, ledger, records
from prefect_reliability.warehouse.ledger import Load
from prefect_reliability.warehouse.rules import settle
from prefect_reliability.wording import listed

_MESSAGES_SHOWN = 3


@dataclass(frozen=True, kw_only=True)
class IngestResult:
    """What one ingest did. Each row `read` is `loaded`, `duplicate`, `ignored` or `quarantined`."""

    files: int = 0
    """The deliveries that were accepted."""
    skipped: int = 0
    """The files whose content was already known."""
    read: int = 0
    loaded: int = 0
    duplicate: int = 0
    ignored: int = 0
    quarantined: int = 0
    """This includes every row of a refused delivery."""
    released: int = 0
    """Rows of earlier deliveries that left quarantine."""
    refused: dict[str, str] = field(default_factory=dict)
    """For each source with a refusal that still stands, why."""
    notices: tuple[str, ...] = ()
    retry: bool = False
    """Whether a refusal came from a passing fault, such as a database out of reach."""


def ingest_sources(
    config: Config, progress: Callable[[str], None] | None = None, secret: Callable[[str], str] | None = None
) -> IngestResult:
    """Load whatever is new in every source. Bad input is refused in the result, never raised.

    `secret` gives the database URL that a source's `url_block` names.
    """
    intake = Intake(config, Warehouse(config.warehouse_path), progress)
    intake.sources(secret)
    return intake.result()


def ingest_delivery(config: Config, source_name: str, delivery: Delivery) -> IngestResult:
    """Gate and load rows that came from no file. If refused, that stands until the source accepts other such rows."""
    source = require_source(config, source_name)
    intake = Intake(config, Warehouse(config.warehouse_path))
    if source.path is None:
        intake.remap(source_name, [])
    intake.frame(source_name, delivery)
    return intake.result()


def standing_refusals(config: Config) -> dict[str, str]:
    """For each source with a refusal that stands, why."""
    with Warehouse(config.warehouse_path).connect() as db:
        return _refusals(ledger.read_loads(db, list(config.sources)))


def intake_tables(config: Config) -> dict[str, pl.DataFrame]:
    """The published `quarantine`, `loads` and `expectations` tables."""
    sources = list(config.sources)
    with Warehouse(config.warehouse_path).connect() as db:
        settle(db, config)
        tables = {
            "quarantine": ledger.quarantine_table(db, sources).drop("load_id"),
            "loads": ledger.loads_table(db, sources).drop("load_id"),
            "expectations": ledger.expectations_table(db, sources),
        }
    return {name: conform(name, table) for name, table in tables.items()}


class Intake:
    """One pass over the sources. Files are read and gated with the warehouse closed."""

    def __init__(
        self, config: Config, warehouse: Warehouse, progress: Callable[[str], None] | None = None
    ) -> None:
        self.config, self.warehouse, self.progress = config, warehouse, progress or (lambda _: None)
        self.entered: list[int] = []
        self.skipped, self.retry = 0, False
        self.notices: list[str] = []
        with warehouse.connect() as db:
            self.held = ledger.quarantined_records(db, list(config.sources))

    def sources(self, secret: Callable[[str], str] | None = None, leave: Collection[str] = ()) -> None:
        # Units go first, since events are judged against them.
        for name, source in sorted(self.config.sources.items(), key=lambda pair: pair[1].kind != "units"):
            if name in leave:
                continue
            with downloading(self.config, name, self.warehouse) as downloads:
                present = self.files(name, downloads)
            if source.query is not None:
                present |= self.query(name, secret)
            self._lift_refusals(name, present)

    def _lift_refusals(self, name: str, present: set[str]) -> None:
        """A refusal lapses once its file is gone, or a later snapshot has taken its place."""
        with self.warehouse.connect() as db:
            overtaken = False
            for load in reversed(ledger.read_loads(db, [name])):
                overtaken |= load.status == "loaded" and self.config.sources[name].snapshot
                if load.status != "refused":
                    continue
                if load.origin != "frame" and load.file not in present:
                    ledger.drop_refusals(db, name, load.file)
                elif overtaken and load.origin == "file" and load.sha256:
                    ledger.drop_refusals(db, name, load.file)
                    ledger.write_load(db, replace(load, status="outdated"))

    def files(self, name: str, downloads: Downloads) -> set[str]:
        """Load a source's new files. Returns the names of those that stand refused."""
        written, arrivals, refused = self.config.sources[name].path or "", [], set()
        closed = unreadable_folders(self.config, name)
        for folder, reason in closed.items():
            refused.add(self._refuse(Load(source=name, origin="source", file=folder), InputError(reason)))
        try:
            paths = find_files(self.config, name)
            if written and not (
                paths or closed or any(load.status == "loaded" for load in self._ledger(name))
            ):
                where = "" if is_url(written) else f" in {self.config.folder}"
                raise InputError(
                    f"No file matches {written}{where}. Put one there, or correct sources.{name}.path."
                )
        except (InputError, OSError) as error:
            paths = []
            if not closed:
                fault = (
                    error
                    if isinstance(error, InputError)
                    else InputError(f"Cannot read {written}: {error.strerror}.")
                )
                refused.add(self._refuse(Load(source=name, origin="source", file=written), fault))
        for path in paths:
            try:
                arrivals.append(
                    downloads.arrival(path) if isinstance(path, RemoteFile) else Arrival.of(self.config, path)
                )
            except InputError as error:
                refused.add(
                    self._refuse(Load(source=name, origin="file", file=file_name(self.config, path)), error)
                )
        refused |= self.remap(name, arrivals)
        loads, snapshot = self._ledger(name), self.config.sources[name].snapshot
        for arrival in in_order(arrivals):
            entry = self._entry(name, "file", arrival.name, arrival.sha256, arrival.modified)
            standing, load = recognise(arrival, entry, loads, snapshot)
            if standing == "new" and not self._file(arrival, load):
                refused.add(arrival.name)
            elif standing == "copy":
                with self.warehouse.connect() as db:
                    ledger.write_load(db, load)
            self.skipped += standing != "new"
            if standing != "known":
                loads = self._ledger(name)
        return refused

    def remap(self, name: str, arrivals: list[Arrival]) -> set[str]:
        """Read again what was loaded under other settings: from its file, or else from the text that was kept."""
        mapping, refused = mapping_key(self.config, name), set()
        by_content = {arrival.sha256: arrival for arrival in arrivals}
        for load in self._ledger(name):
            if load.status != "loaded" or load.mapping == mapping:
                continue
            if arrival := by_content.get(load.sha256 or ""):
                if not self._file(arrival, replace(load, mapping=mapping, read=0), again=True):
                    refused.add(arrival.name)
            else:
                self._from_kept_text(load, mapping)
        return refused

    def query(self, name: str, secret: Callable[[str], str] | None) -> set[str]:
        """Bring the warehouse level with a source's query. Returns the source's name if it stands refused."""
        source = self.config.sources[name]
        self.progress(f"Querying {name}")
        try:
            url = DatabaseUrl.find(name, source.url_env, source.url_block, secret)
            sync = QuerySync(self.config, self.warehouse, url, self._load)
            accepted = sync.run()
        except InputError as error:
            return {self._refuse(Load(source=name, origin="query", file=name), error)}
        self.skipped += not sync.changed
        self.notices += sync.notices
        return set() if accepted else {name}

    def frame(self, name: str, delivery: Delivery) -> None:
        """Load a frame, unless it repeats the last delivery."""
        loaded = [load for load in self._ledger(name) if load.status == "loaded"]
        entry = self._entry(name, "frame", delivery.name, content_key(delivery))
        if loaded and (loaded[-1].sha256 == entry.sha256 or delivery.rows.is_empty()):
            self.skipped += 1
        elif not self._load(entry, lambda: delivery):
            return
        with self.warehouse.connect() as db:
            for load in ledger.read_loads(db, [name]):
                if load.status == "refused" and load.origin == "frame":
                    ledger.drop_refusals(db, name, load.file)

    def result(self) -> IngestResult:
        sources = list(self.config.sources)
        with self.warehouse.connect() as db:
            settle(db, self.config)
            loads = ledger.loads_table(db, sources if self.entered else []).filter(
                pl.col("load_id").is_in(self.entered)
            )
            return IngestResult(
                files=loads.filter(status="loaded").height,
                skipped=self.skipped,
                **{name: int(loads[name].sum()) for name in ROW_COUNTS},
                released=ledger.count_released(db, self.held),
                refused=_refusals(ledger.read_loads(db, sources)),
                notices=tuple(self.notices),
                retry=self.retry,
            )

    def _ledger(self, name: str) -> list[Load]:
        with self.warehouse.connect() as db:
            return ledger.read_loads(db, [name])

    def _entry(
        self,
        name: str,
        origin: Literal["file", "frame"],
        file: str,
        sha256: str,
        modified: float | None = None,
    ) -> Load:
        mapping = mapping_key(self.config, name)
        return Load(source=name, origin=origin, file=file, sha256=sha256, modified=modified, mapping=mapping)

    def _file(self, arrival: Arrival, load: Load, *, again: bool = False) -> bool:
        def read() -> Delivery:
            self.progress(f"Reading {arrival.name}")
            if arrival.fetch:
                arrival.fetch()
            delivery = read_file(arrival.path, self.config.sources[load.source])
            if not arrival.unchanged():
                self.retry = True
                raise InputError(
                    f"{arrival.name} changed while it was being read. The next run will take it."
                )
            return delivery

        return self._load(load, read, again=arrival.name if again else None)

    def _load(
        self,
        load: Load,
        read: Callable[[], Delivery],
        *,
        again: str | None = None,
        store: StoreDelivery | None = None,
    ) -> bool:
        """`again` names the file from which an accepted load is read once more."""
        results = None
        refusal = replace(load, load_id=None, file=again) if again else load
        try:
            delivery = read()
            refusal = replace(
                refusal, header=list(delivery.header), notes=list(delivery.notes), read=delivery.rows.height
            )
            self.progress(f"Checking {delivery.rows.height:,} rows of {load.file}")
            delivery, results = gate(delivery, self.config.sources[load.source])
            self.progress(f"Loading {load.file}")
            with self.warehouse.connect() as db:
                store = store or partial(records.store, again=bool(again))
                stored = store(db, self.config, load, delivery, results)
        except InputError as error:
            self._refuse(refusal, error, results)
            return False
        self.entered.append(stored.load.load_id or 0)
        self.notices += [f"{load.file}: {warning}" for warning in delivery.warnings]
        if skipped := skipped_sheets(self.config, load.source, delivery):
            self.notices.append(
                f"{load.file}: no source reads {listed(skipped)}, which could hold such rows too. "
                f"To read more, set sources.{load.source}.sheet to a list or a pattern."
            )
        if stored.load.reason:
            self.notices.append(f"{load.file}: {stored.load.reason}")
        elif stored.left_behind:
            self.notices.append(
                f"{load.file} no longer has {stored.left_behind:,} of its earlier rows. They have no `event_id`, so "
                f"they still count. If each file is the whole history, set snapshot = true in sources.{load.source}."
            )
        return True

    def _refuse(self, load: Load, error: InputError, results: pl.DataFrame | None = None) -> str:
        self.retry |= isinstance(error, DatabaseUnavailableError | StoreUnavailableError)
        faulty = error.faulty if isinstance(error, records.TooManyRejectedError) else None
        with self.warehouse.connect() as db:
            refusal = replace(load, status="refused", reason=str(error), ignored=0)
            self.entered.append(ledger.write_refusal(db, refusal, results, faulty))
        return load.file

    def _from_kept_text(self, earlier: Load, mapping: str) -> None:
        load = replace(earlier, mapping=mapping)
        source = self.config.sources[load.source]
        with self.warehouse.connect() as db:
            kept = renewed_text(records.stored_text(db, load), earlier, self.config)
            if kept is None:
                ledger.write_load(db, load)
                return
        spans_rows = source.gaps or source.lines
        try:
            if source.layout != "rows" or (spans_rows and kept.height < load.read):
                raise InputError("a triangle, `gaps` or `lines` needs the whole of the original file")
            if kept.height:
                delivery = read_kept_text(kept, load.header, source, name=load.file)
                delivery, results = gate(replace(delivery, notes=tuple(load.notes)), source)
            with self.warehouse.connect() as db:
                if kept.height:
                    records.store(db, self.config, load, delivery, results, again=True)
                else:
                    ledger.write_load(db, load)
        except InputError as error:
            reason = (
                "Its rows stay as first loaded, because the original is no longer available and the "
                f"source's new settings cannot be applied to the stored copy: {error}"
            )
            self.notices.append(f"{load.file}: {reason}")
            with self.warehouse.connect() as db:
                ledger.write_load(db, replace(load, reason=reason))


def _refusals(loads: list[Load]) -> dict[str, str]:
    reasons: dict[str, list[str]] = {}
    for load in loads:
        if load.status == "refused":
            reasons.setdefault(load.source, []).append(load.reason or "")
    return {
        source: " ".join(texts[:_MESSAGES_SHOWN])
        + (
            f" {len(texts) - _MESSAGES_SHOWN} more are listed in `loads`."
            if len(texts) > _MESSAGES_SHOWN
            else ""
        )
        for source, texts in reasons.items()
    }
