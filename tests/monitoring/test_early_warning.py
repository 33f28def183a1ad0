"""Early warning on simulated fleets: what must raise an alarm, and what must not."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from group_data import groups
from warranty_fleet import WarrantyFleet, day

from prefect_reliability.models.delay import reporting_delay
from prefect_reliability.models.fitted import FittedGroup
from prefect_reliability.pipeline.forecast import forecast
from prefect_reliability.schemas.config import parse_config

TODAY = 730
CONFIG = """
[sources.units]
kind = "units"
[sources.claims]
kind = "warranty"
[models.m]
kind = "competing_risks"
[warnings.w]
model = "m"
"""


def watch(fleet, data=None, text=CONFIG):
    config = parse_config(text, Path("reliability.toml"))
    data = data or fleet.group(config.models["m"], TODAY)
    group = FittedGroup(data=data, fit=None, status="skipped", delay=reporting_delay([data]))
    output = forecast(config, [group], day(TODAY))
    assert output.failures == ()
    return output.tables["cohorts"], output.tables["alerts"]


def simulate(seed, units=12_000, shape=(0.8, 0.8), factor=lambda sold: 1.0, **more):
    rng = np.random.default_rng(seed)
    sold, shape = rng.integers(0, TODAY, units), np.array(shape)
    return WarrantyFleet.simulate(rng, sold, 0.2 / 365**shape, shape, factor=factor(sold), **more)


def with_claims(fleet, unit, age, mode):
    """The fleet with further claims, each reported at once."""
    more = {"unit": unit, "age": age, "mode": mode, "miles": 1.0, "wait": 0, "cost": 1.0}
    order = np.lexsort((np.append(fleet.age, age), np.append(fleet.unit, unit)))
    whole = {
        name: np.append(getattr(fleet, name), np.broadcast_to(one, len(age))) for name, one in more.items()
    }
    return replace(fleet, **{name: values[order] for name, values in whole.items()})


@pytest.mark.parametrize("shape", [(0.3, 0.5), (1.0, 3.0)])
def test_age_mix_frailty_and_late_reports_raise_no_alarm(shape):
    cohorts, alerts = watch(simulate(0, 30_000, shape, frailty=2.0, delay=45))
    assert alerts.is_empty()
    total = cohorts.filter(pl.col("mode").is_null(), pl.col("expected_events") > 150)
    assert total.height > 15 and total["ratio"].to_numpy() == pytest.approx(1, abs=0.3)


def test_a_month_of_sales_at_twice_the_rate_is_named_with_its_ratio():
    cohorts, alerts = watch(
        simulate(1, factor=lambda sold: 1 + ((sold >= 425) & (sold < 456)), frailty=1.0, delay=45)
    )
    alarms = cohorts.filter("alarm")
    assert set(alarms["cohort"]) == {"2021-03"}
    assert alarms.filter(pl.col("mode").is_null())["ratio"].item() == pytest.approx(2, abs=0.3)
    assert set(alerts["alert"]) == {"cohort_high"} and "2021-03" in alerts["reason"][0]


def test_one_lemon_does_not_condemn_its_cohort():
    fleet = simulate(2, 2400)
    lemon = np.flatnonzero(fleet.sold < 500)[0]
    cohorts, alerts = watch(with_claims(fleet, np.full(100, lemon), np.arange(1, 200, 2), 0))
    assert cohorts["ratio"].max() > 3 and alerts.is_empty()


def test_a_mode_that_surges_across_the_fleet_is_named():
    fleet = simulate(3)
    hit = np.flatnonzero(fleet.sold < 690)[:350]
    _, alerts = watch(with_claims(fleet, hit, TODAY - np.arange(350) % 28 - fleet.sold[hit], 1))
    surges = alerts.filter(alert="rate_surge")
    assert "b" in surges["mode"] and "a" not in surges["mode"] and "2021-12" in surges["reason"][0]


def test_cohorts_come_from_the_units_own_columns():
    plant = np.arange(1500) % 3
    fleet = simulate(4, 1500, factor=lambda sold: np.where(plant == 2, 2.5, 1.0))
    units = fleet.units().with_columns(
        plant=plant, built=pl.col("in_service_date") - pl.duration(days=40), code=pl.lit("x")
    )
    text = CONFIG + 'cohorts = ["plant", "built:quarter", "code:month"]'
    (data,) = groups(text, day(TODAY), units=units, claims=fleet.claims())
    cohorts, alerts = watch(fleet, data, text)
    assert set(cohorts.filter("alarm").select("by", "cohort").rows()) == {("plant", "2")}
    assert "2019-Q4" in cohorts.filter(by="built:quarter")["cohort"]
    assert "'x', which is no date" in alerts.filter(alert="no_warning")["reason"].item()


def seasonal(seed, today, peak, depth=1.0, units=12_000, only_mode=None, sharpness=1):
    """Claims thinned to a season whose peak, on day `peak` of each year, is exp(2·depth) times its trough."""
    rng = np.random.default_rng(seed)
    shape = np.array([0.8, 0.8])
    fleet = WarrantyFleet.simulate(
        rng, rng.integers(0, today, units), 0.3 * np.exp(depth) / 365**shape, shape
    )
    chance = fleet.season(peak, depth, sharpness)
    if only_mode is not None:
        chance = np.where(fleet.mode == only_mode, chance, np.exp(-depth))
    return fleet.thinned(rng, chance)


def watch_on(today, fleet, keys=""):
    text = CONFIG.replace("[warnings.w]", f"limit = {{ days = 1095 }}\n{keys}\n[warnings.w]")
    config = parse_config(text, Path("reliability.toml"))
    group = FittedGroup(data=fleet.group(config.models["m"], today), fit=None, status="skipped")
    output = forecast(config, [group], day(today))
    assert output.failures == ()
    return output.tables["cohorts"], output.tables["alerts"]


@pytest.mark.parametrize(("today", "peak", "only_mode"), [(1125, 15, None), (1125, 200, None), (760, 15, 1)])
def test_a_season_is_neither_a_surge_nor_a_bad_cohort(today, peak, only_mode):
    fleet = seasonal(5, today, peak, only_mode=only_mode)
    cohorts, alerts = watch_on(today, fleet)
    assert alerts.is_empty()
    months = cohorts.filter(pl.col("mode").is_null(), by="event_month")
    assert months["ratio"].to_numpy() == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("today", [760, 1125])
def test_a_peak_in_the_same_month_of_each_year_is_a_surge_only_without_adapt(today):
    fleet = seasonal(5, today, 15, sharpness=60)
    assert "rate_surge" in watch_on(today, fleet, "adapt = false")[1]["alert"]
    assert watch_on(today, fleet)[1].is_empty()


@pytest.mark.parametrize("peak", [15, 200])
def test_a_month_at_twice_its_seasons_rate_is_a_surge_in_winter_and_in_summer(peak):
    fleet = seasonal(6, 1125, peak)
    again = np.flatnonzero(fleet.between(1095, 1125))
    others = np.random.default_rng(0).choice(np.flatnonzero(fleet.sold > 40), 3 * len(again))
    others = others[fleet.sold[others] < 1090][: len(again)]
    _, alerts = watch_on(1125, with_claims(fleet, others, fleet.happened[again] - fleet.sold[others], 0))
    assert "2023-01" in alerts.filter(pl.col("mode").is_null(), alert="rate_surge")["reason"].item()


def test_a_surge_in_the_first_year_says_that_it_may_be_a_season():
    _, alerts = watch_on(212, seasonal(5, 212, 197, sharpness=60))
    assert "may be seasonal" in alerts.filter(pl.col("mode").is_null(), alert="rate_surge")["reason"].item()
