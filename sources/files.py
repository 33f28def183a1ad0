"""Which files belong to a source."""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path

from prefect_reliability.schemas.config.places import is_url, local_path, work_folder
from prefect_reliability.schemas.config.root import Config
from prefect_reliability.schemas.errors import InputError
from prefect_reliability.storage.store import RemoteFile, Store

_NOT_DATA = re.compile(
    r"^[.~]|^#.*#$|~$|^(thumbs\.db|desktop\.ini|_success)$"
    r"|\.(tmp|temp|part|partial|filepart|crdownload|download|swp|lock|lck|bak|crc)$",
    re.IGNORECASE,
)


def find_files(config: Config, source_name: str) -> Sequence[Path | RemoteFile]:
    """A source's files in order of name, without hidden, lock and half-copied ones.

    A pattern or folder may hold nothing yet. A plain path that is missing raises `InputError`.
    """
    written = config.sources[source_name].path
    if written is None:
        return []
    if is_url(written):
        return _in_bucket(config, source_name, written)
    pattern = local_pattern(config, written)
    target = config.folder / pattern
    if target.is_file():
        return [target]
    if target.is_dir():
        found = list(target.iterdir())
    elif glob.has_magic(written):
        found = [
            config.folder / match for match in glob.glob(str(pattern), root_dir=config.folder, recursive=True)
        ]
    else:
        raise InputError(
            f"There is no file {written} (looked for {target}). "
            f"Put it there, or correct sources.{source_name}.path, which is relative to {config.file.name}."
        )
    return sorted(path for path in found if is_data(path) and not _is_ours(config, path))


def local_pattern(config: Config, written: str) -> Path:
    """A source's `path` on disk, which may be relative to the config's folder and may hold wildcards."""
    pattern = local_path(Path(), written, "") if written.startswith("file://") else Path(written).expanduser()
    return pattern if os.path.exists(config.folder / pattern) else Path(str(pattern).replace("\\", "/"))


def _in_bucket(config: Config, source_name: str, url: str) -> list[RemoteFile]:
    store = Store(url, config.storage_block)
    if glob.has_magic(url):
        found = store.files(url)
    elif not url.endswith("/") and (file := store.file(url)):
        return [file]
    elif not (found := store.files(f"{url.rstrip('/')}/*")) and not url.endswith("/"):
        raise InputError(
            f"There is no file {url}. Put it there, or correct sources.{source_name}.path. End a folder's URL with /."
        )
    ours = (
        *(f"{config.publish.rstrip('/')}/{name}" for name in ("runs/", "backtest/", "latest.json")),
        config.warehouse,
    )
    return [
        file
        for file in found
        if file.name and not _NOT_DATA.search(file.name) and not file.url.startswith(ours)
    ]


def is_data(path: Path) -> bool:
    """Whether a path is a file, and neither hidden, a lock, nor still being copied under a temporary name."""
    return path.is_file() and not _NOT_DATA.search(path.name)


def _is_ours(config: Config, path: Path) -> bool:
    """A wide pattern must not feed the config, the warehouse or a publication back in."""
    return (
        path == config.file
        or path.is_relative_to(config.publish_path)
        or path.parent == work_folder(config.warehouse_path)
        or path in (config.warehouse_path, Path(f"{config.warehouse_path}.wal"))
    )
