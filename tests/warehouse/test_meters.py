"""Odd readings and changed meters. Every van runs a steady 50 to 69 miles a day, so each true reading is known."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from group_data import group_data, load

from prefect_reliability.schemas.doubts import doubtful_records
from prefect_reliability.schemas.errors import InputError
from prefect_reliability.warehouse import Warehouse
from prefect_reliability.warehouse.exposure.odd_readings import Readings, Verdict, judge, usual_rates

START, STEP, VISITS = date(2015, 1, 1), 100, 20
AS_OF = START + timedelta(STEP * VISITS)
CONFIG = """
[sources.units]
kind = "units"
[sources.log]
kind = "maintenance"
meters = { miles = "miles" }
[models.m]
kind = "competing_risks"
scale = "miles"
"""
TRUE = 60.0 * STEP * np.arange(1, VISITS + 1)


def changed(**readings):
    """The true readings of a van that runs 60 miles a day, but for those at the visits named v0, v1..."""
    values = TRUE.copy()
    for name, value in readings.items():
        values[int(name[1:])] = value
    return values


def onward(visit, change):
    return np.r_[TRUE[:visit], change(TRUE[visit:])]


DAMAGED = {
    "sentinel first": (changed(v0=999999), {0: "sentinel"}),
    "sentinel for good": (onward(5, lambda true: 0 * true + 999999), dict.fromkeys(range(5, 20), "sentinel")),
    "tenths first": (changed(v0=TRUE[0] * 10), {0: "too_high"}),
    "tenths last": (changed(v19=TRUE[19] * 10 + 4), {19: "too_high"}),
    "tenths last but one": (changed(v18=TRUE[18] * 10), {18: "too_high"}),
    "tenths twice": (changed(v7=TRUE[7] * 10, v8=TRUE[8] * 10), {7: "too_high", 8: "too_high"}),
    "tenths of late": (onward(14, lambda true: true * 10), dict.fromkeys(range(14, 20), "too_high")),
    "extra digit": (changed(v9=660000), {9: "too_high"}),
    "lost digit first": (changed(v0=600), {0: "too_low"}),
    "lost digit": (changed(v9=6000), {9: "too_low"}),
    "lost digit last": (changed(v19=1200), {19: "too_low"}),
    "high then low": (changed(v9=600000, v10=6600), {9: "too_high", 10: "too_low"}),
    "zeros": (changed(v0=0, v8=0, v19=0), dict.fromkeys([0, 8, 19], "not_read")),
    "one for not read": (changed(v4=1), {4: "not_read"}),
    "copied": (changed(v5=TRUE[4]), {5: "not_read"}),
    "replaced": (onward(6, lambda true: true - 40_000), {6: "meter_replaced"}),
    "replaced by a used one": (onward(12, lambda true: true - 30_000), {12: "meter_replaced"}),
    "rolled over": (TRUE % 100_000, {16: "meter_rolled_over"}),
    "replaced, then a slip": (
        onward(6, lambda true: np.where(true == TRUE[12], 10, 1) * (true - 40_000)),
        {6: "meter_replaced", 12: "too_high"},
    ),
}
SOUND = {
    "laid up": onward(8, lambda true: np.maximum(true - 30_000, TRUE[7]) + np.arange(1, 13)),
    "one long spree": onward(8, lambda true: true + 40_000),
    "second-hand": TRUE + 150_000,
    "twice as busy of late": onward(15, lambda true: 2 * true - TRUE[14]),
    "hardly used": TRUE / 50,
}


def frames(histories):
    vans = {f"van {n}": TRUE * (50 + n % 20) / 60 for n in range(60)} | histories
    rows = [
        (van, START + timedelta(STEP * (visit + 1)), float(miles))
        for van, readings in vans.items()
        for visit, miles in enumerate(readings)
    ]
    return {
        "units": pl.DataFrame({"unit_id": list(vans), "in_service_date": START}),
        "log": pl.DataFrame(rows, schema=["unit_id", "date", "miles"], orient="row"),
    }


@pytest.fixture(scope="module")
def fleet():
    tables = frames({name: readings for name, (readings, _) in DAMAGED.items()} | SOUND)
    data = group_data(CONFIG, AS_OF, **tables)
    return data, doubtful_records(data.doubts, data.files, "m", None), tables["log"]


@pytest.mark.parametrize("van", DAMAGED)
def test_the_odd_reading_alone_is_doubted_and_its_failure_keeps_its_true_age(fleet, van):
    data, doubts, log = fleet
    first_row = log["unit_id"].index_of(van) + 1
    named = doubts.filter(unit_id=van).select(pl.col("row") - first_row, "finding")
    assert dict(named.rows()) == DAMAGED[van][1]
    assert data.events.filter(unit_id=van)["age:miles"].to_numpy() == pytest.approx(TRUE, rel=1e-3)


@pytest.mark.parametrize("van", SOUND)
def test_unusual_use_is_believed(fleet, van):
    data, doubts, _ = fleet
    assert van not in doubts["unit_id"]
    assert data.events.filter(unit_id=van)["age:miles"].to_numpy() == pytest.approx(SOUND[van])


def test_steady_vans_are_never_doubted_and_the_worst_reading_is_named_first(fleet):
    data, doubts, log = fleet
    assert not doubts["unit_id"].str.starts_with("van").any()
    row = log["miles"].index_of(TRUE[19] * 10 + 4) + 1
    assert f"See log row {row} (unit tenths last reads 1,200,004, taken as 120,000)" in data.warnings[0]


def test_a_meter_that_stays_in_tenths_is_a_warning():
    data = group_data(CONFIG, AS_OF, **frames({"a": onward(3, lambda true: true * 10)}))
    assert "seems to be in tenths: 1. See log row 1204 " in data.warnings[0]


def test_a_lone_reading_and_the_units_file_are_judged_against_the_fleet():
    tables = frames({"a": [TRUE[0] * 10], "b": TRUE[:3], "c": TRUE})
    final = pl.col("unit_id").replace_strict({"b": 1_200_000.0, "c": 90_000.0}, default=None)
    retired = pl.when(pl.col("unit_id") == "c").then(AS_OF)
    tables["units"] = tables["units"].with_columns(miles=final, retired_date=retired)
    data = group_data(CONFIG.replace('"units"', '"units"\nmeters = { miles = "miles" }'), AS_OF, **tables)
    doubts = doubtful_records(data.doubts, data.files, "m", None)
    assert doubts.select("unit_id", "file", "row").rows() == [("a", "log", 1201), ("b", "units", 62)]
    assert data.events.height == tables["log"].height
    ends = dict(data.windows.select("unit_id", "end:miles").rows())
    assert (ends["a"], ends["b"], ends["c"]) == pytest.approx([TRUE[-1]] * 3, rel=0.2)


def test_a_reading_is_judged_on_what_was_known_on_the_day(tmp_path):
    config = load(tmp_path, CONFIG, **frames({"a": DAMAGED["replaced"][0]}))
    found = [
        Warehouse(config.warehouse_path).model_input(config, "m", START + timedelta(STEP * visits))[0].doubts
        for visits in (6, 7, 8)
    ]
    assert [one["finding"].to_list() for one in found] == [[], ["too_low"], ["meter_replaced"]]


def test_a_column_that_is_no_running_total_is_refused():
    tables = frames({})
    trips = np.random.default_rng(0).uniform(1000, 9000, tables["log"].height)
    with pytest.raises(InputError, match="not a running total"):
        group_data(CONFIG, AS_OF, units=tables["units"], log=tables["log"].with_columns(miles=trips))


@pytest.mark.parametrize("opening", [0.0, np.nan])
@pytest.mark.parametrize(("between", "within"), [(0.2, 0.2), (0.8, 0.3), (0.4, 0.9)])
def test_in_a_ragged_fleet_slips_are_found_and_sound_readings_are_left(between, within, opening):
    rng, shape = np.random.default_rng(1), (400, 25)
    days = rng.integers(1, 120, shape)
    use = 50 * rng.lognormal(0, between, (shape[0], 1)) * rng.lognormal(0, within, shape)
    true = np.cumsum(days * use * (rng.random(shape) > 0.05), axis=1).round()
    factor = rng.choice([1, 10, 0.1], shape, p=[0.98, 0.01, 0.01])
    time, value = np.c_[np.zeros(400), days.cumsum(axis=1)], np.c_[np.full(400, opening), true * factor]
    points, group = Readings(np.repeat(np.arange(400), 26), time.ravel(), value.ravel()), np.zeros(400, int)
    verdict, _ = judge(points, group, usual_rates(points, group, 1))
    doubted = verdict.reshape(400, 26)[:, 1:] != Verdict.SOUND
    assert doubted[factor != 1].mean() > 0.9
    assert doubted[factor == 1].mean() < 0.002


@pytest.mark.parametrize("borne_out", [False, True])
def test_a_roll_over_at_a_last_reading_is_a_warning_unless_the_fleet_s_meters_do_roll_over(borne_out):
    steady = TRUE * 0.84
    vans = {"last": np.r_[steady[:-1], steady[-1] - 100_000]} | (
        {"earlier": TRUE % 100_000} if borne_out else {}
    )
    data = group_data(CONFIG, AS_OF, **frames(vans))
    assert data.doubts.filter(unit_id="last")["finding"].to_list() == ["meter_rolled_over"]
    assert any("rolled-over" in text for text in data.warnings) != borne_out


def test_a_lost_digit_is_no_roll_over_where_the_next_reading_is_past_the_dial():
    data = group_data(CONFIG, AS_OF, **frames({"slip": changed(v16=TRUE[16] - 100_000)}))
    assert data.doubts["finding"].to_list() == ["too_low"]
    assert data.events.filter(unit_id="slip")["age:miles"].to_numpy() == pytest.approx(TRUE)
