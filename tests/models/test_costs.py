from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
import pytest
from known_states import repairable

from prefect_reliability.models.costs import CostBook, given_costs

TWO_MODES = repairable([1.0, 1.0], [1.0, 1.0])


def events(*rows):
    schema = {"mode": pl.String, "cost": pl.Float64, "quantity": pl.Int64}
    return pl.DataFrame(rows, schema=schema, orient="row").with_columns(action=pl.lit("failure"))


def test_masked_events_are_shared_so_that_the_total_cost_is_kept():
    book = CostBook({None: events(("a", 3000, 30), ("x", 5000, 10), (None, 8000, 8), ("a", None, 5))})
    a, b = book.by_mode(None, ("a", "b"), {"x": "b"})
    assert (a.mean, b.mean) == pytest.approx(((3000 + 6000) / 36, (5000 + 2000) / 12))


def test_a_thin_mode_borrows_from_other_groups_and_then_from_other_modes():
    book = CostBook({"thin": events(("a", 50, 1)), "full": events(("a", 1900, 19), ("b", 700, 1))})
    a, b = book.by_mode("thin", ("a", "b"), {})
    assert (a.mean, b.mean) == pytest.approx((1950 / 20, 2650 / 21))
    assert "in all groups" in a.basis and "any mode" in b.basis


def test_no_recorded_cost_is_no_cost_rather_than_zero():
    assert CostBook({None: events(("a", None, 20))}).by_mode(None, ("a", "b"), {}) is None


def test_binning_keeps_the_mean_and_the_heavy_tail():
    costs = np.random.default_rng(0).lognormal(5, 1.5, 20_000)
    (cost,) = CostBook({None: events(*((None, one, 1) for one in costs))}).by_mode(None, (None,), {})
    assert cost.mean == pytest.approx(costs.mean())
    assert cost.std == pytest.approx(costs.std(), rel=0.01)
    assert cost.mean_draws(2000, np.random.default_rng(1)).std() == pytest.approx(
        costs.std() / 20_000**0.5, rel=0.1
    )


def test_a_pooled_mode_is_given_the_mean_cost_of_its_members():
    fleet_state = replace(TWO_MODES, members={"x": "b", "y": "b"}, member_events={"x": 3, "y": 1})
    a, b = given_costs({"x": 100, "y": 500}, fleet_state.modes, fleet_state, events())
    assert a is None and b.mean == pytest.approx(200)


def test_a_model_of_one_mode_is_given_the_recorded_mix():
    seen = events(("x", None, 3), ("y", None, 1), (None, None, 9))
    (cost,) = given_costs({"x": 100, "y": 500}, (None,), TWO_MODES, seen)
    assert cost.mean == pytest.approx(200)
    assert given_costs({"x": 100}, (None,), TWO_MODES, seen) == (None,)


def test_old_prices_give_way_to_recent_ones_and_the_mix_of_modes_is_kept():
    old = events(*[("a", 10, 1)] * 600, *[("b", 1000, 1)] * 100).with_columns(date=date(2010, 1, 1))
    new = events(*[("a", 20, 1)] * 300).with_columns(date=date(2020, 1, 1))
    (cost,) = CostBook({None: pl.concat([old, new])}).by_mode(None, (None,), {})
    assert (cost.mean, cost.count) == pytest.approx((0.9 * 20 + 0.1 * 1000, 400))
