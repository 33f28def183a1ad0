"""A forecast's own past, through a real warehouse."""

import logging
from datetime import date
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
from group_data import deliver, load
from warranty_fleet import FIRST_SALE, WarrantyFleet, day

from prefect_reliability.forecasting.track_record import Correction, Score, earned_by
from prefect_reliability.models.fitting import fit_groups
from prefect_reliability.pipeline.forecast import forecast
from prefect_reliability.pipeline.inputs import read_model
from prefect_reliability.pipeline.track_record import Tracker, TrackRecords
from prefect_reliability.warehouse import Warehouse

CONFIG = """
[sources.units]
kind = "units"
[sources.claims]
kind = "warranty"
[models.m]
kind = "competing_risks"
interval = "wald"
frailty = false
[forecasts.f]
model = "m"
"""
TODAY = date(2022, 3, 15)


def night(config, as_of=TODAY, tracked=True):
    groups = fit_groups(read_model(config, "m", as_of)[0], 0)
    output = forecast(config, groups, as_of, Tracker(config, keep=True) if tracked else None)
    assert output.failures == ()
    return output.tables


def year(tables):
    return (
        tables["forecast_total"].select("cumulative_events", "cumulative_lower", "cumulative_upper").row(-1)
    )


def refitted(caplog):
    origins = [record.message[-10:] for record in caplog.records if record.message.startswith("Scoring")]
    caplog.clear()
    return origins


@pytest.fixture(scope="module")
def levelling_off(tmp_path_factory):
    """A rate that seems to rise with age, and stops rising at 300 days. Some units enter service late."""
    rng = np.random.default_rng(0)
    sold = np.append(rng.integers(0, 160, 400), np.full(20, 400))
    fleet = WarrantyFleet.simulate(rng, sold, 170.0**-2, 2.0, days=1300)
    fleet = fleet.thinned(rng, np.minimum(300 / fleet.age, 1.0))
    claims = fleet.claims().drop("miles", "reported_date")
    config = load(tmp_path_factory.mktemp("fleet"), CONFIG, units=fleet.units(), claims=claims)
    return fleet, config, night(config)


def test_each_row_holds_what_followed_on_the_units_then_in_service(levelling_off):
    fleet, _, tables = levelling_off
    rows = tables["track_record"].to_dicts()
    assert [row["origin"] for row in rows] == [date(2020, 6, 30), date(2020, 12, 31)]
    for row in rows:
        first, last = ((row[name] - FIRST_SALE).days for name in ("origin", "period_end"))
        followed = fleet.between(first, last)
        assert (row["actual"], row["actual_cost"]) == pytest.approx(
            (followed.sum(), fleet.cost[followed].sum())
        )
        assert row["covered"] == (row["lower"] <= followed.sum() <= row["upper"])
    assert rows[1]["naive"] == pytest.approx(fleet.between(0, 365, 365).sum(), rel=0.01)


def test_a_row_is_what_a_run_on_that_day_gives_from_the_files_of_that_day(levelling_off, tmp_path):
    fleet, _, tables = levelling_off
    row = tables["track_record"].row(1, named=True)
    units = fleet.units().filter(pl.col("in_service_date") <= row["origin"])
    claims = fleet.claims().drop("miles", "reported_date").filter(pl.col("date") <= row["origin"])
    events, lower, upper = year(night(load(tmp_path, CONFIG, units=units, claims=claims), row["origin"]))
    assert row["events"] == pytest.approx(events, rel=1e-3)
    assert (row["lower"], row["upper"]) == pytest.approx((lower, upper), rel=0.05)


def test_a_method_that_has_been_missing_is_corrected_and_says_so(levelling_off):
    fleet, config, tables = levelling_off
    (events, lower, upper), (bare, _, _) = year(tables), year(night(config, tracked=False))
    recent, today = tables["forecast_total"]["at_recent_rate"].sum(), (TODAY - FIRST_SALE).days
    assert abs(events - recent) < abs(bare - recent)
    assert lower < fleet.between(today, today + 365).sum() < upper
    assert tables["alerts"]["alert"].to_list() == ["track_record"]
    assert "and 0% where it is above" in tables["alerts"]["reason"].item()


def test_a_spread_adds_its_variance_to_the_interval_in_logs(levelling_off):
    config = levelling_off[1]
    groups = fit_groups(read_model(config, "m", TODAY)[0], 0)

    def deviation(spread):
        tracker = SimpleNamespace(records=lambda _: TrackRecords(Correction(spread=spread)))
        _, lower, upper = year(forecast(config, groups, TODAY, tracker).tables)
        return np.log(upper / lower) / (2 * 1.96)

    # Variances add exactly, and quantiles only nearly, since the uncorrected forecast has heavy tails.
    assert deviation(0.8) == pytest.approx(np.hypot(deviation(0.0), 0.8), rel=0.05)


def test_a_night_refits_only_what_is_new_or_revised(levelling_off, caplog):
    fleet, config, tables = levelling_off
    caplog.set_level(logging.INFO, "prefect_reliability.progress")
    again = night(config)
    assert refitted(caplog) == []
    assert all(again[name].equals(tables[name]) for name in tables)
    night(config, date(2022, 7, 1))
    assert refitted(caplog) == ["2022-06-30"]
    late = pl.DataFrame({"unit_id": fleet.units()["unit_id"][:200], "date": day(700), "mode": "late"})
    with Warehouse(config.warehouse_path).connect() as db:
        deliver(db, config, "claims", late)
    night(config)
    assert refitted(caplog) == ["2021-12-31"]


def test_the_correction_finds_a_known_lean_and_spread():
    rng = np.random.default_rng(0)
    gap = rng.normal(0, 1, 400)
    error = 0.6 * gap + np.hypot(0.1, 0.3) * rng.standard_t(3, 400)
    earned = earned_by([Score(*one, 0.1, 1.0) for one in zip(error, gap, strict=True)])
    assert (earned.lean_down, earned.lean_up, earned.spread) == pytest.approx((0.6, 0.6, 0.3), abs=0.1)


def test_forecasts_that_were_too_low_earn_no_pull_downwards():
    earned = earned_by([Score(error=0.6, gap=0.5, stated=0.1, weight=0.6)] * 4)
    assert earned.lean_up > 0.5 and earned.lean_down == pytest.approx(0, abs=1e-9)


def test_no_record_and_an_honest_one_earn_no_correction():
    honest = [Score(error, -0.5, 0.1, 0.6) for error in (0.05, -0.1, 0.0, 0.12)]
    for scores in ([], honest):
        assert vars(earned_by(scores)) == pytest.approx(vars(Correction()), abs=1e-9)


def test_a_past_refit_has_the_state_of_a_whole_fit(levelling_off):
    data = read_model(levelling_off[1], "m", date(2020, 12, 31))[0]
    (whole,), (bare,) = (fit_groups(data, 0, state_only) for state_only in (False, True))
    assert (bare.fit.state, bare.fit.events) == (whole.fit.state, whole.fit.events)
    assert not bare.fit.tables
