"""Doing a group's work apart, reusing it, and holding frames on disk change no published figure."""

import pickle
import shutil
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from prefect_reliability import spill
from prefect_reliability.pipeline import group_work, kept_work, refit
from prefect_reliability.pipeline.stages import run_pipeline

TODAY = date(2025, 1, 1)
CONFIG = """
[sources.units]
kind = "units"
path = "units.parquet"
[sources.claims]
kind = "warranty"
path = "claims*"
[models.pumps]
kind = "life"
group_by = ["plant"]
[policies.pumps]
model = "pumps"
planned_cost = 100
[forecasts.pumps]
model = "pumps"
"""
FIGURES = ("policies", "cost_curves", "schedule", "workload", "forecast", "forecast_total", "risk", "effects")


def write_fleet(folder):
    """Three plants, under a year old. Plant C records no costs, and so borrows them."""
    rng, units, claims = np.random.default_rng(0), [], []
    for number, age in enumerate(rng.integers(200, 350, 120).tolist()):
        unit, plant, start = f"u{number}", "ABC"[number % 3], TODAY - timedelta(age)
        units.append((unit, start, plant))
        for day in np.cumsum(np.ceil(90 * rng.weibull(3, 9))).tolist():
            if day <= age:
                claims.append((unit, start + timedelta(day), None if plant == "C" else rng.gamma(9, 100)))
    folder.mkdir(exist_ok=True)
    pl.DataFrame(units, ["unit_id", "in_service_date", "plant"], orient="row").write_parquet(
        folder / "units.parquet"
    )
    rows = pl.DataFrame(claims, ["unit_id", "date", "cost"], orient="row")
    rows[:100].write_ndjson(folder / "claims.jsonl")
    (folder / "claims.csv").write_text(rows[100:].write_csv().replace("\nu50,", "\n\nu50,"))
    (folder / "reliability.toml").write_text(CONFIG)
    return folder / "reliability.toml"


def assert_same(one, other, tables=FIGURES):
    assert not one.problems + other.problems
    for name in tables:
        assert one.tables[name].height
        assert_frame_equal(one.tables[name], other.tables[name], rel_tol=1e-9)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    config = write_fleet(tmp_path_factory.mktemp("fleet"))
    return config, run_pipeline(config, TODAY)


@pytest.fixture
def config(first, tmp_path):
    """The project after its first run."""
    return shutil.copytree(first[0].parent, tmp_path / "copy", symlinks=True) / "reliability.toml"


@pytest.fixture
def worked(monkeypatch):
    """Each group whose piece of work is done from now on, and whether that included its fit."""
    seen, do = {}, group_work.GroupWork.do

    def watched(piece):
        seen[piece.data.group] = piece.stored is None
        return do(piece)

    monkeypatch.setattr(group_work.GroupWork, "do", watched)
    return seen


def test_the_stages_alone_give_the_same_figures(first, config, monkeypatch):
    done = {one.data.group: {name for name, it in one.prepared.items() if it} for one in first[1].fitted}
    assert done["A"] == {"cells", "policies.pumps", "forecasts.pumps"}
    assert done["C"] == {"cells", "forecasts.pumps"}
    assert "in all groups" in first[1].tables["policies"].filter(group="C")["reason"].item()
    monkeypatch.setattr(refit, "steps_of", lambda *_: {})
    assert_same(run_pipeline(config, TODAY), first[1])


def test_only_a_touched_group_is_worked_on_again(first, config, worked, tmp_path):
    assert_same(run_pipeline(config, TODAY), first[1])
    assert worked == {}
    fresh = write_fleet(tmp_path / "fresh")
    for project in (config, fresh):
        project.with_name("claims_late.csv").write_text("unit_id,date,cost\nu1,2024-12-02,4000\n")
    again = run_pipeline(config, TODAY)
    assert worked == {"B": True}
    assert_same(again, run_pipeline(fresh, TODAY))
    assert len(list(config.with_name("reliability.duckdb.work").iterdir())) == 9


def test_other_settings_plan_again_from_the_stored_fits(first, config, worked):
    config.write_text(CONFIG.replace("planned_cost = 100", "planned_cost = 200"))
    dearer = run_pipeline(config, TODAY).tables["policies"]["interval"]
    assert worked == dict.fromkeys("ABC", False)
    assert (dearer > first[1].tables["policies"]["interval"]).all()


def test_damaged_work_is_done_again(first, config):
    for place, file in enumerate(config.with_name("reliability.duckdb.work").iterdir()):
        content = bytearray(file.read_bytes())
        content[len(content) // 2] ^= 1
        file.write_bytes(content if place % 2 else content[:9])
    assert_same(run_pipeline(config, TODAY), first[1])


def test_a_kept_file_cannot_run_code(tmp_path):
    class Touch:
        def __reduce__(self):
            return open, (str(tmp_path / "touched"), "w")

    work = kept_work.KeptWork(tmp_path, "key", ["step"])
    assert work.keep({"step": Touch()})
    assert work["step"] is None
    assert not (tmp_path / "touched").exists()
    pickle.loads(work.files["step"].read_bytes()).close()
    assert (tmp_path / "touched").exists()


def test_a_run_whose_every_frame_is_on_disk_gives_the_same_figures(first, tmp_path, monkeypatch):
    monkeypatch.setattr(spill, "MOST_CELLS", 0)
    monkeypatch.setattr(spill, "BATCH_ROWS", 50)
    monkeypatch.setattr(refit, "MOST_UNITS", 0)
    result = run_pipeline(write_fleet(tmp_path), TODAY)
    assert spill._mapped
    assert_same(result, first[1], (*FIGURES, "fits", "parameters"))
    assert (result.folder / "schedule.csv").read_bytes() == (first[1].folder / "schedule.csv").read_bytes()
