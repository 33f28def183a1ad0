"""Publishing to an object store: `runs/<run id>/`, and then `latest.json`."""

import json
import shutil
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from prefect_reliability.outputs.destination import Publication
from prefect_reliability.outputs.run_folders import LATEST, MANIFEST, RUN_ID, RunFolders
from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.config.places import is_url
from prefect_reliability.storage.store import Store, StoreError


class Bucket(RunFolders):
    """The local folders are a working copy, which holds only what has been asked for."""

    def __init__(self, config: Config) -> None:
        super().__init__(config.publish_path, config.keep_runs)
        self._url, self._store = config.publish.rstrip("/"), Store(config.publish, config.storage_block)

    def address(self, run_id: str | None, file: str) -> str:
        return f"{self._url}/runs/{run_id or self.latest_id()}/{file}"

    def receive(self, publication: Publication) -> None:
        super().receive(publication)
        folder = self.runs / publication.run_id
        self._store.upload(
            {self.address(folder.name, file.name): file for file in folder.iterdir() if file.name != MANIFEST}
        )
        self._store.upload({self.address(folder.name, MANIFEST): folder / MANIFEST})
        self._store.upload({f"{self._url}/{LATEST}": self.root / LATEST})
        with suppress(StoreError):  # The next run tries again.
            self._prune_bucket(folder.name)

    def receive_backtest(self, folder: Path) -> None:
        self._store.upload({f"{self._url}/backtest/{file.name}": file for file in folder.iterdir()})

    def latest_id(self) -> str | None:
        with suppress(ValueError, KeyError, TypeError):
            run_id = json.loads(self._store.read(f"{self._url}/{LATEST}") or b"")["run_id"]
            return run_id if RUN_ID.fullmatch(run_id) else None
        return None

    def run_ids(self) -> list[str]:
        found = (file.url.split("/")[-2] for file in self._store.files(f"{self._url}/runs/*/{MANIFEST}"))
        return sorted(run_id for run_id in found if RUN_ID.fullmatch(run_id))

    def fetch(self, run_id: str, files: Iterable[str]) -> Path:
        """A run's files never change, so each is fetched once."""
        folder = self.runs / run_id
        for name in files:
            if not (folder / name).exists() and (content := self._store.read(self.address(run_id, name))):
                folder.mkdir(parents=True, exist_ok=True)
                (folder / f"{name}.part").write_bytes(content)
                (folder / f"{name}.part").replace(folder / name)
        return folder

    def _prune(self, current: str) -> None:
        for folder in sorted(self.runs.glob("*"))[: -self.keep]:
            if folder.name != current:
                shutil.rmtree(folder, ignore_errors=True)

    def _prune_bucket(self, current: str) -> None:
        """Earlier runs past `keep` go, and so do those that were never finished. A later one may be under way."""
        runs: dict[str, list[str]] = defaultdict(list)
        for file in self._store.files(f"{self._url}/runs/*/*"):
            if RUN_ID.fullmatch(run_id := file.url.split("/")[-2]) and run_id <= current:
                runs[run_id].append(file.url)
        whole = sorted(run_id for run_id, urls in runs.items() if self.address(run_id, MANIFEST) in urls)
        for run_id in runs.keys() - whole[-self.keep :]:
            self._store.remove(sorted(runs[run_id], key=lambda url: not url.endswith(MANIFEST)))


def run_folders(config: Config) -> RunFolders:
    """Where `publish` says."""
    return Bucket(config) if is_url(config.publish) else RunFolders(config.publish_path, config.keep_runs)
