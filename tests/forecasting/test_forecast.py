"""The forecast stage on real fits of data that went through a real warehouse."""

from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from group_data import load
from scipy import stats
from warranty_fleet import WarrantyFleet, day

from prefect_reliability.forecasting.inputs import period_ends
from prefect_reliability.models.fitting import fit_groups
from prefect_reliability.pipeline.forecast import forecast
from prefect_reliability.schemas.config import parse_config
from prefect_reliability.warehouse import Warehouse

TODAY = 730
SOURCES = """
[sources.units]
kind = "units"
[sources.claims]
kind = "warranty"
meters = { miles = "miles" }
[forecasts.f]
model = "m"
"""
REPAIRABLE = '[models.m]\nkind = "competing_risks"\ninterval = "wald"\n'
TOTAL = pl.col("mode").is_null()


def fitted(config, today=TODAY):
    return fit_groups(Warehouse(config.warehouse_path).model_input(config, "m", day(today)), 0)


def tables(config, groups):
    output = forecast(config, groups, groups[0].data.as_of)
    assert output.failures == ()
    return output.tables


def plain(groups):
    """The groups with `adapt = false`."""
    model = groups[0].data.model.model_copy(update={"adapt": False})
    return [replace(group, data=replace(group.data, model=model)) for group in groups]


def last(table):
    return table.filter(TOTAL).row(-1, named=True)


@pytest.fixture(scope="module")
def cars(tmp_path_factory):
    """Two modes on miles, frailty, late reports, and mileage known only from claims."""
    rng = np.random.default_rng(0)
    sold = rng.integers(0, TODAY, 3000)
    fleet = WarrantyFleet.simulate(rng, sold, [1e-4, 2e-7], [0.8, 1.4], miles=36_000, frailty=1.0, delay=45)
    text = SOURCES + REPAIRABLE + 'scale = "miles"\nlimit = { days = 1095, miles = 36000 }\n'
    config = load(tmp_path_factory.mktemp("cars"), text, units=fleet.units(), claims=fleet.claims())
    groups = fitted(config)
    return fleet, config, groups, tables(config, groups)


@pytest.fixture(scope="module")
def plants(tmp_path_factory):
    """A constant rate at two plants, and a third plant that has had no claim."""
    rng = np.random.default_rng(1)
    plant = np.repeat(["A", "B", "C"], [400, 400, 5])
    fleet = WarrantyFleet.simulate(rng, np.zeros(805), [6e-4, 2e-4], [1.0, 1.0], factor=plant != "C")
    claims = fleet.claims().with_columns(component=pl.col("mode").replace({"a": "pump", "b": "valve"}))
    text = SOURCES + REPAIRABLE + 'group_by = ["plant"]\nfrailty = false\n'
    units = fleet.units().with_columns(plant=plant)
    config = load(tmp_path_factory.mktemp("plants"), text, units=units, claims=claims)
    return text, config, fitted(config)


def test_the_forecast_and_the_reserve_hold_what_then_happened(cars):
    fleet, _, _, found = cars
    year, reserve, owed = last(found["forecast"]), last(found["reserve"]), fleet.owed(TODAY)
    followed = fleet.between(TODAY, TODAY + 365)
    assert year["cumulative_lower"] <= followed.sum() <= year["cumulative_upper"] < 1.25 * followed.sum()
    assert year["cumulative_cost_lower"] <= fleet.cost[followed].sum() <= year["cumulative_cost_upper"]
    assert reserve["cost_lower"] <= fleet.cost[owed].sum() <= reserve["cost_upper"]
    assert (
        reserve["unreported_lower"] <= (owed & (fleet.happened <= TODAY)).sum() <= reserve["unreported_upper"]
    )


def test_modes_months_and_units_all_add_up_to_the_total(cars):
    found = cars[3]
    year, by_mode = last(found["forecast"]), found["forecast"].filter(~TOTAL)
    assert found["forecast"].height == 3 * 12
    assert by_mode["events"].sum() == pytest.approx(year["cumulative_events"])
    assert by_mode["cost"].sum() == pytest.approx(year["cumulative_cost"])
    assert found["risk"]["expected_events"].sum() == pytest.approx(year["cumulative_events"])
    assert found["risk"]["unit_id"].is_unique().all()


def test_the_warehouse_and_the_simulations_give_a_model_the_same_input(cars):
    fleet, config, _, found = cars
    direct = tables(config, fit_groups([fleet.group(config.models["m"], TODAY)], 0))
    for amount in ("events", "unreported_events", "cost_upper"):
        assert last(direct["reserve"])[amount] == pytest.approx(last(found["reserve"])[amount], rel=0.03)


def test_a_held_fit_forecasts_units_that_it_never_saw(cars):
    _, config, (now,), found = cars
    (then,) = fitted(config, TODAY - 60)
    held = tables(config, [replace(now, fit=then.fit, status="held")])
    assert held["risk"].height == found["risk"].height > then.data.running.height
    assert last(held["forecast"])["cumulative_events"] == pytest.approx(
        last(found["forecast"])["cumulative_events"], rel=0.12
    )


def test_the_total_of_groups_stands_apart_and_says_what_it_lacks(plants):
    _, config, groups = plants
    groups = plain(groups)
    found = tables(config, groups)
    each = found["forecast"].filter(TOTAL, pl.col("period_end") == pl.col("period_end").max())
    total = found["forecast_total"].row(-1, named=True)
    assert each["group"].to_list() == ["A", "B"]
    assert total["cumulative_events"] == pytest.approx(each["cumulative_events"].sum())
    widths = (each["cumulative_upper"] - each["cumulative_lower"]).to_numpy()
    assert total["cumulative_upper"] - total["cumulative_lower"] == pytest.approx(np.hypot(*widths), rel=0.12)
    assert (total["groups"], total["groups_left_out"]) == (2, 1)
    assert found["alerts"].select("group", "alert").rows() == [("C", "no_forecast")]
    assert found["reserve"].is_empty()
    assert (
        tables(config, groups[::-1])["forecast"].sort("group", maintain_order=True).equals(found["forecast"])
    )


def test_a_cost_in_the_config_replaces_the_recorded_one_and_a_misspelt_mode_is_named(plants):
    text, config, groups = plants
    text = text.replace('model = "m"', 'model = "m"\ncost = { a = 10, bb = 5 }')
    found = tables(parse_config(text, config.file), groups[:1])
    each = dict(found["forecast"].group_by("mode").agg(pl.sum("cost") / pl.sum("events")).rows())
    assert each["a"] == pytest.approx(10)
    assert each["b"] == pytest.approx(groups[0].data.events.filter(mode="b")["cost"].mean())
    assert "'bb'" in found["alerts"].filter(alert="forecast_cost")["reason"][0]


def test_spares_meet_the_service_level_of_a_poisson_demand(plants):
    text, config, groups = plants
    text += '[spares.s]\nmodel = "m"\nlead_time_days = 30\nservice_level = 0.98\npool_groups = true\n'
    spares = tables(parse_config(text, config.file), groups)["spares"]
    assert spares.select("group", "component").rows() == [(None, "pump"), (None, "valve")]
    demand = spares["expected_demand"].to_numpy()
    assert demand == pytest.approx(800 * 30 * np.array([6e-4, 2e-4]), rel=0.25)
    assert np.isin(spares["stock"].to_numpy() - stats.poisson.ppf(0.98, demand), [0, 1]).all()
    assert spares["achieved_service_level"].min() >= 0.98


def test_a_triangle_of_batches_expects_its_survivors_first_failures(tmp_path):
    rng = np.random.default_rng(2)
    fleet = WarrantyFleet.simulate(rng, np.repeat([0, 200, 400], 1000), 900.0**-2, 2.0, once=True)
    batch = (pl.col("unit_id").cast(pl.Int64) // 1000).cast(pl.String)
    units = fleet.units().group_by(batch, "in_service_date").agg(quantity=pl.len())
    claims = fleet.claims().group_by(batch, "date").agg(pl.sum("cost"), pl.mean("miles"), quantity=pl.len())
    config = load(
        tmp_path, SOURCES + '[models.m]\nkind = "life"\nlimit = { days = 1000 }', units=units, claims=claims
    )
    (group,) = fitted(config)
    found, figure = (
        tables(config, plain([group])),
        dict(group.fit.tables["parameters"].select("parameter", "estimate").rows()),
    )
    life, age = stats.weibull_min(figure["shape"], scale=figure["scale"]), TODAY - np.array([0, 200, 400])
    alive = 1000 - np.bincount(fleet.unit[fleet.happened <= TODAY] // 1000)
    assert last(found["reserve"])["events"] == pytest.approx(alive @ (1 - life.sf(1000) / life.sf(age)))
    chance = 1 - life.sf(np.minimum(age + 365, 1000)) / life.sf(age)
    risk = found["risk"].sort("unit_id")
    assert risk["failure_probability"].to_numpy() == pytest.approx(chance)
    assert risk["expected_events"].to_numpy() == pytest.approx(alive * chance)


@pytest.mark.parametrize(
    "model",
    [
        'kind = "srp"\nslots = 3\nscale = "miles"',
        'kind = "life"\nscale = "miles"\npositions = ["0", "1", "2"]',
        'kind = "time_scale"\nscales = ["days", "miles"]\npositions = ["0", "1", "2"]',
    ],
)
def test_parts_that_wear_by_mileage_are_forecast_with_their_replacements(tmp_path, model):
    rng = np.random.default_rng(3)
    use = rng.lognormal(np.log(40), 0.4, 150)
    miles = np.cumsum(22_000 * rng.weibull(3, (150, 3, 14)), axis=2)
    days = np.ceil(miles / use[:, None, None]).astype(int)
    unit, slot, _ = np.nonzero(days <= TODAY)
    claims = pl.DataFrame(
        {"unit_id": unit, "date": list(map(day, days[days <= TODAY])), "miles": miles[days <= TODAY]}
    )
    if "positions" in model:
        claims = claims.with_columns(position=slot)
    text = (
        SOURCES
        + f'[sources.odometer]\nkind = "readings"\nmeters = {{ miles = "miles" }}\n[models.m]\n{model}'
    )
    units = pl.DataFrame({"unit_id": np.arange(150), "in_service_date": day(0)})
    odometer = units.select("unit_id", date=day(TODAY), miles=use * TODAY)
    config = load(tmp_path, text, units=units, claims=claims, odometer=odometer)
    found = tables(config, fitted(config))
    year, followed = last(found["forecast"]), ((days > TODAY) & (days <= TODAY + 365)).sum(axis=(1, 2))
    assert year["cumulative_lower"] <= followed.sum() <= year["cumulative_upper"] < 1.2 * followed.sum()
    assert year["cost"] is None
    risk = found["risk"].sort(pl.col("unit_id").cast(pl.Int64))
    assert np.corrcoef(risk["expected_events"], followed)[0, 1] > 0.6


def test_retired_units_expect_nothing_and_a_unit_sold_today_expects_a_full_year(tmp_path):
    fleet = WarrantyFleet.simulate(np.random.default_rng(5), np.zeros(200), 2e-3, 1.0, days=500)
    units = fleet.units().with_columns(retired_date=day(500))
    units = pl.concat(
        [units, pl.DataFrame({"unit_id": ["new"], "in_service_date": [day(TODAY)]})], how="diagonal"
    )
    text = SOURCES + REPAIRABLE + '[spares.s]\nmodel = "m"\nlead_time_days = 30\n[warnings.w]\nmodel = "m"'
    config = load(tmp_path, text, units=units, claims=fleet.claims())
    empty = tables(config, fitted(config, TODAY - 1))
    assert empty["risk"].is_empty()
    assert empty["forecast"]["cumulative_cost_upper"].max() == empty["spares"]["stock"].item() == 0
    assert tables(config, fitted(config))["risk"]["expected_events"].item() == pytest.approx(0.73, rel=0.25)


def test_undated_data_gets_a_reason_and_no_number(tmp_path):
    units = pl.DataFrame({"unit_id": range(40), "miles": 5000})
    claims = pl.DataFrame({"unit_id": range(30), "miles": np.linspace(100, 4900, 30)})
    text = (
        SOURCES.replace('"units"', '"units"\nmeters = { miles = "miles" }') + REPAIRABLE + 'scale = "miles"'
    )
    config = load(tmp_path, text, units=units, claims=claims)
    found = tables(config, fitted(config))
    assert found["forecast"].is_empty() and found["risk"].is_empty()
    assert "no dates" in found["alerts"]["reason"].item()


def test_bad_months_for_the_whole_fleet_widen_the_intervals(tmp_path):
    rng = np.random.default_rng(4)
    counts = rng.poisson(60 * rng.lognormal(0, 0.4, 36))
    dates = [date(2020 + month // 12, month % 12 + 1, 1) for month in np.repeat(np.arange(36), counts)]
    claims = pl.DataFrame({"date": [one + timedelta(int(rng.integers(28))) for one in dates], "miles": None})
    claims = claims.with_columns(unit_id=rng.integers(0, 1000, len(dates)))
    units = pl.DataFrame(
        {"unit_id": range(1000), "in_service_date": [day(-one) for one in rng.integers(1, 3000, 1000)]}
    )
    config = load(tmp_path, SOURCES + REPAIRABLE + "observed_from = 2020-01-01", units=units, claims=claims)
    month = last(tables(config, fitted(config, 1095))["forecast"])
    assert month["monthly_swing"] == pytest.approx(
        np.sqrt(counts.var() - counts.mean()) / counts.mean(), rel=0.2
    )
    assert ((month["lower"] <= counts) & (counts <= month["upper"])).mean() > 0.85


@pytest.mark.parametrize(
    ("as_of", "calendar", "ends"),
    [
        ("2024-01-31", False, ["2024-02-29", "2024-03-31"]),
        ("2023-12-30", False, ["2024-01-30", "2024-02-29"]),
        ("2024-01-31", True, ["2024-02-29", "2024-03-31"]),
        ("2024-01-10", True, ["2024-01-31", "2024-02-29", "2024-03-31"]),
    ],
)
def test_periods_are_whole_months(as_of, calendar, ends):
    assert [str(end) for end in period_ends(date.fromisoformat(as_of), 2, calendar)] == ends
