"""A source's files in a bucket, as arrivals. A version that the warehouse has met is not fetched to be recognised."""

import hashlib
import re
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from pathlib import Path

from prefect_reliability.pipeline.arrivals import Arrival
from prefect_reliability.schemas.config import Config
from prefect_reliability.storage.store import RemoteFile, Store, StoreUnavailableError
from prefect_reliability.warehouse import Warehouse, remote_files


class Downloads:
    def __init__(self, config: Config, source: str, warehouse: Warehouse, stack: ExitStack) -> None:
        self._config, self._source, self._warehouse, self._stack = config, source, warehouse, stack
        self.learned: dict[tuple[str, str], str] = {}

    @cached_property
    def _folder(self) -> Path:
        return Path(self._stack.enter_context(tempfile.TemporaryDirectory(prefix="reliability-")))

    @cached_property
    def _store(self) -> Store:
        return Store(self._config.sources[self._source].path or "", self._config.storage_block)

    @cached_property
    def _known(self) -> dict[tuple[str, str], str]:
        with self._warehouse.connect() as db:
            return remote_files.digests(db)

    def arrival(self, file: RemoteFile) -> Arrival:
        """Raises `StoreError` where the file cannot be fetched."""
        name = re.sub(r"[^\w. -]", "_", file.name)[-120:]
        path = self._folder / hashlib.sha256(file.url.encode()).hexdigest()[:16] / name
        fetch = partial(self._fetch, file, path)
        if (digest := self._known.get((file.url, file.version))) is None:
            fetch()
            with path.open("rb") as content:
                digest = self.learned[file.url, file.version] = hashlib.file_digest(
                    content, "sha256"
                ).hexdigest()
        return Arrival(path, file.url, digest, file.modified, file.size, fetch)

    def _fetch(self, file: RemoteFile, path: Path) -> None:
        if path.exists():
            return
        self._store.download(file.url, path)
        now = self._store.file(file.url)
        if now is None or now.version.strip('"') != file.version.strip('"'):
            path.unlink()
            raise StoreUnavailableError(
                f"{file.url} changed while it was being read. The next run will take it."
            )


@contextmanager
def downloading(config: Config, source: str, warehouse: Warehouse) -> Iterator[Downloads]:
    with ExitStack() as stack:
        downloads = Downloads(config, source, warehouse, stack)
        yield downloads
    if downloads.learned:
        with warehouse.connect() as db:
            remote_files.record(db, downloads.learned)
