"""Which files belong to a source."""

import glob
import re
from pathlib import Path

from prefect_reliability.schemas.config.root import Config
from prefect_reliability.schemas.errors import InputError

_NOT_DATA = re.compile(
    r"^[.~]|^#.*#$|~$|^(thumbs\.db|desktop\.ini|_success)$"
    r"|\.(tmp|temp|part|partial|filepart|crdownload|download|swp|lock|lck|bak|crc)$",
    re.IGNORECASE,
)


def find_files(config: Config, source_name: str) -> list[Path]:
    """A source's files in order of name, without hidden, lock and half-copied ones.

    A pattern or folder may hold nothing yet. A plain path that is missing raises `InputError`.
    """
    written = config.sources[source_name].path
    if written is None:
        return []
    pattern = Path(written).expanduser()
    if not (config.folder / pattern).exists():
        pattern = Path(str(pattern).replace("\\", "/"))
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


def is_data(path: Path) -> bool:
    """Whether a path is a file, and neither hidden, a lock, nor still being copied under a temporary name."""
    return path.is_file() and not _NOT_DATA.search(path.name)


def _is_ours(config: Config, path: Path) -> bool:
    """A wide pattern must not feed the config, the warehouse or a publication back in."""
    return (
        path == config.file
        or path.is_relative_to(config.publish_path)
        or path in (config.warehouse_path, Path(f"{config.warehouse_path}.wal"))
    )
