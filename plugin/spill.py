"""Keeps large frames in temporary files, from which the system fetches the parts that are read.

A frame that comes back is an ordinary one, whose buffers are mapped from a file with no name. The file goes when the
last use of it does. Small frames stay in memory, and so does whatever the disk will not take.
"""

import mmap
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Literal, NamedTuple, cast
from weakref import WeakSet

import polars as pl
import pyarrow as pa

MOST_CELLS = 4_000_000
"""The most that stay in memory, at about twelve bytes each."""
BATCH_ROWS = 250_000

_PASSING = 16
"""A frame that is soon let go of may be so many times larger."""
_ALIGNMENT = 64
"""A buffer that starts anywhere else would be copied into memory."""
_RELEASE_SECONDS = 0.1
_folders: list[Path] = []
_mapped: WeakSet[mmap.mmap] = WeakSet()
_lock = threading.Lock()
_releasing: threading.Thread | None = None


@contextmanager
def spilling_to(folder: Path) -> Iterator[None]:
    """Put the files there, in every thread. The system's own temporary folder may itself be in memory."""
    _folders.append(folder)
    try:
        yield
    finally:
        _folders.remove(folder)


def stacked(
    frames: Iterable[pl.DataFrame],
    how: Literal["vertical", "diagonal"] = "vertical",
    *,
    passing: bool = False,
) -> pl.DataFrame:
    """`frames` one below another, written out as they are made. A `passing` frame is soon let go of."""
    return pl.concat(_through_disk(frames, passing) or [pl.DataFrame()], how=how, rechunk=False)


def side_by_side(columns: Iterable[pl.Series], *, passing: bool = False) -> pl.DataFrame:
    """A frame of `columns`, each in one piece, and written out as they are made."""
    pieces = _through_disk((column.rechunk().to_frame() for column in columns), passing)
    return pl.DataFrame([piece.to_series() for piece in pieces])


def gathered(frame: pl.DataFrame, rows: pl.Series) -> pl.DataFrame:
    """`frame[rows]` as a passing frame, made a column at a time."""
    rows = rows.cast(pl.get_index_type())
    return side_by_side((column.rechunk().gather(rows) for column in frame), passing=True)


def in_batches(frame: pl.DataFrame, work: Callable[[pl.DataFrame], pl.DataFrame]) -> pl.DataFrame:
    """`work` on the whole frame, done a batch at a time. It must treat each row alone."""
    return stacked(map(work, batches(frame)))


def batches(rows: pl.DataFrame | pl.LazyFrame) -> Iterator[pl.DataFrame]:
    """In order. There is always at least one."""
    height = rows.height if isinstance(rows, pl.DataFrame) else rows.select(pl.len()).collect().item()
    for start in range(0, height or 1, BATCH_ROWS):
        batch = rows.slice(start, BATCH_ROWS)
        yield batch if isinstance(batch, pl.DataFrame) else batch.collect()


class _Written(NamedTuple):
    start: int
    stop: int
    schema: pl.Schema

    def frame(self, mapped: pa.Buffer) -> pl.DataFrame:
        filled = cast(
            pl.DataFrame,
            pl.from_arrow(pa.ipc.open_file(mapped[self.start : self.stop]).read_all(), rechunk=False),
        )
        blank = (pl.lit(None, kind).alias(name) for name, kind in self.schema.items() if name not in filled)
        return filled.with_columns(blank).select(pl.selectors.by_name(self.schema.names()))


def _through_disk(frames: Iterable[pl.DataFrame], passing: bool) -> list[pl.DataFrame]:
    held, coming, cells = deque[pl.DataFrame](), iter(frames), 0
    for frame in coming:
        held.append(frame)
        cells += frame.height * len(_filled(frame))
        if cells > MOST_CELLS * (_PASSING if passing else 1):
            break
    else:
        return list(held)
    try:
        file = tempfile.TemporaryFile(buffering=0, dir=_folders[-1] if _folders else None)  # noqa: SIM115
    except OSError:
        return [*held, *coming]
    # One frame is written while the next is made.
    with file, ThreadPoolExecutor(1) as writer:
        writes = [writer.submit(_write, held.popleft(), file) for _ in range(len(held))]
        for frame in coming:
            writes[-1].result()
            writes.append(writer.submit(_write, frame, file))
        pieces = [write.result() for write in writes]
        mapped = _map(file) if any(isinstance(piece, _Written) for piece in pieces) else None
    return [piece.frame(mapped) if isinstance(piece, _Written) else piece for piece in pieces]


def _filled(frame: pl.DataFrame) -> list[pl.Series]:
    """A column of nulls takes no memory."""
    return [column for column in frame if column.count()]


def _write(frame: pl.DataFrame, file: IO[bytes]) -> pl.DataFrame | _Written:
    if not (filled := _filled(frame)):
        return frame
    start = file.seek(-(-file.tell() // _ALIGNMENT) * _ALIGNMENT)
    try:
        pl.DataFrame(filled).write_ipc(
            file, compat_level=pl.CompatLevel.newest(), record_batch_size=frame.height
        )
    except (OSError, pl.exceptions.PolarsError):  # Polars has several errors for a disk that is full.
        with suppress(OSError):
            file.truncate(file.seek(start))
        return frame
    return _Written(start, file.tell(), frame.schema)


def _map(file: IO[bytes]) -> pa.Buffer:
    global _releasing
    mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    if hasattr(mmap, "MADV_DONTNEED"):
        with _lock:
            _mapped.add(mapped)
            if _releasing is None or not _releasing.is_alive():
                _releasing = threading.Thread(target=_release_pages, name="release-pages", daemon=True)
                _releasing.start()
    return pa.py_buffer(mapped)


def _release_pages() -> None:
    """A page that was read once would count as this process's for good, and a scheduler may judge it by that count.

    The pages go back to the system's file cache, from which they are quickly fetched again.
    """
    global _releasing
    while True:
        time.sleep(_RELEASE_SECONDS)
        with _lock:
            if not _mapped:
                _releasing = None
                return
            _release(_mapped)


def _release(files: Iterable[mmap.mmap]) -> None:
    for mapped in files:
        mapped.madvise(mmap.MADV_DONTNEED)
