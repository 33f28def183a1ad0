"""Retirements, listed entries and sales, through a real warehouse, against simulated fleets with a known future."""

import numpy as np
import polars as pl
import pytest
from group_data import load
from warranty_fleet import day

from prefect_reliability.models.fitting import fit_groups
from prefect_reliability.pipeline.forecast import forecast
from prefect_reliability.schemas.config import parse_config
from prefect_reliability.schemas.errors import ConfigError
from prefect_reliability.warehouse import Warehouse

TODAY, YEAR, RATE = 1825, 365, 1 / 400
SOURCES = '[sources.units]\nkind = "units"\n[sources.claims]\nkind = "warranty"\n'
MILES = 'meters = { miles = "miles" }\n'
KINDS = {
    "competing_risks": 'kind = "competing_risks"\ninterval = "wald"\nfrailty = false\n',
    "life": 'kind = "life"\ndistribution = "weibull"\n',
    "srp": 'kind = "srp"\nslots = 2\nmethod = "pooled"\n',
}
REPAIRABLE = KINDS["competing_risks"]


def dates(numbers):
    return pl.Series([day(one) if np.isfinite(one) else None for one in numbers], dtype=pl.Date)


class Fleet:
    """Simulated units that fail at `RATE` a day, whatever their age, from entry to retirement."""

    def __init__(self, seed, entered, retired=np.inf, delay=0, factor=1.0, **columns):
        rng = np.random.default_rng(seed)
        self.entered, self.factor = np.asarray(entered), factor
        self.retired = np.broadcast_to(np.ceil(retired), self.entered.shape)
        days = np.maximum(np.minimum(self.retired, TODAY) - self.entered, 0)
        unit = np.repeat(np.arange(len(days)), rng.poisson(RATE * factor * days))
        age = np.ceil(rng.random(len(unit)) * days[unit])
        self.happened = self.entered[unit] + age
        self.reported = self.happened + np.rint(rng.exponential(delay, len(unit)))
        ids = pl.Series(np.arange(len(days))).cast(pl.String)
        self.units = pl.DataFrame(
            {
                "unit_id": ids,
                "in_service_date": dates(self.entered),
                "retired_date": dates(self.retired),
                **columns,
            }
        )
        claims = {"unit_id": ids.gather(unit), "date": dates(self.happened)}
        self.claims = pl.DataFrame(claims).with_columns(miles=age * rng.lognormal(3.5, 0.3, len(days))[unit])
        if delay:
            self.claims = self.claims.with_columns(reported_date=dates(self.reported))

    def expects(self, days=YEAR, entrants=False, cover=np.inf, retire=True):
        end = np.minimum(np.minimum(self.retired if retire else np.inf, TODAY + days), self.entered + cover)
        exposure = np.maximum(end - np.maximum(self.entered, TODAY), 0) * (self.retired > TODAY)
        return (RATE * self.factor * exposure * ((self.entered <= TODAY) | entrants)).sum()

    def fit(self, folder, model=REPAIRABLE, source=""):
        self.text = f'{SOURCES}{source}[models.m]\n{model}\n[forecasts.f]\nmodel = "m"\n'
        config = load(folder, self.text, units=self.units, claims=self.claims)
        self.groups = fit_groups(Warehouse(config.warehouse_path).model_input(config, "m", day(TODAY)), 0)
        self.path = folder / "reliability.toml"
        return self

    def tables(self, keys=""):
        output = forecast(parse_config(self.text + keys, self.path), self.groups, day(TODAY))
        assert output.failures == ()
        return output.tables

    def year(self, keys=""):
        return self.tables(keys)["forecast_total"]["cumulative_events"][-1]


def turning_over(seed, life, units=2500, **more):
    rng = np.random.default_rng(seed)
    entered = rng.integers(0, TODAY + YEAR, units)
    return Fleet(seed, entered, entered + life(rng, units), **more)


def at_random(rng, units):
    return rng.exponential(800, units)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_model_follows_retirements_the_plan_and_sales(tmp_path, kind):
    fleet = turning_over(0, at_random).fit(tmp_path, KINDS[kind])
    assert fleet.expects(retire=False) > 1.2 * fleet.expects()
    usual = fleet.year()
    assert usual == pytest.approx(fleet.expects(), rel=0.07)
    assert fleet.year("fleet_plan = true") == pytest.approx(fleet.expects(entrants=True), rel=0.07)
    # Units sold evenly through a year, and retired at 1/800 a day, serve this many days of it on average.
    served = 800 * (1 - 800 / YEAR * -np.expm1(-YEAR / 800))
    assert fleet.year("sales = 100") - usual == pytest.approx(1200 * served * RATE, rel=0.1)


def test_without_adapt_no_unit_is_retired_unless_the_plan_says_so(tmp_path):
    fleet = turning_over(0, at_random).fit(tmp_path, REPAIRABLE + "adapt = false")
    assert fleet.year() == pytest.approx(fleet.expects(retire=False), rel=0.07)
    assert fleet.year("fleet_plan = true") == pytest.approx(fleet.expects(entrants=True), rel=0.07)


@pytest.mark.parametrize(("lease", "cover"), [(730, np.inf), (1200, 1095)])
def test_units_are_retired_at_the_ages_seen(tmp_path, lease, cover):
    fleet = turning_over(1, lambda rng, units: np.full(units, lease))
    fleet.fit(tmp_path, REPAIRABLE + ("" if np.isinf(cover) else f"limit = {{ days = {cover} }}"))
    assert fleet.year() == pytest.approx(fleet.expects(cover=cover), rel=0.06)


def test_the_reserve_allows_for_retirement_and_leaves_out_units_not_yet_shipped(tmp_path):
    fleet = turning_over(2, at_random, 4000).fit(tmp_path, REPAIRABLE + "limit = { days = 3000 }")
    usual = fleet.tables()
    assert usual["reserve_total"]["events"].item() == pytest.approx(fleet.expects(3000, cover=3000), rel=0.1)
    assert fleet.tables("sales = 5000")["reserve_total"].equals(usual["reserve_total"])
    planned = fleet.tables("fleet_plan = true")["reserve_total"]["events"].item()
    assert planned == pytest.approx(fleet.expects(3000, cover=3000), rel=0.1)


def test_a_clear_out_that_happened_once_is_allowed_for_but_not_expected(tmp_path):
    entered = np.random.default_rng(3).integers(0, 900, 1500)
    fleet = Fleet(3, entered, np.where(np.arange(1500) % 2, TODAY - 100, np.inf)).fit(tmp_path)
    total = fleet.tables()["forecast_total"].row(-1, named=True)
    assert total["cumulative_events"] == pytest.approx(fleet.expects(), rel=0.07)
    assert total["cumulative_lower"] < 0.75 * fleet.expects()


def test_units_that_a_first_failure_removes_are_not_retired_twice(tmp_path):
    fleet = Fleet(4, np.random.default_rng(4).integers(1200, TODAY, 1500))
    first = fleet.claims.group_by("unit_id").agg(retired_date=pl.min("date"))
    fleet.claims = first.rename({"retired_date": "date"})
    fleet.units = fleet.units.drop("retired_date").join(first, on="unit_id", how="left")
    fleet.fit(tmp_path, KINDS["life"] + "first_failure_only = true")
    assert fleet.year() == pytest.approx((1500 - first.height) * -np.expm1(-RATE * YEAR), rel=0.08)


@pytest.mark.parametrize("kind", ["competing_risks", "life"])
def test_retired_units_still_owe_their_unreported_claims(tmp_path, kind):
    entered = np.random.default_rng(5).integers(600, 1500, 3000)
    retired = np.where(np.arange(3000) % 4, TODAY - 5, np.inf)
    fleet = Fleet(5, entered, retired, delay=40, factor=0.5).fit(
        tmp_path, KINDS[kind] + "limit = { days = 2000 }"
    )
    tables = fleet.tables()
    assert tables["reserve_total"]["unreported_events"].item() == pytest.approx(
        (fleet.reported > TODAY).sum(), rel=0.25
    )
    assert tables["risk"].height == 750


@pytest.fixture(scope="module")
def plants(tmp_path_factory):
    """Plant A has made the last year's units, a third of them heavy ones. B has stopped, and C is yet to start."""
    number = np.arange(2100)
    plant = np.select([number < 1500, number < 2000], ["A", "B"], "C")
    entered = np.select([number < 1500, number < 2000], [325 + number, 100], TODAY + 30)
    size = np.where((entered > TODAY - YEAR) & (number % 3 == 0), 4.0, 1.0)
    fleet = Fleet(6, entered, factor=size, plant=plant, size=size)
    return fleet.fit(
        tmp_path_factory.mktemp("plants"), REPAIRABLE + 'group_by = ["plant"]\nexposure = "size"'
    )


def test_sales_are_like_the_latest_units_and_fall_in_the_months_given(plants):
    def by_group(keys):
        return plants.tables(keys)["forecast"].pivot("group", index="period_end", values="events")

    usual, more = by_group(""), by_group("sales = { 2020-01 = 999, 2025-04 = 600 }")
    assert more["B"].to_numpy() == pytest.approx(usual["B"].to_numpy())
    added = (more["A"] - usual["A"]).to_numpy()
    assert added[:3] == pytest.approx(0, abs=0.5)
    assert added[4:].sum() == pytest.approx(600 * 2 * RATE * 244, rel=0.12)


def test_spares_follow_the_forecasts_sales_and_risk_lists_only_named_units(plants):
    spares = '\n[spares.s]\nmodel = "m"\nlead_time_days = 365\npool_groups = true'
    tables = plants.tables("sales = 100" + spares)
    year = tables["forecast_total"]["cumulative_events"][-1]
    assert tables["spares"]["expected_demand"].item() == pytest.approx(year, rel=0.02)
    assert year > 1.15 * plants.year() and tables["risk"].height == 2000


@pytest.mark.parametrize(
    ("keys", "words"),
    [("fleet_plan = true", "leaves out 100 listed units"), ("sales = { 2020-01 = 5 }", "the last month in")],
)
def test_a_plan_that_cannot_be_followed_raises_an_alert(plants, keys, words):
    assert words in plants.tables(keys)["alerts"].filter(alert="fleet_plan")["reason"].item()


@pytest.mark.parametrize(
    "model", [REPAIRABLE + 'scale = "miles"', 'kind = "time_scale"\nscales = ["days", "miles"]']
)
def test_new_units_take_the_fleets_spread_of_usage(tmp_path, model):
    fleet = Fleet(7, np.random.default_rng(7).integers(600, TODAY, 700))
    fleet.claims = fleet.claims.unique(["unit_id", "date"])
    fleet.fit(tmp_path, model, MILES)
    assert fleet.year("sales = 100") - fleet.year() == pytest.approx(1200 * YEAR / 2 * RATE, rel=0.2)


@pytest.mark.parametrize("sales", ["-1", '{ "January" = 5 }', "{ 2026-13 = 5 }", "{ 2026-01 = -5 }"])
def test_sales_must_be_counts_by_month(tmp_path, sales):
    with pytest.raises(ConfigError, match="sales"):
        parse_config(
            f'{SOURCES}[models.m]\n{REPAIRABLE}[forecasts.f]\nmodel = "m"\nsales = {sales}', tmp_path
        )
