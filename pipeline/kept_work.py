"""Keeps each group's plans and expectations beside the warehouse, for a later run on the same data and date.

The folder is a cache. It may be deleted at any time, and a file that is missing or damaged is worked out again.
"""

import hashlib
import pickle
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from io import BytesIO
from pathlib import Path
from typing import Any

import polars as pl

from prefect_reliability.estimators.effects.cells import Cells
from prefect_reliability.forecasting.expectation import ExpectedEvents
from prefect_reliability.models.effects.record import CellRecord
from prefect_reliability.pipeline.plan import GroupPlan

MOST_UNITS = 250_000
"""The work of a larger group is not kept: it would be copied whole, in memory, on its way to and from the disk."""
_CLASSES = {
    (one.__module__, one.__name__) for one in (CellRecord, Cells, ExpectedEvents, GroupPlan, pl.DataFrame)
}
_NUMPY = {"_frombuffer", "_reconstruct", "dtype", "ndarray", "scalar"}


class KeptWork(Mapping[str, Any]):
    """One group's results by name, each read from its file when it is asked for. One that is lost reads as None."""

    def __init__(self, folder: Path, key: str, names: Iterable[str]) -> None:
        self.files = {
            name: folder / hashlib.sha256(f"{key} {name}".encode()).hexdigest()[:32] for name in names
        }

    def __iter__(self) -> Iterator[str]:
        return iter(self.files)

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, name: str) -> Any:
        file = self.files[name]
        with suppress(Exception):
            content = file.read_bytes()
            if content[-4:] == _checksum(memoryview(content)[:-4]):
                return _DataOnly(BytesIO(content)).load()
        return None

    @property
    def is_whole(self) -> bool:
        return all(file.exists() for file in self.files.values())

    def keep(self, results: Mapping[str, Any]) -> bool:
        """Whether the disk took them all."""
        try:
            for name, file in self.files.items():
                file.parent.mkdir(exist_ok=True)
                content = pickle.dumps(results[name], pickle.HIGHEST_PROTOCOL)
                with file.open("wb") as written:
                    written.writelines([content, _checksum(content)])
        except OSError:
            return False
        return True


class Handover(dict[str, Any]):
    """Results that are not kept. Each is let go of once it is asked for, and would then be worked out again."""

    def get(self, name: str, default: Any = None) -> Any:
        return self.pop(name, default)


def forget_others(folder: Path, kept: Collection[KeptWork]) -> None:
    wanted = {file for work in kept for file in work.files.values()}
    for file in set(folder.glob("[0-9a-f]" * 32)) - wanted:
        with suppress(OSError):
            file.unlink()


def _checksum(content: bytes | memoryview) -> bytes:
    return zlib.crc32(content).to_bytes(4)


class _DataOnly(pickle.Unpickler):
    """Whoever can write to the folder must not thereby run code."""

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) in _CLASSES or (module.partition(".")[0] == "numpy" and name in _NUMPY):
            return super().find_class(module, name)
        raise pickle.UnpicklingError(f"{module}.{name} is not data.")
