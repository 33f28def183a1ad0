"""A warehouse that lives in a bucket: fetched, used under a lease, and put back with a conditional write."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from prefect_reliability.progress import note
from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.config.places import is_url
from prefect_reliability.schemas.errors import ReliabilityError, WarehouseError
from prefect_reliability.storage.lease import Lease
from prefect_reliability.storage.store import ConflictError, Store
from prefect_reliability.warehouse.database import Warehouse


class Checkout:
    """The working copy at `config.warehouse_path`. The bucket's file is the truth, and the copy may be deleted."""

    def __init__(self, config: Config, store: Store, lease: Lease) -> None:
        self._url, self._path, self._store, self._lease = (
            config.warehouse,
            config.warehouse_path,
            store,
            lease,
        )
        self._clean = self._path.with_suffix(".version")
        """Exists only while the copy is known to equal that version."""
        file = store.file(self._url)
        self._version = file.version if file else None
        kept = self._path.exists() and self._clean.exists() and self._clean.read_text() == self._version
        self._clean.unlink(missing_ok=True)
        if not kept:
            for stale in (self._path, self._log):
                stale.unlink(missing_ok=True)
            if file is not None:
                note("Fetching the warehouse")
                store.download(self._url, self._path)
        self._saved = self._stamp()

    @property
    def _log(self) -> Path:
        return self._path.with_name(f"{self._path.name}.wal")

    def _stamp(self) -> tuple[int, int] | None:
        return (self._path.stat().st_mtime_ns, self._path.stat().st_size) if self._path.exists() else None

    def save(self) -> None:
        """Put back what has changed. Raises `WarehouseError` if the warehouse is no longer this run's to write."""
        if self._log.exists():
            with Warehouse(self._path).connect():
                pass  # Closing folds the log into the file.
        try:
            self._lease.renew()
            if self._stamp() != self._saved:
                note("Uploading the warehouse")
                self._version = self._store.write_if(self._url, self._path, self._version)
                self._saved = self._stamp()
        except ConflictError:
            raise WarehouseError(
                f"Another run took the warehouse {self._url} while this one was stalled, so this one stopped and "
                "overwrote nothing. Run again: its files and queries will be read then."
            ) from None

    def close(self) -> None:
        self.save()
        if self._version:
            self._clean.write_text(self._version)


@contextmanager
def checked_out(config: Config) -> Iterator[Checkout | None]:
    """None for a warehouse on disk. What a failed block had committed is put back too."""
    if not is_url(config.warehouse):
        yield None
        return
    store = Store(config.warehouse, config.storage_block)
    with Lease(store, f"{config.warehouse}.lease", config.lease_seconds) as lease:
        checkout = Checkout(config, store, lease)
        try:
            yield checkout
        except Exception:
            with suppress(ReliabilityError):
                checkout.close()
            raise
        checkout.close()


def copy_of(place: str, local: Path, path: Path, block: str | None = None) -> Warehouse:
    """A warehouse at `path` with the content of that at `place`, or at `local` where `place` is no URL."""
    if not is_url(place):
        return Warehouse(local).copy_to(path)
    if (store := Store(place, block)).file(place):
        store.download(place, path)
    return Warehouse(path)
