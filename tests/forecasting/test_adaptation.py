"""Forecasts of simulated fleets that break the plain models, against their known truth."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from warranty_fleet import WarrantyFleet, day

from prefect_reliability.models.delay import reporting_delay
from prefect_reliability.models.effects.record import record_of
from prefect_reliability.models.fitting import fit_groups
from prefect_reliability.pipeline.forecast import forecast
from prefect_reliability.schemas.config import parse_config

TODAY = 1460
HEAD = """
[sources.claims]
kind = "warranty"
meters = { miles = "miles" }
[forecasts.f]
model = "m"
[spares.s]
model = "m"
lead_time_days = 31
[models.m]
"""
REPAIRABLE = 'kind = "competing_risks"\ninterval = "wald"\n'
FIRST_FAILURES = 'kind = "life"\nfirst_failure_only = true\n'
COVER = "limit = { days = 1095 }\n"


def published(model, *fleets, today=TODAY):
    config = parse_config(HEAD + model, Path("reliability.toml"))
    groups = []
    for number, fleet in enumerate(fleets):
        data = fleet.group(config.models["m"], today, group=str(number) if len(fleets) > 1 else None)
        ids = (f"{number}/" + pl.col("unit_id")).alias("unit_id")
        named = {
            name: getattr(data, name).with_columns(ids) for name in ("units", "windows", "events", "running")
        }
        groups.append(replace(data, **named))
    output = forecast(config, fit_groups(groups, 0), day(today))
    assert output.failures == ()
    return output.tables


def year(tables):
    return (
        tables["forecast_total"].select("cumulative_events", "cumulative_lower", "cumulative_upper").row(-1)
    )


def clear(tables):
    return set(tables["effects"].filter("used")["effect"])


def steady(rng, units=1500, rate=1 / 200, shape=1.0, **more):
    return WarrantyFleet.simulate(rng, rng.integers(0, TODAY - 30, units), rate, shape, days=2600, **more)


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (REPAIRABLE, {"frailty": 1.0}),
        (REPAIRABLE + COVER, {"delay": 45.0}),
        (
            REPAIRABLE + 'scale = "miles"\nlimit = { days = 1095, miles = 36000 }',
            {"miles": 36_000, "rate": 4e-6},
        ),
        (FIRST_FAILURES, {"once": True}),
    ],
)
def test_the_cells_of_a_fit_expect_the_events_that_it_saw(model, truth):
    # At a maximum of the likelihood, expected and observed totals are equal.
    rng = np.random.default_rng(0)
    truth = {"rate": 2e-4, "days": 1095 if "limit" in model else 2600} | truth
    fleet = WarrantyFleet.simulate(rng, rng.integers(0, TODAY, 1500), shape=1.2, **truth)
    data = fleet.group(parse_config(HEAD + model, Path("reliability.toml")).models["m"], TODAY)
    (group,) = fit_groups([data], 0)
    assert (reporting_delay([data]) is not None) == ("delay" in truth)
    cells = record_of(group, 0).cells
    assert cells.events.sum() == data.events.height
    assert cells.expected.sum() == pytest.approx(data.events.height, rel=0.01)


def test_a_plain_fleet_keeps_the_plain_forecast():
    fleet = steady(np.random.default_rng(1), rate=700.0**-2, shape=2.0, frailty=0.3)
    adapted, plain = (published(REPAIRABLE + more, fleet) for more in ("", "adapt = false"))
    (events, lower, upper), (plain_events, plain_lower, plain_upper) = year(adapted), year(plain)
    assert events == pytest.approx(plain_events, rel=0.02)
    assert 0.95 < (upper - lower) / (plain_upper - plain_lower) < 2
    assert not clear(adapted)
    assert plain["effects"].is_empty()


def test_seasons_shape_the_months_and_the_spares():
    rng = np.random.default_rng(2)
    fleet = steady(rng)
    tables = published(REPAIRABLE, fleet.thinned(rng, fleet.season(peak=15, depth=0.8)))
    daily = 1500 / 200 * np.exp(1.6 * (np.cos(np.pi * (TODAY + np.arange(1, 367) - 15) / 365.25) ** 2 - 1))
    ends = [(end - day(TODAY)).days for end in tables["forecast_total"]["period_end"]]
    truth = np.diff(np.cumsum(daily)[np.array(ends) - 1], prepend=0)
    assert tables["forecast_total"]["events"].to_numpy() == pytest.approx(truth, rel=0.15)
    assert tables["spares"]["expected_demand"].sum() == pytest.approx(
        tables["forecast_total"]["events"][0], rel=0.01
    )
    season = tables["effects"].filter(effect="season")
    assert season["estimate"][0] / season["estimate"][6] == pytest.approx(np.exp(1.6), rel=0.15)
    assert clear(tables) == {"season"}


@pytest.mark.parametrize("once", [False, True])
def test_a_field_fix_is_not_taken_for_age(once):
    rng = np.random.default_rng(3)
    units, rate = (12_000, 1 / 2500) if once else (1500, 1 / 200)
    fleet = steady(rng, units, rate)
    fleet = fleet.thinned(rng, np.where(fleet.happened > TODAY - 300, 0.4, 1.0))
    if once:
        fleet = fleet.thinned(rng, np.diff(fleet.unit, prepend=-1) > 0)
    tables = published(FIRST_FAILURES + 'population = "single"' if once else REPAIRABLE, fleet)
    running, each = tables["risk"].height, 0.4 * rate * 366
    events, lower, upper = year(tables)
    truth = running * (1 - np.exp(-each) if once else each)
    assert events == pytest.approx(truth, rel=0.12)
    assert lower < truth < upper
    assert "calendar" in clear(tables)
    assert tables["risk"]["expected_events"].sum() == pytest.approx(events)


def test_a_reserve_notices_better_builds():
    rng = np.random.default_rng(4)
    age = rng.integers(1, 900, 6000)
    factor = np.where(age < 300, 0.3, 1.0)
    fleet = WarrantyFleet.simulate(rng, TODAY - age, 1 / 500, 1.0, factor=factor)
    tables, truth = published(REPAIRABLE + COVER, fleet), factor @ (1095 - age) / 500
    events, lower, upper = tables["reserve_total"].select("events", "lower", "upper").row(0)
    assert events == pytest.approx(truth, rel=0.1)
    assert lower < truth < upper
    assert "cohort" in clear(tables)


def test_thin_groups_borrow_and_none_is_left_out():
    rng = np.random.default_rng(5)
    ages = [rng.integers(60, 600, 40) for _ in range(14)] + [np.full(2, 20)]
    fleets = [WarrantyFleet.simulate(rng, TODAY - age, 2000.0**-1.2, 1.2) for age in ages]
    assert not fleets[-1].between(0, TODAY, TODAY).any()
    tables = published(REPAIRABLE + COVER, *fleets)
    truth = sum(((1095 / 2000) ** 1.2 - (age / 2000) ** 1.2).sum() for age in ages)
    total = tables["reserve_total"].row(0, named=True)
    assert (total["groups"], total["groups_left_out"]) == (15, 0)
    assert truth / 3 < total["lower"] < truth < total["upper"] < 3 * truth
    assert tables["effects"].filter(effect="group").height == 15


@pytest.mark.parametrize(
    ("sold", "rate", "words"),
    [
        (np.full(300, TODAY - 210), 1 / 200, "one age"),
        (TODAY - np.arange(20, 320), 1 / 100, "under a year"),
        (np.zeros(1), 1 / 20, "one age"),
        (TODAY - np.arange(300, 330), 1 / 1500, "apart from chance"),
    ],
)
def test_data_that_cannot_tell_effects_apart_says_so_and_gets_a_sane_forecast(sold, rate, words):
    fleet = WarrantyFleet.simulate(np.random.default_rng(6), sold, rate, 1.0, days=2600)
    tables, truth = published(REPAIRABLE, fleet), len(sold) * rate * 366
    _, lower, upper = year(tables)
    assert lower <= truth <= upper < 30 * truth
    assert tables["effects"]["finding"].str.contains(words).any()


def test_a_forecast_moves_smoothly_while_a_step_becomes_clear():
    rng = np.random.default_rng(7)
    fleet = WarrantyFleet.simulate(rng, rng.integers(0, 900, 800), 1 / 200, 1.0, days=2600)
    fleet = fleet.thinned(rng, np.where(fleet.happened > TODAY, 1.0, 0.5))
    config = parse_config(HEAD + REPAIRABLE, Path("reliability.toml"))
    (group,) = fit_groups([fleet.group(config.models["m"], TODAY)], 0)
    nights = []
    for today in range(TODAY + 6, TODAY + 42, 3):
        later = replace(group, data=fleet.group(config.models["m"], today), fitted_as_of=day(today))
        tables = forecast(config, [later], day(today)).tables
        nights.append((year(tables)[0], "calendar" in clear(tables)))
    events, found = np.array(nights).T
    assert (found[0], found[-1]) == (False, True)
    assert np.abs(np.diff(np.log(events))).max() < np.log(2) / 3  # The true step is log 2.


def test_no_more_parts_fail_than_there_are():
    rng = np.random.default_rng(8)
    fleet = WarrantyFleet.simulate(rng, TODAY - rng.integers(200, 400, 400), 380.0**-5, 5.0, once=True)
    tables = published(FIRST_FAILURES, fleet)
    events, _, upper = year(tables)
    assert 0.97 * tables["risk"].height < events <= upper <= tables["risk"].height


def test_a_bad_last_month_may_be_over_or_may_last():
    rng = np.random.default_rng(5)
    fleet = steady(rng, 600, 4 / 200)
    today = TODAY - day(TODAY).day
    fleet = fleet.thinned(rng, np.where(fleet.happened > today - 30, 1.0, 0.25))
    _, lower, upper = year(published(REPAIRABLE, fleet, today=today))
    usual = (fleet.sold <= today).sum() * 365 / 200
    assert lower < usual and upper > 3 * usual


def test_start_up_troubles_of_a_large_new_intake_are_an_age_effect():
    rng = np.random.default_rng(6)
    age = np.append(rng.integers(300, TODAY, 150), rng.integers(1, 90, 2000))
    early = 1 / 25
    fleet = WarrantyFleet.simulate(rng, TODAY - age, 1 / 300 + early, 1.0, days=TODAY + 400)
    fleet = fleet.thinned(rng, (1 / 300 + early * np.exp(-early * fleet.age)) / (1 / 300 + early))
    events = year(published(REPAIRABLE + 'intensity = "power_law"', fleet))[0]
    assert events == pytest.approx(fleet.between(TODAY, TODAY + 365).sum(), rel=0.25)
