"""A feed that stops must raise an alert and leave the rate where it was; a quiet one must do neither."""

import numpy as np
import polars as pl
import pytest
from group_data import load
from warranty_fleet import WarrantyFleet, day

from prefect_reliability.models.delay import delay_warning, reporting_delay
from prefect_reliability.models.fitting import fit_groups
from prefect_reliability.monitoring.freshness import arrival_pattern, guard_stale
from prefect_reliability.pipeline.forecast import forecast
from prefect_reliability.warehouse import Warehouse

CONFIG = """
[sources.units]
kind = "units"
[sources.claims]
kind = "warranty"
[forecasts.f]
model = "m"
[models.m]
kind = "competing_risks"
interval = "wald"
frailty = false
limit = { days = 1095 }
"""
STOPPED = 600


def guarded(config, today, **settings):
    def read(model):
        changed = config.model_copy(update={"models": {"m": model}})
        return Warehouse(config.warehouse_path).model_input(changed, "m", day(today))

    return guard_stale(read(config.models["m"].model_copy(update=settings)), read)


def figures(groups):
    (group,) = fit_groups(groups, 0)
    return group.fit.tables["parameters"]["estimate"].to_list()


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    """Five claims a day, 45 days late, of which nothing reported after day 600 was delivered."""
    fleet = WarrantyFleet.simulate(np.random.default_rng(0), np.zeros(1000), 0.005, 1.0, delay=45)
    claims = fleet.claims().filter(pl.col("reported_date") <= day(STOPPED))
    return fleet, load(tmp_path_factory.mktemp("stale"), CONFIG, units=fleet.units(), claims=claims)


def test_a_stopped_feed_raises_an_alert_and_the_fit_stays_as_it_was(stopped):
    fleet, config = stopped
    (before, calm), (after, alerts) = guarded(config, STOPPED), guarded(config, STOPPED + 120)
    assert calm.is_empty()
    assert alerts["alert"].to_list() == ["stale_stream"] and str(day(STOPPED)) in alerts["reason"].item()
    assert figures(after) == pytest.approx(figures(before), rel=1e-4)
    reserve = forecast(config, fit_groups(after, 0), day(STOPPED + 120)).tables["reserve"].row(-1, named=True)
    missing = (fleet.owed(STOPPED) & (fleet.happened <= STOPPED + 120)).sum()
    assert reserve["unreported_lower"] <= missing <= reserve["unreported_upper"] < 1.25 * missing


@pytest.mark.parametrize(("days", "settings"), [(5, {}), (30, {"stale_after_days": 40})])
def test_a_busy_feed_between_exports_is_cut_without_an_alert(stopped, days, settings):
    (data,), alerts = guarded(stopped[1], STOPPED + days, **settings)
    assert alerts.is_empty() and data.observed_to == day(STOPPED)


def test_records_that_are_known_to_have_ended_raise_no_alert(stopped):
    assert guarded(stopped[1], 900, observed_to=day(STOPPED))[1].is_empty()


def test_a_fleet_that_has_left_cover_is_rightly_quiet(stopped):
    assert guarded(stopped[1], 900, limit={"days": STOPPED})[1].is_empty()


def test_the_delay_is_estimated_and_a_short_history_is_doubted(stopped):
    mature, young = guarded(stopped[1], STOPPED)[0], guarded(stopped[1], 80)[0]
    delay = reporting_delay(mature)
    assert delay.days @ delay.weights == pytest.approx(45, abs=3)
    assert delay_warning(mature) is None and "too low" in delay_warning(young)
    assert reporting_delay(guarded(stopped[1], STOPPED, reporting_delay=False)[0]) is None


def test_a_source_that_another_has_replaced_is_not_stale(tmp_path):
    fleet = WarrantyFleet.simulate(np.random.default_rng(1), np.zeros(100), 0.005, 1.0)
    old, new = (fleet.claims().filter((pl.col("date") > day(400)) == late) for late in (False, True))
    config = load(
        tmp_path, CONFIG + '[sources.old]\nkind = "warranty"', units=fleet.units(), claims=new, old=old
    )
    (data,), alerts = guarded(config, 800)
    assert alerts.is_empty() and data.observed_to == day(800)


@pytest.mark.parametrize("mean_gap", [3, 30, 200])
def test_a_sparse_healthy_stream_is_almost_never_called_stale(mean_gap):
    rng, alarms = np.random.default_rng(mean_gap), 0
    for _ in range(40):
        days = np.unique(np.floor(np.cumsum(rng.exponential(mean_gap, 50))))
        for count in range(1, len(days)):
            pattern, quiet_days = (
                arrival_pattern(days[:count], np.ones(count)),
                days[count] - days[count - 1] - 1,
            )
            alarms += quiet_days > pattern.stale_after or pattern.lags(quiet_days)
    assert alarms <= 1
