"""Competing risks from config, on real files and on simulated warranty data."""

import json
from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
import pytest
from group_data import group_data
from pytest import approx
from repairable_data import KITCHENER_SOURCES, ends, row
from scipy import stats
from warranty_fleet import WarrantyFleet

from prefect_reliability.estimators.core.incomplete import ReportingDelay
from prefect_reliability.models.kinds.competing_risks import CompetingRisksKind
from prefect_reliability.pipeline.stages import run_pipeline
from prefect_reliability.schemas.config.repairable import CompetingRisksModel
from prefect_reliability.schemas.tables import conform

KIND = CompetingRisksKind()


def publish(folder, text, as_of=None):
    (folder / "reliability.toml").write_text(text)
    result = run_pipeline(folder / "reliability.toml", as_of)
    assert result.exit_status == 0, result.problems
    return result.tables


def test_the_auto_claims(tmp_path, printed_data):
    sources = "".join(
        f"""
        [sources.{name}]
        kind = "{kind}"
        path = '{printed_data}/auto_{name}.csv'
        columns = {{ unit_id = "vehicle" }}
        meters = {{ miles = "miles" }}
        """
        for name, kind in (("vehicles", "units"), ("claims", "warranty"))
    )
    tables = publish(
        tmp_path, sources + '[models.cars]\nkind = "competing_risks"\nscale = "miles"\ninterval = "wald"'
    )
    assert tables["fits"].select("status", "units", "events").row(0) == ("ok", 439, 274)
    shape = row(tables["parameters"], mode="1", parameter="shape")
    assert (shape["estimate"], ends(shape)) == (approx(0.30397, abs=5e-6), approx((0.236, 0.372), abs=5e-4))
    assert tables["frailties"]["unit_id"][0] == "161"
    assert row(tables["curves"], mode=None, curve="mcf", at=3000)["estimate"] == approx(274 / 439)


def test_kitchener_by_material_and_with_material_as_a_covariate(tmp_path, public_data):
    text = """
        [models.each]
        kind = "competing_risks"
        observed_from = 1997-01-01
        group_by = ["MATERIAL"]
        [models.all]
        kind = "competing_risks"
        observed_from = 1997-01-01
        covariates = ["MATERIAL"]
        exposure = "Shape__Length"
    """
    tables = publish(tmp_path, KITCHENER_SOURCES.format(folder=public_data) + text, date(2017, 12, 31))
    for material, mains, breaks, shape, variance in (
        ("CI", 2177, 1138, 0.255, 3.23),
        ("DI", 4897, 382, 2.72, 8.33),
    ):
        fit, parameters = row(tables["fits"], group=material), tables["parameters"].filter(group=material)
        assert (fit["units"], fit["events"]) == (mains, breaks)
        assert row(parameters, parameter="shape")["estimate"] == approx(shape, rel=2e-3)
        assert row(parameters, parameter="frailty_variance")["estimate"] == approx(variance, abs=5e-3)
    whole = tables["parameters"].filter(model="all")
    assert (
        row(whole, parameter="coef:MATERIAL=PVC")["upper"] < row(whole, parameter="coef:MATERIAL=DI")["lower"]
    )
    assert row(whole, parameter="coef:MATERIAL=DI")["upper"] < 0


def test_proschans_aircraft(tmp_path, public_data):
    text = f"""
        [sources.log]
        kind = "maintenance"
        path = '{public_data}/proschan_aircon.csv'
        columns = {{ unit_id = "aircraft" }}
        meters = {{ hours = "time" }}
        gaps = ["hours"]
        [models.aircon]
        kind = "competing_risks"
        scale = "hours"
        frailty = false
    """
    tables = publish(tmp_path, text)
    log = pl.read_csv(public_data / "proschan_aircon.csv").with_columns(
        age=pl.col("time").cum_sum().over("aircraft")
    )
    last = log.group_by("aircraft").max()["age"].to_numpy()
    shape = row(tables["parameters"], parameter="shape")["estimate"]
    assert tables["fits"].select("units", "events").row(0) == (13, 213)
    # Crow's equation for several systems.
    assert 1 / shape == approx(last**shape @ np.log(last) / (last**shape).sum() - np.log(log["age"]).mean())


@pytest.mark.parametrize("scale", ["days", "miles"])
def test_late_reports_and_unread_odometers_neither_bias_the_fit_nor_fail_a_check(scale):
    rng, age = np.random.default_rng(3), {"days": 500.0, "miles": 20_000.0}[scale]
    rate, shape = np.array([0.4 / age**0.8, 0.3 / age**1.8]), np.array([0.8, 1.8])
    limit = {"days": 1095, "miles": 36_000} if scale == "miles" else {"days": 1095}
    sold = rng.integers(0, 700, 20_000)
    fleet = WarrantyFleet.simulate(rng, sold, rate, shape, miles=limit.get("miles"), frailty=0.6, delay=60)
    data = fleet.group(CompetingRisksModel(kind="competing_risks", scale=scale, limit=limit, ages=[age]), 700)
    delay = ReportingDelay(
        np.sort(fleet.wait)[: len(fleet.wait) // 16 * 16].reshape(16, -1).mean(axis=1), np.full(16, 1 / 16)
    )
    fit = KIND.fit(data, seed=0, delay=delay)
    assert fit.warnings == ()
    assert fit.unknown_usage_units == (~data.units["usage_known"]).sum() and (
        fit.unknown_usage_units > 0
    ) == (scale == "miles")
    assert fit.tables["parameters"].filter(parameter="shape")["estimate"].to_numpy() == approx(
        shape, rel=0.04
    )
    assert row(fit.tables["metrics"], mode=None, metric="expected_events")["estimate"] == approx(
        0.7, rel=0.04
    )
    curve = (
        fit.tables["curves"]
        .filter(pl.col("mode").is_null() & (pl.col("at") <= age), curve="mcf")
        .row(-1, named=True)
    )
    assert curve["estimate"] == approx(rate @ curve["at"] ** shape, rel=0.04)
    if scale == "miles":
        assert row(fit.tables["parameters"], parameter="usage_median:miles")["estimate"] == approx(
            40, rel=0.03
        )
    ignored = KIND.fit(data, seed=0, delay=None)
    assert row(ignored.tables["metrics"], mode=None, metric="expected_events")["estimate"] < 0.65


RENEWED = """
    [sources.units]
    kind = "units"
    [sources.work]
    kind = "maintenance"
    [models.pumps]
    kind = "competing_risks"
    exposure = "duty"
    min_mode_events = 2
    modes = { seal = ["S1", "S2"] }
"""
UNITS = """
    unit_id,in_service_date,duty
    A,2024-01-01,2
    B,2024-01-01,1
    C,2024-01-01,1
"""
WORK = """
    unit_id,date,action,mode
    A,2024-01-21,failure,S1
    A,2024-03-01,failure,S2
    A,2024-04-10,preventive,
    A,2024-05-10,failure,motor
    A,2024-07-01,failure,S1|motor
    A,2024-09-01,failure,motor
    A,2024-10-01,failure,motor
    B,2024-11-01,failure,S1
"""


def test_the_fleet_state_keeps_a_units_evidence_across_renewals_and_traces_its_modes():
    data = group_data(RENEWED, date(2024, 12, 31), units=UNITS, work=WORK)
    fit = KIND.fit(data, seed=0, delay=None)
    tables = {name: conform(name, table) for name, table in fit.tables.items()}
    assert tables["masked_events"].select("unit_id", "date", "age").rows() == [("A", date(2024, 7, 1), 82)]
    stored = replace(fit, state=json.loads(json.dumps(fit.state, allow_nan=False)))
    fleet_state = KIND.fleet_state(stored, data)
    assert fleet_state.modes == ("motor", "seal")
    assert (fleet_state.members, fleet_state.member_events) == (
        {"S1": "seal", "S2": "seal"},
        {"S1": 2, "S2": 1},
    )
    assert fleet_state.rate[0] == approx(tables["parameters"].filter(parameter="rate")["estimate"].to_numpy())
    assert fleet_state.age.tolist() == [265, 365, 365]
    assert (fleet_state.exposure.tolist(), fleet_state.events_seen.tolist()) == ([2, 1, 1], [6, 1, 0])
    assert sorted(zip(fleet_state.seen_row, fleet_state.seen_end, strict=True)) == [
        (0, 100),
        (0, 265),
        (1, 365),
        (2, 365),
    ]

    newer = group_data(RENEWED, date(2025, 2, 1), units=UNITS + "D,2025-01-01,", work=WORK)
    assert KIND.fleet_state(stored, newer).exposure.tolist() == [2, 1, 1, 1]


def test_one_systems_posterior_and_prediction_limits_come_from_config():
    ages, modes = [3, 9, 20, 25, 41, 50, 69, 91, 128, 151, 182, 227], [*"abaab", None, *"abaa", None, "b"]
    text = """
        [sources.log]
        kind = "maintenance"
        meters = { hours = "hours" }
        [models.rig]
        kind = "competing_risks"
        scale = "hours"
        min_mode_events = 2
        shapes = "common"
        next_failures = 5
        prior = { shape = [20, 25] }
    """
    log = pl.DataFrame({"unit_id": "rig", "hours": ages, "mode": modes})
    tables = KIND.fit(group_data(text, log=log), seed=0, delay=None).tables
    # Under one shape, its posterior does not depend on the causes.
    exact = stats.gamma(12 + 20, scale=1 / (25 + np.log(227 / np.array(ages)).sum()))
    assert ends(row(tables["parameters"], parameter="posterior_shape")) == approx(
        exact.ppf([0.025, 0.975]), rel=0.02
    )
    for name in ("next_failure", "posterior_next_failure"):
        ahead = tables["metrics"].filter(pl.col("mode").is_null(), metric=name)
        assert (
            ahead["at"].to_list() == [1, 2, 3, 4, 5]
            and ahead["estimate"].is_sorted()
            and ahead["lower"][0] > 227
        )
    two = group_data(text, log=log.with_columns(unit_id=pl.int_range(12) % 2))
    assert "`prior` is not used" in " ".join(KIND.fit(two, seed=0, delay=None).warnings)
