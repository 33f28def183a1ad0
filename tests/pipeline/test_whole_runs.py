"""Models, policies, forecasts and spares together, through a whole run."""

from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest

from prefect_reliability.forecasting.inputs import batch_warning, drift_of
from prefect_reliability.pipeline.stages import run_pipeline

TODAY = date(2025, 1, 1)
CONFIG = """
[sources.units]
kind = "units"
path = "units.csv"
[sources.claims]
kind = "warranty"
path = "claims*.csv"
[sources.work]
kind = "maintenance"
path = "work*.csv"
[models.engines]
kind = "competing_risks"
where = { component = "engine" }
[models.pumps]
kind = "life"
where = { component = "pump" }
[policies.pumps]
model = "pumps"
planned_cost = 100
failure_cost = 1000
[spares.pumps]
model = "pumps"
lead_time_days = 60
"""


def write_fleet(folder, claims_end=0):
    """Engines fail at random, in `claims`. Pumps wear out, in `work`."""
    rng, ages = np.random.default_rng(0), np.arange(700, 1500, 10)
    units = [(f"u{n}", TODAY - timedelta(int(age))) for n, age in enumerate(ages)]
    pl.DataFrame(units, ["unit_id", "in_service_date"], orient="row").write_csv(folder / "units.csv")
    for file, part, shape, end in (("claims", "engine", 1, claims_end), ("work", "pump", 3, 0)):
        rows = [
            (unit, start + timedelta(int(day)), part)
            for (unit, start), age in zip(units, ages, strict=True)
            for day in np.cumsum(np.ceil(400 * rng.weibull(shape, 15)))
            if day <= age - end
        ]
        pl.DataFrame(rows, ["unit_id", "date", "component"], orient="row").write_csv(folder / f"{file}.csv")
    (folder / "reliability.toml").write_text(CONFIG)
    return folder / "reliability.toml"


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    config = write_fleet(tmp_path_factory.mktemp("fleet"), claims_end=300)
    return config, run_pipeline(config, TODAY)


def test_a_stale_source_cuts_only_the_models_that_draw_on_it(project):
    result = project[1]
    assert result.tables["alerts"].select("model", "alert").rows() == [("engines", "stale_stream")]
    assert result.fitted[1].data.observed_to == TODAY
    assert "has had no row for" in result.report.read_text()


def test_spares_say_what_the_schedule_takes_as_well(project):
    tables = project[1].tables
    soon = tables["schedule"].filter(pl.col("due_date") <= TODAY + timedelta(60))
    assert tables["spares"].select("component", "planned_demand").rows() == [("pump", soon.height)]
    assert soon.height > tables["spares"]["stock"][0]


def test_a_refused_source_holds_only_the_models_that_draw_on_it(project):
    bad = project[0].with_name("claims-bad.csv")
    bad.write_text("unit_id,date,component\nu1,never,engine\n")
    fits = run_pipeline(project[0], TODAY).tables["fits"]
    bad.unlink()
    assert fits.select("model", pl.col("status") == "held").rows() == [("engines", True), ("pumps", False)]


def test_a_date_before_any_unit_says_so(project):
    tables = run_pipeline(project[0], date(2001, 1, 1)).tables
    assert all("in service by the as-of date" in reason for reason in tables["fits"]["reason"])
    assert "in service by the as-of date" in tables["policies"]["reason"][0]


def test_a_changing_mix_of_modes_is_no_drift_in_prices(project):
    data = project[1].fitted[0].data
    ago = np.arange(3000) // 3
    dear = np.random.default_rng(0).random(3000) > ago / 1000

    def drift(inflation, by_mode):
        rows = {
            "date": np.datetime64(TODAY) - ago,
            "mode": np.where(dear, "dear", "cheap"),
            "cost": np.where(dear, 4000, 100) / inflation ** (ago // 365),
        }
        events = pl.DataFrame(rows).with_columns(action=pl.lit("failure"), quantity=1)
        return drift_of(replace(data, events=events), by_mode)

    assert drift(1.0, True) == 0 < drift(1.0, False)
    assert drift(1.1, True) == pytest.approx(np.log(1.1), rel=0.35)


def test_batches_of_parts_say_that_replacements_are_left_out(project):
    engines, pumps = (one.data for one in project[1].fitted)

    def warning(data, quantity):
        return batch_warning([replace(data, units=data.units.with_columns(quantity=quantity))])

    assert "too low" in warning(pumps, 4)
    assert warning(pumps, 1) is None and warning(engines, 4) is None
