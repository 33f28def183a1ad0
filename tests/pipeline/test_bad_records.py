"""No bad record changes a result in silence. The right figures are those of the same fleets without the slips."""

import shutil
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from damaged_fleets import AS_OF, MODELS, POLICY, fitted, largest_move, named, simulate, trial
from group_data import load

from prefect_reliability.models.outliers import find_outliers
from prefect_reliability.pipeline.refit import refit
from prefect_reliability.pipeline.run import open_run
from prefect_reliability.pipeline.stages import run_pipeline

CASES = Path(__file__).parents[1] / "cases" / "records"


def run_case(folder, name, as_of="2024-12-31", model_keys=""):
    shutil.copytree(CASES / name, folder, dirs_exist_ok=True)
    config = folder / "reliability.toml"
    config.write_text(config.read_text().replace('kind = "life"', f'kind = "life"\n{model_keys}'))
    tables = run_pipeline(config, as_of).tables
    assert tables["quarantine"].is_empty()
    return tables, tables["fits"].row(0, named=True)


def decision(tables):
    shape, b10 = tables["parameters"].filter(parameter="shape"), tables["metrics"].filter(metric="b10")
    return shape["estimate"].item(), b10["estimate"].item(), tables["policies"]["interval"].item()


def test_an_odometer_of_999999_is_named_and_changes_nothing(tmp_path):
    tables, fit = run_case(tmp_path, "odometer-999999-last")
    assert decision(tables) == pytest.approx((3.66, 34_447, 28_696), rel=1e-3)
    assert "65% less" in tables["policies"]["reason"].item()
    assert fit["status"] == "warning" and "fuel.csv row 39 (unit V03 reads 999,999" in fit["reason"]
    assert "999999" in (tmp_path / "fuel.csv").read_text().splitlines()[39 - 1]
    [row] = tables["doubtful_records"].select("source", "row", "finding", "expected").rows()
    assert row == ("fuel", 39, "sentinel", pytest.approx(143_993, abs=1))


def test_a_zero_odometer_keeps_its_failure(tmp_path):
    tables, fit = run_case(tmp_path, "odometer-zero-drops-failure")
    assert fit["events"] == 26 and decision(tables)[1] == pytest.approx(34_447, abs=1)
    assert "orders.csv row 3 " in fit["notes"] and "orders.csv row 13 " in fit["notes"]


def test_replaced_odometers_cost_no_failure_and_are_carried_on(tmp_path):
    assert run_case(tmp_path, "replaced-odometer", "2026-12-24")[1]["events"] == 235
    config = tmp_path / "reliability.toml"
    config.write_text(config.read_text().replace("[models.m]", '[models.m]\nscale = "km"'))
    [group] = run_pipeline(config, "2026-12-24").fitted
    events = group.data.events
    assert events.height == 235 and group.data.doubts["unit_id"].n_unique() == 4
    assert events["age:km"].to_numpy() == pytest.approx(100 * events["age:days"].to_numpy(), rel=0.01)


def test_second_tickets_are_named_with_the_setting_that_merges_them(tmp_path):
    tables, fit = run_case(tmp_path, "second-ticket-next-day", model_keys="adapt = false")
    assert fit["status"] == "warning" and "`merge_within_days = 1`" in fit["reason"]
    assert tables["doubtful_records"].filter(finding="second_ticket")["row"].to_list() == [34, 35, 36, 37]
    assert (
        "the policy seal has an interval of 367, whereas now no interval pays" in fit["reason"]
        and "not 1.17" in fit["reason"]
    )
    tables, fit = run_case(tmp_path, "second-ticket-next-day", model_keys="merge_within_days = 3")
    assert (fit["status"], fit["events"]) == ("ok", 32)
    assert decision(tables) == pytest.approx((2.96, 415, 367), rel=2e-3)


@pytest.mark.parametrize("kind", MODELS)
def test_slips_in_one_record_of_fifty_move_no_key_figure_unless_they_are_named(kind):
    fleets = trial(0, kind, fleets=4)
    assert fleets.height == 4 and not fleets["false_alarm"].any()
    assert fleets.filter(pl.col("move") >= 1, ~pl.col("named")).is_empty()
    assert fleets["move"].median() < 0.25


@pytest.mark.parametrize("kind", MODELS)
def test_a_placeholder_for_a_date_of_entry_is_named_wherever_it_matters(kind):
    model = MODELS[kind].replace('scale = "miles"', "")
    sources = simulate(np.random.default_rng(0), kind, fleets=1)
    clean = fitted(model, sources)["0"]
    sources["units"][6]["in_service_date"] = date(1900, 1, 1)
    damaged = fitted(model, sources)["0"]
    assert not named(clean) and set(damaged.data.doubts["unit_id"]) <= {"0-6"}
    assert ("units", 7) in named(damaged) or largest_move(clean, damaged) < 1
    assert find_outliers(damaged.data) and not find_outliers(clean.data)


LIVES = """
[sources.log]
kind = "maintenance"
meters = { hours = "hours" }
[models.m]
kind = "life"
scale = "hours"
"""


def lives(size=40):
    hours = np.ceil(1000 * np.random.default_rng(0).weibull(3, size))
    return pl.DataFrame({"hours": hours.clip(0, 1200), "action": np.where(hours > 1200, "end", "failure")})


def fit_of(config):
    with open_run(config, None) as run:
        [group] = refit(run).groups
    return group


@pytest.mark.parametrize("hours", [1.0, 9000.0])
def test_one_wild_life_is_named_with_the_result_without_it_and_again_when_the_fit_is_reused(tmp_path, hours):
    clean = fit_of(load(tmp_path / "clean", LIVES + POLICY, log=lives()))
    wild = pl.concat([lives(), pl.DataFrame({"hours": [hours], "action": "failure"})])
    config = load(tmp_path / "wild", LIVES + POLICY, log=wild)
    first, again = fit_of(config), fit_of(config)
    assert named(first) == {("log", 41)}
    assert f"shape is {clean.fit.tables['parameters']['estimate'][0]:.2f}, not" in first.reason
    assert again.reused and again.reason == first.reason


def test_an_outlier_that_changes_nothing_gets_no_warning(tmp_path):
    log = pl.concat([lives(20_000), pl.DataFrame({"hours": [1.0], "action": "failure"})])
    group = fit_of(load(tmp_path, LIVES + POLICY, log=log))
    assert not named(group) and group.fit.without_outliers is None


def test_a_cost_that_alone_makes_planned_work_pay_is_named(tmp_path):
    log = lives().with_columns(cost=90.0 + pl.int_range(pl.len()) % 20)
    row = log["action"].index_of("failure")
    log[row, "cost"] = 99_999.0
    text = LIVES + '[policies.renew]\nmodel = "m"\nplanned_cost = 120\n'
    group = fit_of(load(tmp_path, text, log=log))
    assert (
        named(group) == {("log", row + 1)} and "the policy renew finds that no interval pays" in group.reason
    )


def test_a_wild_quantity_or_exposure_is_named():
    sources = simulate(np.random.default_rng(0), "competing_risks", fleets=2)
    sources["orders"] = [row | {"quantity": 40 if at == 3 else 1} for at, row in enumerate(sources["orders"])]
    sources["units"] = [
        row | {"size": 999 if at == 50 else 1 + at % 3} for at, row in enumerate(sources["units"])
    ]
    groups = fitted('kind = "competing_risks"\nexposure = "size"\nfrailty = false', sources)
    assert (named(groups["0"]), named(groups["1"])) == ({("orders", 4)}, {("units", 51)})


@pytest.mark.parametrize("factor", [10, 0.1])
def test_slips_on_units_that_are_read_only_at_their_one_claim(factor):
    rng = np.random.default_rng(0)
    age, rate = rng.integers(100, 1400, 1500), 35 * rng.lognormal(0, 0.45, 1500)
    miles = np.ceil(60_000 * rng.weibull(2, 1500))
    units = [
        {"unit_id": f"u{n}", "in_service_date": AS_OF - timedelta(int(age[n])), "fleet": "0"}
        for n in range(1500)
    ]
    orders = [
        {"unit_id": f"u{n}", "date": AS_OF - timedelta(int(age[n] - miles[n] / rate[n])), "miles": miles[n]}
        for n in np.flatnonzero(miles < rate * age)
    ]
    slipped = [row | {"miles": row["miles"] * (1 if at % 50 else factor)} for at, row in enumerate(orders)]
    model = 'kind = "life"\nscale = "miles"\nfirst_failure_only = true\nadapt = false'
    fuel = [orders[1]]
    clean, damaged = (
        fitted(model, {"units": units, "fuel": fuel, "orders": rows})["0"] for rows in (orders, slipped)
    )
    assert not named(clean)
    assert len(named(damaged) & {("orders", at + 1) for at in range(0, len(orders), 50)}) >= len(orders) // 75
