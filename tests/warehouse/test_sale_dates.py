"""Units that list their shipment, and claims that give the sale, on a simulated fleet whose sales are all known."""

import numpy as np
import polars as pl
import pytest
from group_data import group_data, load
from warranty_fleet import WarrantyFleet, day

from prefect_reliability.models.fitting import fit_groups
from prefect_reliability.pipeline.forecast import forecast
from prefect_reliability.schemas.errors import ConfigError, InputError
from prefect_reliability.warehouse import Warehouse

TODAY = 600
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
limit = { days = 730 }
sale_date = "Sold on"
"""


def shipments(units, layout="%Y-%m-%d", **more):
    rng = np.random.default_rng(0)
    shipped = rng.integers(0, TODAY, units)
    sold = shipped + rng.gamma(2, 45, units).astype(int)
    fleet = WarrantyFleet.simulate(rng, sold, 0.4 / 365**0.8, 0.8, days=730, **more)
    sales = fleet.units()["in_service_date"].gather(fleet.unit).dt.strftime(layout)
    listed = fleet.units().with_columns(in_service_date=pl.Series([day(one) for one in shipped]))
    return fleet, listed, fleet.claims().drop("miles").with_columns(sales.alias("Sold on"))


def test_the_fit_and_the_reserve_count_from_sale_and_include_unsold_stock(tmp_path):
    fleet, units, claims = shipments(10_000, frailty=0.5, delay=20)
    config = load(tmp_path, CONFIG, units=units, claims=claims)
    groups = fit_groups(Warehouse(config.warehouse_path).model_input(config, "m", day(TODAY)), 0)
    known = fit_groups([fleet.group(config.models["m"], TODAY)], 0)
    estimated, from_true_dates = (
        one[0].fit.tables["parameters"]["estimate"].to_numpy() for one in (groups, known)
    )
    assert estimated == pytest.approx(from_true_dates, rel=0.05)
    assert groups[0].data.entries.height == pytest.approx((fleet.sold > TODAY).sum(), rel=0.06)
    tables = forecast(config, groups, day(TODAY)).tables
    assert tables["reserve_total"]["events"].item() == pytest.approx(
        (fleet.happened + fleet.wait > TODAY).sum(), rel=0.06
    )
    year = fleet.between(TODAY, TODAY + 365, np.inf).sum()
    assert tables["forecast_total"]["cumulative_events"][-1] == pytest.approx(year, rel=0.06)


@pytest.mark.parametrize("layout", ["%d/%m/%Y", "%m/%d/%y", "%d-%b-%Y", "%Y-%m-%d 00:00:00", "%Y%m%d"])
def test_a_claim_dates_its_units_sale_however_it_is_written(layout):
    fleet, units, claims = shipments(400, layout)
    data = group_data(CONFIG, day(TODAY), units=units, claims=claims)
    claimed = data.units.join(data.events, on="unit_id", how="semi")
    assert claimed["in_service_date"].to_list() == [day(fleet.sold[int(one)]) for one in claimed["unit_id"]]
    assert data.events.height == (fleet.happened <= TODAY).sum() and not data.warnings


def test_claims_with_no_usable_date_are_kept_and_reported():
    fleet, units, claims = shipments(600)
    odd = pl.when(pl.int_range(pl.len()) % 2 == 0).then(pl.lit("unknown")).otherwise("Sold on")
    data = group_data(CONFIG, day(TODAY), units=units, claims=claims.with_columns(odd.alias("Sold on")))
    assert data.events.height == (fleet.happened <= TODAY).sum()
    assert "is not used" in data.warnings[0]


def test_before_any_claim_ages_count_from_shipment_with_a_warning():
    _, units, claims = shipments(400)
    data = group_data(CONFIG, day(3), units=units, claims=claims)
    assert "Only 0 units" in data.warnings[0] and data.entries["shipped"].sum() == 0


def test_batches_and_a_column_of_the_units_are_refused():
    _, units, claims = shipments(50)
    with pytest.raises(InputError, match="a row for each unit"):
        group_data(CONFIG, day(TODAY), units=units.with_columns(quantity=5), claims=claims)
    with pytest.raises(ConfigError, match="a column of the claims"):
        group_data(
            CONFIG.replace("Sold on", "plant"), day(TODAY), units=units.with_columns(plant=1), claims=claims
        )
