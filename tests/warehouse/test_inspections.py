"""Failures found at inspection, from the file to the fit. The dated fleets are simulated."""

import shutil
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy import stats

from prefect_reliability.pipeline.stages import run_pipeline
from prefect_reliability.schemas.config import parse_config
from prefect_reliability.schemas.errors import ConfigError

TODAY = np.datetime64("2025-06-30")
DATED = """
[sources.units]
kind = "units"
path = "units.csv"
[sources.log]
kind = "maintenance"
path = "log.csv"
columns.after_date = "Last seen sound"
[models.tubes]
kind = "life"
first_failure_only = true
"""


def estimates(tables):
    return dict(tables["parameters"].select("parameter", "estimate").iter_rows())


def by_scipy(survivors, low, high):
    data = stats.CensoredData(right=survivors, interval=np.column_stack([low, high]))
    shape, _, scale = stats.weibull_min.fit(data, 1.5, floc=0, scale=np.max(high))
    return pytest.approx({"shape": shape, "scale": scale}, rel=1e-3)


def inspected_fleet(folder, as_of=TODAY, clean_rows=True):
    """Each unit is inspected every 300 days. Returns scipy's fit to what was known on `as_of`."""
    rng = np.random.default_rng(0)
    age, life = rng.integers(100, 1500, 300), 1200 * rng.weibull(2, 300)
    found, last = (300 * np.ceil(life / 300)).astype(int), 300 * (age // 300)
    born = TODAY - age
    rows = [
        (unit, (born[unit] + at).item(), "failure" if at == found[unit] else "inspection", at - 300)
        for unit in range(300)
        for at in range(300, min(found[unit], last[unit]) + 1, 300)
    ]
    log = pl.DataFrame(rows, schema=["unit_id", "date", "action", "before"], orient="row")
    log = log.with_columns((pl.col("date") - pl.duration(days=300)).alias("Last seen sound")).drop("before")
    log.filter((pl.col("action") == "failure") | clean_rows).write_csv(folder / "log.csv")
    pl.DataFrame({"unit_id": np.arange(300), "in_service_date": born}).write_csv(folder / "units.csv")
    (folder / "reliability.toml").write_text(DATED)
    last = 300 * ((as_of - born).astype(int) // 300)
    failed = found <= last
    return by_scipy(last[~failed & (last > 0)], found[failed] - 300, found[failed])


def test_yearly_inspections_on_a_meter(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "cases/models/inspection-intervals", tmp_path / "case")
    with (tmp_path / "case/tubes.csv").open("a") as file:
        file.write("3,2,failure,1\n" + "0,0,end,1\n" * 5)
    tables = run_pipeline(tmp_path / "case/reliability.toml", date(2026, 12, 24)).tables
    low = np.repeat([0, 1, 2], [6, 7, 5])
    assert estimates(tables) == by_scipy(np.repeat([3, 2, 1], [130, 120, 132]), low, low + 1)
    assert estimates(tables)["shape"] == pytest.approx(1.52, abs=0.005)
    assert tables["metrics"].filter(metric="b50")["estimate"][0] == pytest.approx(12.4, abs=0.05)
    assert "is below the earlier reading" in tables["quarantine"]["reason"].item()


@pytest.mark.parametrize("as_of", [TODAY, TODAY - 200])
def test_survivors_count_only_to_their_last_inspection(tmp_path, as_of):
    expected = inspected_fleet(tmp_path, as_of)
    assert estimates(run_pipeline(tmp_path / "reliability.toml", as_of.item()).tables) == expected


def test_with_no_record_of_clean_inspections_the_fit_warns(tmp_path):
    inspected_fleet(tmp_path, clean_rows=False)
    reason = run_pipeline(tmp_path / "reliability.toml", TODAY.item()).tables["fits"]["reason"].item()
    assert "Add `inspection` rows" in reason


def test_after_meters_must_name_a_meter():
    with pytest.raises(ConfigError, match="after_meters names 'years'"):
        parse_config('[sources.log]\nkind = "maintenance"\nafter_meters = { years = "From" }', Path("x.toml"))
