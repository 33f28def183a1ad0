"""Real `GroupData` from small frames and the text of a config, through a real warehouse."""

import io
import tempfile
from datetime import date
from pathlib import Path

import polars as pl

from prefect_reliability.schemas.config import parse_config
from prefect_reliability.schemas.tables import TABLES
from prefect_reliability.sources import read_frame
from prefect_reliability.warehouse import Warehouse
from prefect_reliability.warehouse.ledger import Load
from prefect_reliability.warehouse.records import store

TODAY = date(2025, 1, 1)


def table(text):
    """A frame of text from CSV that may be indented."""
    lines = "\n".join(line.strip() for line in text.strip().splitlines())
    return pl.read_csv(io.StringIO(lines), infer_schema=False)


def load(folder, config_text, **sources):
    """The config, once each source's frame or CSV text is in the warehouse under `folder`."""
    config = parse_config(config_text, Path(folder) / "reliability.toml")
    with Warehouse(config.warehouse_path).connect() as db:
        for name in sorted(sources, key=lambda name: config.sources[name].kind != "units"):
            deliver(db, config, name, sources[name])
    return config


def deliver(db, config, name, rows):
    """Load a frame or CSV text, past the gate, whose checks would take most of a test's time."""
    delivery = read_frame(table(rows) if isinstance(rows, str) else rows, config.sources[name], name=name)
    results = pl.DataFrame(schema=TABLES["expectations"])
    store(db, config, Load(source=name, origin="frame", file=name), delivery, results)


def groups(config_text, as_of=TODAY, model=None, **sources):
    """Every group of one model: the config's first, unless `model` names another."""
    with tempfile.TemporaryDirectory() as folder:
        config = load(folder, config_text, **sources)
        return Warehouse(config.warehouse_path).model_input(config, model or next(iter(config.models)), as_of)


def group_data(config_text, as_of=TODAY, model=None, **sources):
    """The one group of a model."""
    [data] = groups(config_text, as_of, model, **sources)
    return data
