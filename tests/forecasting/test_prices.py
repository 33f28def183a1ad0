"""Costs that trend, and costs with heavy tails, on simulated claims whose future prices are known."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from warranty_fleet import WarrantyFleet, day

from prefect_reliability.estimators import price_index
from prefect_reliability.estimators.price_index import estimate_price_index
from prefect_reliability.estimators.tail import redraw_tail
from prefect_reliability.models.fitting import fit_groups
from prefect_reliability.pipeline.forecast import forecast
from prefect_reliability.schemas.config import parse_config

TODAY = 1460
CONFIG = """
[sources.units]
kind = "units"
[sources.claims]
kind = "warranty"
[models.m]
kind = "competing_risks"
interval = "wald"
frailty = false
limit = {{ days = 1095 }}
{model}
[forecasts.f]
model = "m"
{forecast}
"""


@pytest.fixture(scope="module")
def inflating():
    """Two modes, whose prices rise by 15% a year."""
    rng = np.random.default_rng(0)
    fleet = WarrantyFleet.simulate(rng, rng.integers(0, TODAY, 4000), [2e-3, 1e-3], [1.0, 1.0])
    fleet.cost[:] *= 1.15 ** (fleet.happened / 365)
    return fleet


def tables(fleet, model="", keys=""):
    config = parse_config(CONFIG.format(model=model, forecast=keys), Path("reliability.toml"))
    output = forecast(config, fit_groups([fleet.group(config.models["m"], TODAY)], 0), day(TODAY))
    assert output.failures == ()
    return output.tables


def test_the_forecast_and_the_reserve_follow_rising_prices(inflating):
    found = tables(inflating)
    year, reserve = found["forecast_total"].row(-1, named=True), found["reserve_total"].row(0, named=True)
    coming, owed = (
        inflating.cost[inflating.between(TODAY, TODAY + 365)],
        inflating.cost[inflating.owed(TODAY)],
    )
    assert year["cumulative_cost"] / year["cumulative_events"] == pytest.approx(coming.mean(), rel=0.07)
    assert reserve["cost"] / reserve["events"] == pytest.approx(owed.mean(), rel=0.07)
    assert year["cumulative_cost_lower"] < coming.sum() < year["cumulative_cost_upper"]
    assert found["forecast"]["yearly_cost_trend"][0] == pytest.approx(0.15, abs=0.04)
    by_mode = found["forecast"].drop_nulls("mode")
    assert by_mode["cost"].sum() == pytest.approx(year["cumulative_cost"])


def test_without_adapt_costs_are_those_of_the_last_two_years(inflating):
    year = tables(inflating, "adapt = false")["forecast_total"].row(-1, named=True)
    recent = inflating.cost[inflating.between(TODAY - 730, TODAY, TODAY)]
    assert year["cumulative_cost"] / year["cumulative_events"] == pytest.approx(recent.mean(), rel=0.03)


def test_a_cost_that_is_given_does_not_trend(inflating):
    rows = tables(inflating, keys="cost = { a = 100 }")["forecast"].with_columns(
        each=pl.col("cost") / pl.col("events")
    )
    assert rows.filter(mode="a")["each"].to_numpy() == pytest.approx(100)
    assert rows.filter(mode="b")["each"][-1] > 1.1 * rows.filter(mode="b")["each"][0]


def index_of(month, each, kind=None):
    kind = np.zeros(len(month), dtype=int) if kind is None else kind
    return estimate_price_index(kind, month, each, np.ones(len(month)), 12)


def test_neither_a_change_of_mix_nor_one_vast_bill_is_a_trend():
    rng = np.random.default_rng(1)
    month = rng.integers(0, 60, 6000)
    dear = (rng.random(6000) > month / 60).astype(int)
    each = rng.lognormal(5 + 2 * dear, 0.6)
    each[np.argmin(month)] = 1e6
    index = index_of(month, each, dear)
    assert np.abs(index.past[:60]).max() < 0.05 and abs(index.ahead[12]) < 0.02
    assert index_of(month, each).past[59] < -1


def test_a_step_in_prices_is_followed_and_not_carried_on():
    rng = np.random.default_rng(2)
    month = rng.integers(0, 72, 20_000)
    index = index_of(month, rng.lognormal(5, 0.5, 20_000) * np.where(month < 12, 1.5, 1.0))
    assert np.exp(-index.past[20:60]).mean() == pytest.approx(1.5, rel=0.06)
    assert abs(index.ahead[12]) < 0.06


@pytest.mark.parametrize("each", [[5.0] * 4, [1e-9, 1.0, 1e9, 3.0], [0.0, -4.0, 2.0, 2.0]])
def test_a_handful_of_costs_gives_no_absurd_index(each):
    index = index_of(np.arange(4), np.array(each))
    assert index is None or np.abs(index.ahead).max() < 0.2


def test_the_tail_reaches_beyond_the_record_as_far_as_fresh_samples_do():
    rng = np.random.default_rng(3)
    records = np.sort(rng.pareto(2.0, (40, 300)))
    tops = np.array([redraw_tail(record, np.ones(300), 50, rng)[1:, -1] for record in records])
    assert np.median(tops) == pytest.approx((300 / np.log(2)) ** 0.5 - 1, rel=0.35)
    assert 0.35 < (tops > records[:, -1:]).mean() < 0.65


def test_a_price_list_has_no_tail():
    values = np.array([100.0, 250.0, 900.0])
    assert (redraw_tail(values, np.array([50.0, 9.0, 2.0]), 9, np.random.default_rng(0)) == values).all()


def test_the_size_of_a_block_leaves_no_trace(monkeypatch):
    rng = np.random.default_rng(3)
    month, kind = rng.integers(0, 130, 5000), rng.integers(0, 3, 5000)
    each = rng.lognormal(kind - 0.01 * month, 1.0)
    whole = estimate_price_index(kind, month, each, np.ones(5000), 12)
    monkeypatch.setattr(price_index, "_BLOCK", 17)
    assert estimate_price_index(kind, month, each, np.ones(5000), 12).past == pytest.approx(whole.past)
    blocks = np.array_split(each, 300)
    assert price_index._upper_quantile(blocks, 5000) == np.quantile(each, 0.99, method="lower")
