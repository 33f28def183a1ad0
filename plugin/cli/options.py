"""Flags that several commands share."""

from datetime import date
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from prefect_reliability.schemas.errors import ConfigError

ConfigFile = Annotated[Path, Parameter(help="The project's config file.")]
AsOf = Annotated[
    str | None,
    Parameter(help="Use only what was known on this date, written as 2024-12-31. Today by default."),
]


def parse_date(text: str | None) -> date | None:
    try:
        return None if text is None else date.fromisoformat(text)
    except ValueError:
        raise ConfigError(f"--as-of: {text!r} is not a date. Write it as 2024-12-31.") from None
