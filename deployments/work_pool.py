"""Fills in the packaged `prefect.yaml` for one project. Prefect is not imported."""

import json
import re
from importlib.resources import files
from math import ceil
from pathlib import Path

from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.config.places import raise_if_present


def write_prefect_yaml(config: Config, force: bool = False) -> Path:
    """Write `prefect.yaml` beside the config. Raises `ConfigError` rather than replace one unasked."""
    path = config.folder / "prefect.yaml"
    if not force:
        raise_if_present([path])
    window = ceil(config.settle_seconds)
    values = {
        "directory": str(config.folder),
        "config": str(config.file),
        "cron": config.nightly,
        "timezone": config.zone,
        "within": window,
        "schedule_after": window + 1,
    }
    template = files("prefect_reliability.deployments").joinpath("prefect.yaml").read_text(encoding="utf-8")
    text = re.sub(
        rf"(?m)^([ -]+)({'|'.join(values)}): .*$",
        lambda line: f"{line[1]}{line[2]}: {json.dumps(values[line[2]], ensure_ascii=False)}",
        template.replace("my-project", config.slug),
    )
    path.write_text(text, encoding="utf-8")
    return path
