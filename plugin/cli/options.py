"""Flags that several commands share."""

from datetime import date
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from prefect_reliability.schemas.errors import ConfigError

DEFAULT_CONFIG = Path("reliability.toml")
ConfigFile = Annotated[Path, Parameter(help="The project's config file.")]
AsOf = Annotated[
    str | None,
    Parameter(help="Use only what was known on this date, written as 2024-12-31. Today by default."),
]


def parse_date(flag: str, text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise ConfigError(f"{flag}: {text!r} is not a date. Write it as 2024-12-31.") from None


def parse_as_of(text: str | None) -> date | None:
    return None if text is None else parse_date("--as-of", text)
