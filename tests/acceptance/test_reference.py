"""The manual's lists of config keys, tables, columns and public names are those of the code."""

import re
from collections import Counter
from importlib import import_module
from pathlib import Path

import pytest

from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.config.forecasts import EarlyWarningConfig, ForecastConfig
from prefect_reliability.schemas.config.kpis import KpiConfig
from prefect_reliability.schemas.config.load import MODEL_KINDS
from prefect_reliability.schemas.config.model import CustomModel, ModelConfig, UsageRate
from prefect_reliability.schemas.config.places import DestinationConfig
from prefect_reliability.schemas.config.policies import PolicyConfig, ScheduleConfig
from prefect_reliability.schemas.config.sources import Expectation, SourceConfig
from prefect_reliability.schemas.config.spares import SparesConfig
from prefect_reliability.schemas.tables import TABLES
from prefect_reliability.schemas.tables.forecasts import BACKTEST_TABLES

ROOT = Path(__file__).parents[2]
PUBLISHED = {**TABLES, **BACKTEST_TABLES}
SECTIONS = {
    "[sources.*]": SourceConfig,
    "[[sources.*.expectations]]": Expectation,
    "[models.*]": ModelConfig,
    "[models.*.usage_rate.*]": UsageRate,
    "[kpis.*]": KpiConfig,
    "[policies.*]": PolicyConfig,
    "[destinations.*]": DestinationConfig,
    "[schedule]": ScheduleConfig,
    "[forecasts.*]": ForecastConfig,
    "[spares.*]": SparesConfig,
    "[warnings.*]": EarlyWarningConfig,
    **MODEL_KINDS,
    "module:Class": CustomModel,
}


def read(page, heading=None):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return text.partition(f"\n## {heading}\n")[2].partition("\n## ")[0] if heading else text


def quoted(text):
    return set(re.findall(r"`([^`\n]+)`", text))


def linked_rows(page, heading):
    """For each table row that starts with a link: its name, the page that it leads to, and its next cell."""
    rows = re.findall(r"^\| \[`(.+?)`\]\(([^#)]*)\S* \|(.*)\|$", read(page, heading), re.MULTILINE)
    return {name: (target or page, cell) for name, target, cell in rows}


def test_config_has_every_section_and_top_level_key():
    assert set(linked_rows("config.md", "Sections")) == set(SECTIONS)
    keys = re.findall(r"^\| `(\w+)`", read("config.md", "Top-level keys"), re.MULTILINE)
    sections = re.findall(r"\[(\w+)", " ".join(SECTIONS))
    assert {*keys, *sections} == set(Config.model_fields) - {"file"}


@pytest.mark.parametrize("name", SECTIONS)
def test_each_key_is_listed_and_explained(name):
    keys = {field.alias or key for key, field in SECTIONS[name].model_fields.items()}
    if ModelConfig in SECTIONS[name].__bases__:
        keys -= set(ModelConfig.model_fields)
    page, listed = linked_rows("config.md", "Sections")[name]
    assert quoted(listed) == keys
    assert keys <= set(re.findall(r"\w+", " ".join(quoted(read(page)))))


def test_tables_has_every_table():
    assert set(linked_rows("tables.md", "Every table")) == set(PUBLISHED)


@pytest.mark.parametrize("table", PUBLISHED)
def test_each_column_is_explained(table):
    page, _ = linked_rows("tables.md", "Every table")[table]
    shared = read("tables.md", "Shared columns")
    named = set(re.findall(r"\w+", " ".join(quoted(read(page) + shared))))
    stems = {
        column: re.sub(r"^(cumulative|unreported)_|_(lower|upper)$", "", column)
        for column in PUBLISHED[table]
    }
    assert [column for column, stem in stems.items() if not {column, stem} & named] == []


def test_python_has_every_public_name():
    listed = {}
    for module, names in re.findall(
        r"^\| `([\w.]+)` \|(.*?)\|", read("python.md", "Public names"), re.MULTILINE
    ):
        listed.setdefault(module, set()).update(quoted(names))
    assert {"estimators", "flows", "tasks"} <= set(listed)
    for name, names in listed.items():
        module = import_module(f"prefect_reliability.{name}")
        assert names == set(getattr(module, "__all__", (one for one in vars(module) if one[0] != "_"))), name


def test_architecture_names_files_that_exist():
    paths = [one for one in quoted(read("architecture.md")) if re.fullmatch(r"\w+/[\w/]+(\.py|/)", one)]
    assert paths
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_no_two_classes_share_a_name():
    source = Path(import_module("prefect_reliability").__path__[0])
    files = [
        file for entry in source.iterdir() for file in (entry.rglob("*.py") if entry.is_dir() else [entry])
    ]
    texts = (file.read_text(encoding="utf-8") for file in files if file.suffix == ".py")
    counts = Counter(name for text in texts for name in re.findall(r"^class _?(\w+)", text, re.MULTILINE))
    assert len(counts) > 100 and [name for name, count in counts.items() if count > 1] == []
