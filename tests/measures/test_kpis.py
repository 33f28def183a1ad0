"""Each measure against a plain count."""

import shutil
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from kpi_project import figures, measures, rows, write
from scipy.stats import beta, chi2

from prefect_reliability.pipeline.stages import run_pipeline

UNITS = """unit_id,in_service_date,retired_date,site
    a,2023-01-01,,North
    b,2024-03-01,,North
    c,2023-01-01,2024-06-30,South"""
LOG = """unit_id,date,restored_date,action,mode,component,cost
    a,2023-06-01 00:00,2023-06-01 05:00,failure,leak,pump,1000
    a,2024-01-31 20:00,2024-02-01 06:00,failure,leak,pump,100
    a,2024-02-01 04:00,2024-02-01 10:00,failure,wear,motor,200
    a,2024-02-20 08:00,2024-02-20 10:00,failure,leak,pump,300
    c,2024-02-10 08:00,2024-02-10 11:00,preventive,,,50
    c,2024-05-10 08:00,,inspection,,,10
    b,2024-07-01 08:00,2024-07-01 07:00,failure,wear,motor,999
    b,2024-12-30 12:00,,failure,wear,motor,400"""
DAYS = 366 + 306 + 182
"""In 2024: all of it for a, from March for b, and to June for c."""
DOWN = 10 + 4 + 2 + 3 + 36
"""The second outage of a shares 2 of its 6 hours with the first, and that of b is open for a day and a half."""


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    config = write(tmp_path_factory.mktemp("small"), UNITS, LOG, 'group_by = ["site"]')
    return run_pipeline(config, "2024-12-31").tables


def test_the_last_twelve_months(small):
    assert figures(small) == pytest.approx(
        {
            "failures": 4,
            "failure_rate": 4 / (DAYS / 365.25),
            "mtbf": (24 * DAYS - DOWN) / 4,
            "mttr": (10 + 6 + 2) / 3,
            "availability": 1 - DOWN / (24 * DAYS),
            "downtime_hours": DOWN,
            "cost": 1060,
            "planned_share": 2 / 6,
            "repeat_share": 1 / 4,
        }
    )
    year = rows(small)
    assert (year["cost"]["planned"], year["downtime_hours"]["planned"]) == (60, 3)
    assert "still open" in year["availability"]["reason"]
    assert "before the outage began" in small["quarantine"]["reason"].item()


def test_a_month_takes_its_own_part_of_an_outage(small):
    assert figures(small, "2024-01")["downtime_hours"] == 4
    hours, down = 2 * 29 * 24, 6 + 4 + 2 + 3
    assert figures(small, "2024-02") == pytest.approx(
        {
            "failures": 2,
            "failure_rate": 2 / (58 / 365.25),
            "mtbf": (hours - down) / 2,
            "mttr": 4,
            "availability": 1 - down / hours,
            "downtime_hours": down,
            "cost": 550,
            "planned_share": 1 / 3,
            "repeat_share": 1 / 2,
        }
    )


def test_modes_and_groups_add_up_and_need_no_fit(small):
    assert small["fits"].filter(group="South")["status"].item() == "skipped"
    leak, wear = figures(small, mode="leak"), figures(small, mode="wear")
    assert [leak[name] for name in ("failures", "cost", "downtime_hours", "mttr")] == [2, 400, 12, 6]
    assert [wear[name] for name in ("failures", "cost", "downtime_hours", "mttr")] == [2, 600, 40, 6]
    assert (leak["repeat_share"], wear["repeat_share"]) == (0.5, 0)
    assert figures(small, group="North")["failure_rate"] == pytest.approx(4 / (672 / 365.25))
    assert figures(small, "2024-02", group="South")["availability"] == pytest.approx(1 - 3 / (29 * 24))


def test_every_null_has_a_reason_and_every_interval_holds_its_estimate(small):
    table = small["kpis"]
    assert table.filter(pl.col("estimate").is_null(), pl.col("reason").is_null()).is_empty()
    assert table.filter(
        ~pl.col("estimate").is_between(pl.col("lower") - 1e-9, pl.col("upper") + 1e-9)
    ).is_empty()
    quiet = rows(small, "2024-08")
    assert [name for name, row in quiet.items() if row["estimate"] is None] == [
        "mtbf",
        "mttr",
        "planned_share",
        "repeat_share",
    ]
    assert quiet["mtbf"]["lower"] == pytest.approx(2 * 31 * 24 / (chi2.ppf(0.975, 2) / 2))


def test_the_pareto_and_the_worst_units(small):
    pareto = small["pareto"].filter(pl.col("group").is_null(), by="mode")
    assert pareto.select(
        "value", "events", "cost", "downtime_hours", pl.col("share", "cumulative_share").round(9)
    ).rows() == [
        ("leak", 3, 1400, 17, 0.6, 0.6),
        ("wear", 2, 600, 40, 0.4, 1.0),
    ]
    assert pareto["cumulative_downtime_share"].to_list() == pytest.approx([1, 40 / 57])
    assert pareto["recent_cost"].to_list() == [400, 600]
    assert small["pareto"].filter(group="North", by="component")["value"].to_list() == ["pump", "motor"]
    worst = small["worst_units"].filter(pl.col("group").is_null())
    assert worst.select(
        "unit_id", "events", "cost", "downtime_hours", "downtime_rank", "last_failure"
    ).rows() == [
        ("a", 3, 600, 16, 2, date(2024, 2, 20)),
        ("b", 1, 400, 36, 1, date(2024, 12, 30)),
    ]
    assert worst["expected_events"].to_list() == pytest.approx([4 * 366 / DAYS, 4 * 306 / DAYS])


def test_an_earlier_as_of_date_does_not_see_the_end_of_an_outage(tmp_path):
    january = figures(measures(write(tmp_path, UNITS, LOG), "2024-01-31"), "2024-01")
    assert (january["downtime_hours"], january["mttr"]) == (4, None)


def test_groups_of_events_share_their_units_and_planned_work(tmp_path, small):
    tables = measures(write(tmp_path, UNITS, LOG, 'group_by = ["mode"]'), "2024-12-31")
    assert figures(tables) == pytest.approx(figures(small))


def test_a_unit_counts_once_however_many_parts_a_model_follows(tmp_path, small):
    tables = measures(write(tmp_path, UNITS, LOG, 'kind = "life"'), "2024-12-31")
    assert figures(tables) == pytest.approx(figures(small))


def test_merged_tickets_are_one_failure_with_the_downtime_of_both(tmp_path):
    log = "unit_id,date,downtime_hours\na,2024-02-01 08:00,4\na,2024-02-01 10:00,4\na,2024-02-02 08:00,1"
    year = figures(measures(write(tmp_path, UNITS, log, "merge_within_days = 2"), "2024-12-31"))
    assert (year["failures"], year["downtime_hours"]) == (1, 7)


def test_one_unit_has_the_exact_intervals_and_what_is_not_recorded_is_null(tmp_path):
    log = "unit_id,date\n" + "\n".join(
        f"a,2024-{day}" for day in ("01-05", "01-20", "05-01", "09-09", "12-01")
    )
    year = rows(measures(write(tmp_path, "unit_id,in_service_date\na,2020-01-01", log), "2024-12-31"))
    bounds = {name: [row["lower"], row["upper"]] for name, row in year.items()}
    assert bounds["failures"] == pytest.approx([chi2.ppf(0.025, 10) / 2, chi2.ppf(0.975, 12) / 2])
    assert bounds["repeat_share"] == pytest.approx([beta.ppf(0.025, 1, 5), beta.ppf(0.975, 2, 4)])
    assert year["mtbf"]["estimate"] == 366 * 24 / 5
    for name in ("mttr", "availability", "downtime_hours", "cost", "planned_share"):
        assert year[name]["estimate"] is None
        assert "is recorded" in year[name]["reason"]


def test_a_break_in_service_is_no_exposure(tmp_path):
    units = "unit_id,in_service_date,retired_date\na,2024-01-01,2024-02-10\na,2024-06-20,"
    log = "unit_id,date,downtime_hours\na,2024-01-05,1\na,2024-02-10 12:00,100\na,2024-06-25,2"
    tables = measures(write(tmp_path, units, log), "2024-07-31")
    rates = tables["kpis"].filter(pl.col("period_start").is_not_null(), kpi="failure_rate")
    assert rates["period_start"].dt.month().to_list() == [1, 2, 6, 7]
    assert rates["estimate"].to_list() == pytest.approx([365.25 / 31, 365.25 / 10, 365.25 / 10, 0])
    assert figures(tables)["downtime_hours"] == 1 + 12 + 2


def test_an_outage_that_was_never_closed_raises_an_alert(tmp_path):
    log = "unit_id,date,restored_date\na,2024-12-01,\na,2024-12-10,2024-12-11"
    tables = measures(write(tmp_path, UNITS, log), "2024-12-31")
    assert figures(tables)["downtime_hours"] == 31 * 24
    assert "a on 2024-12-01" in tables["alerts"].filter(alert="open_outage")["reason"].item()


def test_before_any_unit_or_failure(tmp_path):
    config = write(tmp_path, UNITS, LOG)
    assert set(figures(measures(config, "2022-01-01")).values()) == {None}
    assert figures(measures(config, "2023-02-01"))["failure_rate"] == 0


def test_a_random_fleet_against_a_count_of_its_hours(tmp_path):
    rng, start = np.random.default_rng(1), date(2023, 1, 1)
    life = np.sort(rng.integers(0, 600, (12, 2)))
    jobs = [
        (unit, int(rng.integers(24 * first, 24 * last + 24)), int(rng.choice([1, 30, 900])))
        for unit, (first, last) in enumerate(life)
        for _ in range(rng.poisson(6))
    ]
    units = "unit_id,in_service_date,retired_date\n" + "\n".join(
        f"u{unit},{start + timedelta(int(first))},{start + timedelta(int(last))}"
        for unit, (first, last) in enumerate(life)
    )
    log = "unit_id,date,downtime_hours\n" + "\n".join(
        f"u{unit},{start + timedelta(at // 24)} {at % 24}:00,{hours}" for unit, at, hours in jobs
    )
    tables = measures(write(tmp_path, units, log), "2024-12-31")
    hour = np.arange(24 * 600)
    serving = (hour >= 24 * life[:, :1]) & (hour < 24 * life[:, 1:] + 24)
    down = np.zeros_like(serving)
    for unit, at, hours in jobs:
        down[unit, at : at + hours] = True
    month = np.array([f"{start + timedelta(day):%Y-%m}" for day in range(600)]).repeat(24)
    for name in np.unique(month[serving.any(axis=0)]):
        found, lost = figures(tables, name), (down & serving)[:, month == name].sum()
        assert found["availability"] == pytest.approx(1 - lost / serving[:, month == name].sum())
        assert found["failures"] == sum(month[at] == name for _, at, _ in jobs)


def test_an_export_with_the_start_and_end_of_each_outage(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "cases/exports/downtime", tmp_path, dirs_exist_ok=True)
    tables = run_pipeline(tmp_path / "reliability.toml", "2026-12-20").tables
    outages = pl.read_csv(tmp_path / "outages.csv").filter(pl.col("Prob Started") < "2026-12-21")
    assert tables["pareto"]["downtime_hours"].item() == 4 * outages.height
    assert figures(tables)["mttr"] == 4
