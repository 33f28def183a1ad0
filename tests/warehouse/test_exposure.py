"""Small histories worked by hand. Day 0 of every dated unit is 2020-01-01 unless a test says otherwise."""

import pickle
from datetime import date

import polars as pl
import pytest
from group_data import deliver, group_data, groups, load, table

from prefect_reliability.schemas.config import parse_config
from prefect_reliability.schemas.errors import ConfigError, InputError
from prefect_reliability.warehouse import Warehouse

DAY_100 = date(2020, 4, 10)
FLEET = """
[sources.units]
kind = "units"
[sources.log]
kind = "maintenance"
"""
METERED = FLEET + 'meters = { miles = "miles" }\n'
ONE_FILE = '[sources.log]\nkind = "maintenance"\nmeters = { hours = "hours" }\n'
TWO = "unit_id,in_service_date,Plant\na,2020-01-01,North\nb,2020-01-01,South"


def model(kind="competing_risks", *keys):
    return "\n".join(["[models.m]", f'kind = "{kind}"', *keys])


def spans(data, *more):
    scale = data.model.scale
    return data.windows.select("unit_id", f"start:{scale}", f"end:{scale}", *more).rows()


@pytest.fixture(scope="module")
def ask(tmp_path_factory):
    """Any model of one small fleet."""
    folder = tmp_path_factory.mktemp("fleet")
    log = """unit_id,date,mode,action,System,miles
        a,2020-01-11,Water pump,failure,cooling,100
        a,2020-01-21,water  PUMP,failure,cooling,200
        a,2020-01-26,Water pump,failure,cooling,250
        a,2020-01-31,Radio,failure,cabin,300
        b,2020-01-01,Radio,failure,cabin,0
        b,2020-02-10,PM-1,preventive,cabin,
        """
    load(folder, METERED, units=TWO + "\nc,2020-01-01,north\nd,2020-01-01,North\ne,2021-01-01,West", log=log)

    def ask(*keys, as_of=DAY_100, kind="competing_risks", cut=None):
        config = parse_config(METERED + model(kind, *keys), folder / "reliability.toml")
        if cut:
            config.models["m"] = config.models["m"].cut_at(cut)
        return Warehouse(config.warehouse_path).model_input(config, "m", as_of)

    return ask


def test_a_typo_never_reads_as_no_failures(ask):
    with pytest.raises(ConfigError, match=r"models\.m\.where.*'Plnat'.*Did you mean 'Plant'"):
        ask('where = { Plnat = "North" }')
    with pytest.raises(ConfigError, match=r"group_by.*'Sytsem'"):
        ask('group_by = ["Sytsem"]')
    with pytest.raises(InputError, match=r"no row has mode = 'Raido'.*Did you mean 'Radio'"):
        ask('where = { mode = "Raido" }')
    [data] = ask('where = { mode = ["Radio", "Watr pump"] }')
    assert "Did you mean 'Water pump'" in data.warnings[0]


def test_spellings_are_one_and_units_with_no_event_count(ask):
    north, south = ask('group_by = ["plant"]', 'where = { mode = "WATERPUMP" }')
    assert (north.group, south.group) == ("North", "South")  # West has no unit in service yet.
    assert spans(north) == [("a", 0, 100), ("c", 0, 100), ("d", 0, 100)]
    assert north.events.select("age:days", "mode").rows() == [(age, "Water pump") for age in (10, 20, 25)]
    assert spans(south) == [("b", 0, 40), ("b", 0, 60)] and south.events.is_empty()


def test_every_unit_is_in_each_group_of_events_and_work_on_one_system_renews_no_other(ask):
    cabin, cooling = ask('group_by = ["System"]')
    assert spans(cooling) == [(unit, 0, 100) for unit in "abcd"]
    assert spans(cabin)[1:3] == [("b", 0, 40), ("b", 0, 60)]
    assert cabin.events["age:days"].to_list() == [30, 0.5]
    assert cabin.running["renewed_date"].to_list()[:2] == [date(2020, 1, 1), date(2020, 2, 10)]


def test_units_never_read_keep_their_days_and_zero_miles_is_dead_on_arrival(ask):
    [data] = ask('scale = "miles"', "limit = { miles = 280, days = 90 }")
    assert data.scales == ("miles", "days")
    assert data.windows.select("unit_id", "end:miles", "end:days", "usage_known").rows() == [
        ("a", 280, 28, True),
        ("b", None, 40, False),
        ("b", None, 50, False),
        ("c", None, 90, False),
        ("d", None, 90, False),
    ]
    assert data.events["age:miles"].to_list() == [100, 200, 250]
    assert data.counts == {"dead_on_arrival": 1, "failures_outside_windows": 1}
    assert data.running["age:miles"].to_list() == [1000, None, None, None]


def test_the_fingerprint_follows_the_data_and_not_the_date(ask):
    keys = ("observed_to = 2020-03-01", 'group_by = ["Plant"]')
    first, next_day = ask(*keys), ask(*keys, as_of=date(2020, 4, 11))
    assert [one.fingerprint() for one in first] == [one.fingerprint() for one in next_day]
    assert first[0].fingerprint() == pickle.loads(pickle.dumps(first[0])).fingerprint()
    earlier = ask(*keys, cut=date(2020, 2, 29))
    assert earlier[0].observed_to == date(2020, 2, 29) and earlier[0].fingerprint() != first[0].fingerprint()
    assert first[0].last_event_date == date(2020, 2, 10) and first[0].arrivals["log"]["rows"].sum() == 6


def test_a_date_before_any_unit_gives_one_empty_group(ask):
    for kind in ("competing_risks", "life"):
        [data] = ask('group_by = ["Plant", "mode"]', 'scale = "miles"', as_of=date(2019, 1, 1), kind=kind)
        assert data.group is None and data.windows.is_empty() and "in service" in data.notes[0]


def test_a_failure_of_another_mode_renews_no_part_unless_it_names_it(ask):
    [data] = ask('where = { mode = "Radio", unit_id = "a" }', kind="life")
    assert spans(data, "failed") == [("a", 0, 30, True), ("a", 0, 70, False)]
    [data] = ask('where = { mode = "Water pump", unit_id = "a" }', "first_failure_only = true", kind="life")
    assert spans(data, "failed") == [("a", 0, 10, True)] and data.running.is_empty()


def test_a_new_claim_changes_only_its_own_group(tmp_path):
    config = load(
        tmp_path,
        FLEET + model("competing_risks", 'group_by = ["Plant"]'),
        units=TWO,
        log="unit_id,date\na,2020-01-05",
    )
    warehouse = Warehouse(config.warehouse_path)
    before = [data.fingerprint() for data in warehouse.model_input(config, "m", DAY_100)]
    with warehouse.connect() as db:
        deliver(db, config, "log", "unit_id,date\nb,2020-01-09")
    after = [data.fingerprint() for data in warehouse.model_input(config, "m", DAY_100)]
    assert before[0] == after[0] and before[1] != after[1]


def test_lives_in_positions_with_a_renewal_before_the_records_begin():
    log = """unit_id,date,action,component,position
        a,2020-01-11,preventive,tyre,L
        a,2020-02-20,failure,tyre,L
        a,2020-02-21,failure,tyre,
        b,2020-02-25,preventive,filter,
        """
    keys = ("observed_from = 2020-01-31", 'positions = ["L", "R"]')
    data = group_data(FLEET + model("life", *keys), DAY_100, units=TWO, log=log)
    assert spans(data, "position", "failed") == [
        ("a", 20, 40, "L", True),
        ("a", 0, 50, "L", False),
        ("a", 30, 100, "R", False),
        ("b", 30, 100, "L", False),
        ("b", 30, 100, "R", False),
    ]
    assert data.counts == {"failures_without_position": 1, "parts_taken_as_original": 3}
    assert "no position" in data.warnings[0]


def test_a_units_files_meter_is_the_end_of_observation():
    sources = METERED.replace('"units"\n', '"units"\nmeters = { miles = "miles" }\n')
    units = """unit_id,in_service_date,retired_date,miles
        a,2020-01-01,,5000
        b,2020-01-01,2020-01-21,700
        c,2020-01-01,,50"""
    log = "unit_id,date,miles\na,2020-01-11,100\nc,2020-01-11,100\na,2020-02-25,"
    data = group_data(sources + model("competing_risks", 'scale = "miles"'), DAY_100, units=units, log=log)
    assert spans(data) == [("a", 0, 5000), ("b", 0, 700), ("c", 0, 1000)]  # A claim has passed c's reading.
    assert data.events["age:miles"].to_list() == [100, 2550, 100]


def test_a_failure_with_no_reading_borrows_a_rate():
    log = "unit_id,date,miles\na,2020-01-11,100\nb,2020-01-21,"
    data = group_data(METERED + model("competing_risks", 'scale = "miles"'), DAY_100, units=TWO, log=log)
    assert data.events["age:miles"].to_list() == [100, 200]
    assert "never read" in data.warnings[0]


def test_readings_bend_the_path_and_are_hidden_after_the_as_of_date():
    config = FLEET + '[sources.odometer]\nkind = "readings"\nmeters = { miles = "miles" }\n'
    data = group_data(
        config + model("time_scale", 'scales = ["days", "miles"]'),
        DAY_100,
        units=TWO,
        log="unit_id,date\na,2020-01-31",
        odometer="unit_id,date,miles\na,2020-01-11,400\na,2020-02-20,800\na,2020-06-01,90000",
    )
    assert data.windows.select("end:days", "end:miles", "origin:miles", "failed").rows() == [
        (30, 600, 0, True),
        (70, 1000, 600, False),
        (100, None, None, False),
    ]
    assert data.readings.rows() == [(0, 10, 400), (1, 20, 200)]
    assert data.sources == {"units", "log", "odometer"}


def test_one_file_with_ends_entries_and_batches():
    log = """unit_id,hours,action,quantity,from,Lot
        a,150,failure,2,100,X
        a,300,end,1,100,X
        a,400,failure,1,100,X
        b,0,failure,1,,Y
        b,200,end,25,,Y
        """
    config = (
        ONE_FILE
        + 'entry_meters = { hours = "from" }\n'
        + model("competing_risks", 'scale = "hours"', 'group_by = ["Lot"]')
    )
    x, y = groups(config, log=log)
    assert spans(x, "quantity") == [("a", 100, 300, 1)] and spans(y, "quantity") == [("b", 0, 200, 25)]
    assert x.events.select("age:hours", "quantity").rows() == [(150, 2)]
    assert (x.counts, y.counts) == ({"failures_outside_windows": 1}, {"dead_on_arrival": 1})
    assert not x.dated and not x.warnings


def test_each_row_is_a_unit_and_other_causes_censor():
    log = "hours,action,quantity,Cause,Lot\n10,failure,2,wear,X\n20,failure,1,shock,X\n30,end,40,none,X\n5,end,9,none,Y"
    data = group_data(
        ONE_FILE + model("life", 'scale = "hours"', 'where = { Cause = "wear", Lot = "X" }'), log=log
    )
    assert sorted(data.windows.select("end:hours", "failed", "quantity").rows()) == [
        (10, True, 2),
        (20, False, 1),
        (30, False, 40),
    ]
    assert data.running["quantity"].to_list() == [40]


def test_failures_alone_warn_of_unknown_survivors_and_a_meter_may_stay_at_zero():
    config = '[sources.log]\nkind = "maintenance"\nmeters = { low = "low", high = "high" }\n'
    data = group_data(
        config + model("time_scale", 'scales = ["low", "high"]'), log="unit_id,low,high\na,0,7\nb,3,0\nc,0,0"
    )
    assert data.windows.select("end:low", "end:high", "failed").rows() == [(0, 7, True), (3, 0, True)]
    assert "survivors are unknown" in data.warnings[0] and data.counts == {"dead_on_arrival": 1}
    assert data.running.is_empty()


def test_undated_survivors_with_days_but_no_miles():
    config = ONE_FILE.replace('hours = "hours"', 'days = "days", miles = "miles"')
    data = group_data(
        config + model("life", 'scale = "miles"'), log="days,miles,action\n10,500,failure\n40,,end"
    )
    assert sorted(data.windows.select("end:days", "end:miles", "usage_known").rows()) == [
        (10, 500, True),
        (40, None, False),
    ]


def test_failures_split_off_a_batch():
    units = "unit_id,in_service_date,quantity\nlot,2020-01-01,100"
    log = "unit_id,date,quantity\nlot,2020-01-11,3\nlot,2020-01-31,2"
    data = group_data(FLEET + model("life"), DAY_100, units=units, log=log)
    assert spans(data, "failed", "quantity") == [
        ("lot", 0, 10, True, 3),
        ("lot", 0, 30, True, 2),
        ("lot", 0, 100, False, 95),
    ]
    assert data.running.select("quantity", "age:days").rows() == [(95, 100)]


def test_a_triangle_gives_interval_censored_lives():
    chart = table("Shipped,Quantity,2020-02,2020-03\n2020-01,100,3,2\n2020-02,50,,1")
    config = '[sources.chart]\nkind = "warranty"\nlayout = "triangle"\n' + model("life")
    data = group_data(config, chart=chart, chart_shipments=chart)
    part_way = group_data(config, date(2020, 3, 20), chart=chart, chart_shipments=chart)
    assert part_way.observed_to == date(2020, 2, 29) and part_way.events["quantity"].sum() == 3
    failed = data.windows.filter("failed")
    assert data.windows["quantity"].sum() == 150 and failed["quantity"].sum() == 6
    assert (failed["after:days"] < failed["end:days"]).all(ignore_nulls=False)
    assert data.running["quantity"].sum() == 144 and not data.warnings


def test_dated_events_with_no_units_count_from_each_first_record():
    days = {"a": range(0, 201, 10), "b": range(50, 61)}
    log = pl.DataFrame(
        [(unit, day) for unit in days for day in days[unit]], ["unit_id", "date"], orient="row"
    )
    data = group_data(
        '[sources.log]\nkind = "maintenance"\n' + model(), log=log.with_columns(pl.col("date").cast(pl.Date))
    )
    assert spans(data) == [("a", 0, 200), ("b", 0, 10)]  # Not on to the as-of date, decades later.
    assert data.events.height == 30 and "first record" in data.warnings[0]
    assert data.running["unit_id"].to_list() == ["a"] and "dead_on_arrival" not in data.counts


def test_separate_studies_in_one_config_do_not_share_survivors():
    config = (
        ONE_FILE
        + ONE_FILE.replace("log", "other")
        + model("life", 'scale = "hours"', 'where = { source = "log" }')
    )
    log = "unit_id,hours,action\n1,5,failure\n1,9,end"
    data = group_data(config, log=log, other="unit_id,hours,action\n1,50,end\n2,7,failure\n2,8,end")
    assert spans(data) == [("1", 0, 5), ("1", 0, 4)] and data.sources == {"log"}


def test_rows_that_are_their_own_units_stay_apart_from_a_fleet_on_the_same_meter(tmp_path):
    text = (
        '[sources.units]\nkind = "units"\nmeters = { hours = "hours" }\n'
        + ONE_FILE
        + ONE_FILE.replace("log", "rig")
    )
    for name in ("log", "rig"):
        text += f'[models.{name}]\nkind = "life"\nscale = "hours"\nwhere = {{ source = "{name}" }}\n'
    config = load(tmp_path, text, units="unit_id,hours\na,9", log="unit_id,hours\na,9", rig="hours\n4")
    found = [Warehouse(config.warehouse_path).model_input(config, name, DAY_100)[0] for name in config.models]
    assert [spans(data) for data in found] == [[("a", 0, 9)], [("rig-1", 0, 4)]]


def test_a_second_export_that_counts_twice_is_flagged(tmp_path):
    def export(day):
        return "unit_id,date,Exported\n" + "".join(f"a,2020-02-0{n},{day}\n" for n in range(1, 7))

    load(tmp_path, FLEET + model(), units=TWO, log=export("Monday"))
    config = load(tmp_path, FLEET + model(), log=export("Tuesday"))
    [data] = Warehouse(config.warehouse_path).model_input(config, "m", DAY_100)
    assert data.events.height == 12 and "count twice" in data.warnings[0]


def test_a_log_with_no_rows_yet_gives_survivors():
    empty = pl.DataFrame(schema=dict.fromkeys(("unit_id", "date", "miles"), pl.String))
    data = group_data(
        METERED + model("time_scale", 'scales = ["days", "miles"]'), DAY_100, units=TWO, log=empty
    )
    assert data.windows["end:days"].to_list() == [100, 100] and data.events.is_empty()


def test_two_fleets_keep_their_own_ids(tmp_path):
    text = "".join(
        f'[sources.{name}_{kind}]\nkind = "{kind}"\nfleet = "{name}"\n'
        for name in ("van", "bus")
        for kind in ("units", "warranty")
    )
    sources = {"van_units": TWO, "bus_units": "unit_id,in_service_date\na,2020-03-01"}
    sources |= {"van_warranty": "unit_id,date\na,2020-01-05", "bus_warranty": "unit_id,date\na,2020-03-02"}
    text += model() + '\n[models.bus]\nkind = "life"\nwhere = { source = "bus_warranty" }'
    config = load(tmp_path, text, **sources)
    [bus] = Warehouse(config.warehouse_path).model_input(config, "bus", DAY_100)
    assert spans(bus) == [("a", 0, 1), ("a", 0, 39)]
    with pytest.raises(ConfigError, match="different fleets"):
        Warehouse(config.warehouse_path).model_input(config, "m", DAY_100)


def test_a_past_date_sees_the_version_of_a_claim_that_was_known_then(tmp_path):
    head = "event_id,unit_id,date,reported_date,action,cost\n"
    config = load(
        tmp_path,
        FLEET + model(),
        units=TWO,
        log=head + "1,a,2020-01-05,2020-01-06,failure,10\n2,b,2020-01-05,2020-01-06,failure,20",
    )
    warehouse = Warehouse(config.warehouse_path)
    with warehouse.connect() as db:
        deliver(
            db,
            config,
            "log",
            head + "1,a,2020-01-05,2020-03-01,failure,11\n2,b,2020-01-05,2020-03-01,ignore,",
        )
    costs = [
        warehouse.model_input(config, "m", day)[0].events["cost"].to_list()
        for day in (date(2020, 2, 1), DAY_100)
    ]
    assert costs == [[10, 20], [11]]


def test_a_missing_date_column_is_named():
    with pytest.raises(ConfigError, match="no `in_service_date` column"):
        group_data(FLEET + model(), units="unit_id,Sold\na,2020-01-01", log="unit_id,date\na,2020-02-01")
