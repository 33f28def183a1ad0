"""Claims per thousand and cost per unit."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from kpi_project import figures, measures, rows, write

from prefect_reliability.schemas.config import load_config

UNITS = """unit_id,in_service_date,retired_date
    a,2024-01-10,
    b,2024-01-31,
    c,2024-01-05,2024-02-20
    d,2024-02-15,"""
CLAIMS = """unit_id,date,mode,cost
    a,2024-01-10,leak,10
    a,2024-02-11,wear,20
    b,2024-02-29,leak,40
    b,2024-04-01,leak,80
    c,2024-01-20,wear,160
    d,2024-03-16,wear,320"""


def curve(tables, cohort=None, mode=None, columns=("units", "claims_per_thousand", "cost_per_unit")):
    found = tables["warranty_rates"].filter(
        pl.col("cohort").eq_missing(cohort), pl.col("mode").eq_missing(mode)
    )
    return found.sort("months_in_service").select(columns).to_numpy()


def test_the_rates_are_cumulative_over_the_units_that_have_reached_each_age(tmp_path):
    tables = measures(write(tmp_path, UNITS, CLAIMS, kind="warranty"), "2024-04-15")
    # By then a has served three whole months, b and d two, and c only ever one.
    assert curve(tables, date(2024, 1, 1)) == pytest.approx(
        np.array([[3, 1000, 70], [2, 1500, 35], [1, 2000, 30]])
    )
    assert curve(tables, date(2024, 2, 1)).tolist() == [[1, 0, 0], [1, 1000, 320]]
    assert curve(tables) == pytest.approx(np.array([[4, 750, 52.5], [3, 4000 / 3, 130], [1, 2000, 30]]))
    assert curve(tables, mode="leak") == pytest.approx(
        np.array([[4, 500, 12.5], [3, 2000 / 3, 50 / 3], [1, 1000, 10]])
    )


def test_the_curve_ends_with_the_cover(tmp_path):
    tables = measures(write(tmp_path, UNITS, CLAIMS, "limit = { days = 365 }", kind="warranty"), "2026-01-01")
    assert curve(tables)[11:] == pytest.approx(np.array([[3, 5000 / 3, 470 / 3]]))


def test_the_returned_units_of_a_triangle_stay_in_their_cohort(tmp_path):
    config = write(
        tmp_path, "", "shipped,quantity,2024-02,2024-03,2024-04\n2024-01,1000,3,5,7\n2024-02,500,,2,4"
    )
    config.file.write_text(
        '[sources.log]\nkind = "warranty"\npath = "log.csv"\nlayout = "triangle"\ncumulative = false\n'
        '[models.log]\nkind = "life"\nfirst_failure_only = true\n[kpis.all]\nmodel = "log"'
    )
    tables = measures(load_config(config.file), "2024-06-30")
    january = curve(tables, date(2024, 1, 1))
    assert set(january[:, 0]) == {1000}
    assert [rate for rate in january[:, 1] if rate][:2] == [3, 8]
    assert figures(tables, "2024-04")["failures"] == 11


def test_claims_not_yet_reported_are_allowed_for(tmp_path):
    """Simulated: 0.3 claims a month on each unit, reported after 40 days on average."""
    rng, today, size = np.random.default_rng(0), (date(2024, 12, 31) - date(1970, 1, 1)).days, 6000
    age = rng.integers(1, 500, size)
    unit = np.repeat(np.arange(size), rng.poisson(0.3 * age / 30.44))
    day = today - rng.integers(0, age[unit])
    reported = day + rng.exponential(40, len(day)).astype(int)
    units = pl.DataFrame(
        {"unit_id": np.arange(size), "in_service_date": pl.Series(today - age).cast(pl.Date)}
    )
    claims = pl.DataFrame({"unit_id": unit, "date": day, "reported_date": reported}).with_columns(
        pl.col("^.*date$").cast(pl.Date), event_id=pl.int_range(pl.len())
    )
    tables = measures(write(tmp_path, units, claims, kind="warranty"), "2024-12-31")
    newest = tables["warranty_rates"].filter(pl.col("cohort") >= date(2024, 10, 1), months_in_service=1)
    assert 1000 * newest["claims"].sum() / newest["units"].sum() < 240
    assert newest["claims_per_thousand"].mean() == pytest.approx(300, rel=0.12)
    december = rows(tables, "2024-12")["failures"]
    assert not december["complete"]
    assert december["estimate"] + december["unreported"] == pytest.approx((day > today - 31).sum(), rel=0.07)
