"""A warehouse that an earlier release wrote must go on working.

That of each format holds cars a and b, in service from 2020-01-01; a claim at each age from 60 to 99 days; claims 1
(corrected from day 10 to 20), 2 (cancelled) and 3 (on the unknown car z); and the fits of 1 and 10 April 2020.
"""

import lzma
import shutil
from datetime import date
from pathlib import Path

import numpy as np
import pytest

from prefect_reliability.pipeline.ingest import ingest_sources
from prefect_reliability.pipeline.stages import run_pipeline
from prefect_reliability.schemas.config import load_config
from prefect_reliability.warehouse import Warehouse
from prefect_reliability.warehouse.database import FORMAT
from prefect_reliability.warehouse.history import History

FORMATS = Path(__file__).parent / "formats"
AGES = np.array([20, *range(60, 100)])


@pytest.fixture(params=range(1, FORMAT + 1))
def config(tmp_path, request):
    (tmp_path / "reliability.duckdb").write_bytes(
        lzma.decompress((FORMATS / f"{request.param}.duckdb.xz").read_bytes())
    )
    return load_config(shutil.copy(FORMATS / f"{request.param}.toml", tmp_path / "reliability.toml"))


def test_its_files_are_known_and_its_quarantine_is_released(config):
    (config.folder / "cars_again.csv").write_text(
        "unit_id,in_service_date,Plant\na,2020-01-01,North\nb,2020-01-01,South\n"
    )
    (config.folder / "cars_new.csv").write_text("unit_id,in_service_date\nz,2020-01-01\n")
    result = ingest_sources(config)
    assert (result.skipped, result.read, result.released) == (1, 1, 1)
    [data] = Warehouse(config.warehouse_path).model_input(config, "claims", date(2020, 6, 1))
    assert sorted(data.events["age:days"]) == [5, *AGES]


def test_its_last_fit_is_held_and_planned_from(config):
    (config.folder / "claims_3.csv").write_text("")
    tables = run_pipeline(config, "2020-04-11").tables
    assert tables["fits"]["status"].to_list() == ["held"]
    # With every unit watched to one age, the power law and its best overhaul interval have closed forms.
    shape = len(AGES) / np.log(100 / AGES).sum()
    interval = 100 * (100 / (400 * (shape - 1) * len(AGES) / 2)) ** (1 / shape)
    assert tables["parameters"].filter(parameter="shape")["estimate"].item() == pytest.approx(shape, rel=1e-5)
    assert tables["policies"]["interval"].item() == pytest.approx(interval, rel=0.02)


def test_its_history_is_the_baseline_of_the_next_run(config):
    with Warehouse(config.warehouse_path).connect() as db:
        dates = History(db).key_metrics(date.max, 10)["as_of"].unique().sort()
    assert dates.to_list() == [date(2020, 4, 1), date(2020, 4, 10)]
    (config.folder / "cars_new.csv").write_text(
        "unit_id,in_service_date\n" + "".join(f"{unit},2020-01-01\n" for unit in "cdefgh")
    )
    moves = run_pipeline(config, "2020-04-10").tables["alerts"].filter(alert="large_move")
    assert "expected_events at 100 fell by 75%, from 20.5 (as of 2020-04-10)" in moves["reason"].item()
