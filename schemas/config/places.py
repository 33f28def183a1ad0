"""Where things are kept: a path from the config's folder, or a URL."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname
from zlib import crc32

from pydantic import Field, model_validator

from prefect_reliability.schemas.config.queries import DatabaseKeys
from prefect_reliability.schemas.errors import ConfigError

_URL = re.compile(r"(?!file://)[a-z][a-z0-9+.-]+(::[a-z][a-z0-9+.-]+)*://", re.IGNORECASE)


def is_url(place: str | None) -> bool:
    return bool(place and _URL.match(place))


def without_credentials(place: str) -> str:
    """A config is copied into every manifest, and a URL into messages."""
    if is_url(place) and re.search(
        r"://[^/]*:[^/]*@|\?.*(sig|token|secret|key|credential)\w*=", place, re.IGNORECASE
    ):
        raise ValueError(
            "a URL may not hold credentials. Put them in the environment, or in a `storage_block`"
        )
    return place


def work_folder(warehouse: Path) -> Path:
    """Where the groups' plans and expectations are kept between runs."""
    return warehouse.with_name(f"{warehouse.name}.work")


def local_path(folder: Path, place: str, copy_name: str) -> Path:
    """The place itself, or for a URL its working copy, which may be deleted between runs."""
    if is_url(place):
        home = folder if os.access(folder, os.W_OK) else Path.home()
        return home / ".reliability" / f"{crc32(place.rstrip('/').encode()):08x}" / copy_name
    if place.lower().startswith("file://"):
        return Path(url2pathname(urlsplit(place).path))
    # A project that already keeps its data in a folder called ~ goes on using it.
    return folder / (place if (folder / place).exists() else os.path.expanduser(place))


class DestinationConfig(DatabaseKeys):
    """A database that gets every published table."""

    schema_name: str | None = Field(None, alias="schema", serialization_alias="schema", min_length=1)

    @model_validator(mode="after")
    def _has_one_url(self) -> "DestinationConfig":
        if not (self.url_env or self.url_block):
            raise ValueError(
                "give one of `url_env` and `url_block`, which says where the database's URL is kept"
            )
        return self


def raise_if_present(paths: Iterable[Path]) -> None:
    """Raise `ConfigError` for a file that only `--force` may replace."""
    for path in paths:
        if path.exists():
            raise ConfigError(f"{path} exists. Move it away, or give --force to replace it.")
