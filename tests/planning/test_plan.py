"""The plan stage, on fleet states whose answers are known."""

import re
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from known_states import MONDAY, fitted_group, planning_config, renewal, repairable

from prefect_reliability.models.fitted import FittedGroup
from prefect_reliability.outputs.ics import MOST_EVENTS
from prefect_reliability.pipeline.plan import plan
from prefect_reliability.schemas.errors import ConfigError
from prefect_reliability.schemas.tables import TABLES

# With rate 1e-6 and shape 2, these costs give an interval of 300.5 days.
POLICY = '[policies.p]\nmodel = "m"\nplanned_cost = 451.50125\nfailure_cost = 5000\n'
UNCOSTED = POLICY.replace("failure_cost = 5000\n", "")


def fleet(age, **more):
    return fitted_group(repairable(1e-6, 2, age), **more)


def run(text, *groups, as_of=MONDAY, previous=None):
    return plan(planning_config(text), list(groups), as_of, previous)


def by_unit(output, column):
    return dict(output.tables["schedule"].select("unit_id", column).iter_rows())


def test_every_unit_has_a_dated_job_unless_less_is_asked_for():
    output = run(POLICY, fleet([0, 290, 400]))
    assert all(dict(table.schema) == TABLES[name] for name, table in output.tables.items())
    assert output.tables["schedule"].select("unit_id", "status", "due_date", "ideal_date").rows() == [
        ("u2", "overdue", MONDAY, MONDAY - timedelta(100)),
        ("u1", "due", MONDAY + timedelta(10), MONDAY + timedelta(10)),
        ("u0", "later", MONDAY + timedelta(300), MONDAY + timedelta(300)),
    ]
    assert by_unit(output, "delay_cost_per_day") == pytest.approx({"u0": 0, "u1": 0, "u2": 0.995})
    short = run(POLICY + "[schedule]\nlist_later = false", fleet([0, 290, 400]))
    assert list(by_unit(short, "status")) == ["u2", "u1"]


def test_each_unit_is_dated_by_its_own_usage():
    output = run(
        POLICY, fitted_group(repairable(1e-6, 2, [100, 100, 100, 400, 1e-3], per_day=[2, 10, 0, 0, 1e-5]))
    )
    days = {unit: due and (due - MONDAY).days for unit, due in by_unit(output, "due_date").items()}
    assert days == {"u0": 100, "u1": 20, "u2": None, "u3": 0, "u4": None}
    assert "will never reach that age" in by_unit(output, "reason")["u2"]


def test_undated_data_gets_readings_and_no_dates_even_on_a_meter_called_days():
    group = fleet([100, 400])
    running = group.data.running.with_columns(pl.Series("origin:days", [1000.0, 0.0]))
    undated = replace(group, data=replace(group.data, dated=False, running=running))
    vars(undated)["fleet_state"] = group.fleet_state
    schedule = run(POLICY + "[schedule]\ncapacity = 1", undated).tables["schedule"]
    assert schedule.select("status", "due_date").rows() == [("overdue", None), ("undated", None)]
    assert schedule["due_at"].to_list() == pytest.approx([300.5, 1300.5])


def test_each_group_gets_a_row_and_none_stops_another():
    skipped = FittedGroup(data=fleet([1], group="thin").data, fit=None, status="skipped", reason="One event.")
    broken = fleet([1], group="broken")
    vars(broken)["fleet_state"] = replace(broken.fleet_state, exposure=np.ones(7), design=np.ones((3, 0)))
    young = fitted_group(repairable(0.01, 0.5, [9]), group="young")
    output = run(POLICY, skipped, broken, young, fleet([1], group="worn"), fleet([], group="gone"))
    reasons = dict(output.tables["policies"].select("group", "reason").iter_rows())
    assert reasons["thin"] == "Not planned, as the fit was skipped. One event."
    assert "no interval pays" in reasons["young"] and "No unit is in service" in reasons["gone"]
    assert len(output.failures) == 1 and "group broken" in output.failures[0]
    assert output.tables["schedule"]["group"].to_list() == ["worn"]


def test_recorded_costs_stand_in_for_a_failure_cost_and_widen_the_bounds():
    events = [("failure", None, cost, 1.0) for cost in [2000.0, 8000.0] * 10]
    policy = run(UNCOSTED, fleet([1], events=events)).tables["policies"].row(0, named=True)
    assert policy["interval"] == pytest.approx(300.5)
    assert policy["cost_rate_lower"] < policy["cost_rate"] < policy["cost_rate_upper"]
    assert "20 recorded costs" in policy["reason"]
    assert "Give `failure_cost`" in run(UNCOSTED, fleet([1])).failures[0]


def test_costs_by_mode():
    events = [("failure", mode, None, count) for mode, count in (("a", 3.0), ("b", 1.0))]
    modes = fitted_group(repairable([1e-6, 2e-6], [2, 2], [1]), events=events)
    table = UNCOSTED + "failure_cost = { a = 3000, b = 1000 }"
    assert run(table, modes).tables["policies"]["interval"][0] == pytest.approx(300.5)
    life = fitted_group(renewal(3, 1000), events=events)
    blended, flat = (
        run(text, life).tables["policies"]["interval"][0]
        for text in (table, UNCOSTED + "failure_cost = 2500")
    )
    assert blended == flat
    for group in (modes, life):
        assert "Add 'b' to `failure_cost`" in run(table.replace("b =", "bb ="), group).failures[0]
    assert (
        "'bb', which no failure has"
        in run(table.replace("}", ", bb = 1 }"), modes).tables["policies"]["reason"][0]
    )


def test_costs_cover_every_slot_and_every_unit_of_a_batch():
    output = run(POLICY, fitted_group(renewal(3, 1000, [0], parts=np.zeros((1, 6))), quantity=2.0))
    assert by_unit(output, "planned_cost")["u0"] == pytest.approx(12 * 451.50125)
    assert output.tables["policies"]["cost_basis"][0] == "per part, per day"


def test_capacity_is_by_depot_and_what_does_not_fit_is_listed():
    settings = '[schedule]\nhorizon_days = 7\ndepot = "depot"\ncapacity = { North = 1, South = 2 }'
    output = run(
        POLICY + settings,
        fleet([400, 500, 400, 500, 400, 400], depots=["North", "North", "South", "South", "East", None]),
    )
    unplaced = output.tables["schedule"].filter(status="unplaced")
    assert sorted(unplaced["unit_id"]) == ["u0", "u4", "u5"] and unplaced["due_date"].is_null().all()
    assert "does not name its depot" in by_unit(output, "reason")["u4"]
    assert dict(output.tables["workload"].select("depot", "jobs").iter_rows()) == {
        None: 0,
        "East": 0,
        "North": 1,
        "South": 2,
    }
    assert output.tables["alerts"].select("model", "alert").rows() == [("m", "over_capacity")] * 3


def test_two_policies_share_a_visit_when_that_saves_set_up():
    both = POLICY + POLICY.replace("policies.p", "policies.q").replace('"m"', '"n"')
    groups = fleet([290, 290]), fleet([280, 20], name="n")
    schedule = run(both + "[schedule]\nsetup_cost = 50", *groups).tables["schedule"]
    assert schedule.filter(unit_id="u0")["due_date"].to_list() == [MONDAY + timedelta(15)] * 2
    assert schedule.filter(unit_id="u1")["due_date"].n_unique() == 2


def test_frozen_dates_hold_and_recorded_work_clears_its_job():
    text = POLICY + "[schedule]\nfrozen_days = 14\ncapacity = 2"
    first = run(text, fleet([295, 290, 250, 297]))
    tuesday = MONDAY + timedelta(1)
    # Overnight the fit finds far faster wear, and u3 is overhauled.
    worse = fitted_group(repairable(4e-6, 2, [296, 291, 251, 0]), as_of=tuesday)
    second = run(text, worse, as_of=tuesday, previous=first.tables["schedule"])
    before, after = by_unit(first, "due_date"), by_unit(second, "due_date")
    assert (after["u0"], after["u1"]) == (before["u0"], before["u1"])
    assert after["u2"] < before["u2"] and after["u3"] == tuesday + timedelta(150)
    assert "frozen" in by_unit(second, "reason")["u0"]


def test_a_workshop_that_follows_each_nights_list_stays_within_its_weekly_capacity():
    text = (
        POLICY
        + '[schedule]\nhorizon_days = 14\ncapacity = 6\nworking_days = ["mon", "tue", "wed", "thu", "fri"]'
    )
    age, done = np.arange(400.0, 420.0), [0, 0]
    for day in range(14):
        today = MONDAY + timedelta(day)
        schedule = run(text, fleet(age.copy(), as_of=today), as_of=today).tables["schedule"]
        for unit in schedule.filter(due_date=today)["unit_id"]:
            age[int(unit[1:])] = 0
            done[day // 7] += 1
        age += 1
    assert done == [6, 6]


def test_no_job_falls_due_after_the_service_life():
    output = run(
        POLICY + "service_life = 500", fitted_group(repairable(1e-6, 2, [9, 9], exposure=[0.25, 1.75]))
    )
    assert list(by_unit(output, "status")) == ["u1"]
    assert "1 of the 2 in service" in output.tables["policies"]["reason"][0]


def test_an_overdue_unit_near_retirement_gets_a_job_only_if_it_repays_it_by_then():
    output = run(POLICY + "service_life = 1000", fleet([900, 990, 1200]))
    saved = 5000e-6 * (1000**2 - 900**2 - 100**2) - 451.50125
    assert by_unit(output, "expected_saving") == pytest.approx({"u0": saved})


@pytest.mark.parametrize("slots", [None, 2])
def test_so_does_a_part(slots):
    ages = [900.0, 990.0, 1200.0]
    fleet_state = renewal(3, 1000, ages, parts=slots and [[age] * slots for age in ages])
    output = run(POLICY + "service_life = 1000", fitted_group(fleet_state))
    saved = 5000 * (np.exp(-(0.1**3)) - np.exp(0.9**3 - 1)) - 451.50125
    assert by_unit(output, "expected_saving") == pytest.approx({"u0": saved * (slots or 1)}, rel=0.01)
    assert by_unit(output, "parts") == {"u0": slots or 1}


def test_records_that_end_early_are_named_in_the_policy():
    group = fleet([400])
    ended = replace(group, data=replace(group.data, observed_to=date(2023, 6, 1)))
    vars(ended)["fleet_state"] = group.fleet_state
    assert "records end on 2023-06-01" in run(POLICY, ended).tables["policies"]["reason"][0]


@pytest.mark.parametrize(
    "fleet_state",
    [
        repairable(1e-6, 2, [np.nan], per_day=np.nan),
        renewal(3, 1000, [np.nan], per_day=np.nan),
        renewal(3, 1000, [np.nan], parts=[[np.nan] * 2], per_day=np.nan),
    ],
)
def test_a_unit_of_unknown_age_keeps_its_job(fleet_state):
    tables = run(POLICY, fitted_group(fleet_state)).tables
    (job,) = tables["schedule"].rows(named=True)
    assert job["due_at"] == pytest.approx(tables["policies"]["interval"][0])
    assert (job["status"], job["failure_probability"]) == ("undated", None) and "take a reading" in job[
        "reason"
    ]


@pytest.mark.parametrize(
    ("fleet_state", "settings", "status"),
    [
        (repairable(1e-6, 2, [0]), "capacity = 1", "later"),
        (repairable(1e-6, 2, [9], per_day=0), "capacity = 1\nsetup_cost = 5", "later"),
        (repairable(1e-6, 2, [400], per_day=0), "capacity = 1", "overdue"),
        (repairable(1e-6, 2, [400]), "capacity = 0", "unplaced"),
        (repairable(1e-6, 2, [400]), "capacity = 0.5", "unplaced"),
        (repairable(1e-6, 2, [400]), 'capacity = 5\nhorizon_days = 2\nworking_days = ["fri"]', "unplaced"),
        (
            repairable(1e-6, 2, [400]),
            'horizon_days = 2\nworking_days = ["fri"]\nlist_later = false',
            "overdue",
        ),
    ],
)
def test_a_job_is_listed_however_little_there_is_to_book(fleet_state, settings, status):
    assert by_unit(run(f"{POLICY}[schedule]\n{settings}", fitted_group(fleet_state)), "status") == {
        "u0": status
    }


def test_a_target_needs_no_costs_and_publishes_no_money():
    text = '[policies.p]\nmodel = "m"\nreliability = 0.9\n[schedule]\ncapacity = 1\nhorizon_days = 7'
    tables = run(text, fitted_group(renewal(3, 1000, [500, 700]))).tables
    assert tables["schedule"].select("unit_id", "status").rows() == [("u1", "overdue"), ("u0", "unplaced")]
    assert (
        tables["schedule"].select("expected_saving", "planned_cost", "delay_cost_per_day").row(0)
        == (None,) * 3
    )
    assert tables["policies"]["cost_rate"][0] is None and "at 90%" in tables["policies"]["reason"][0]


def events_of(calendar):
    assert calendar.startswith(b"BEGIN:VCALENDAR\r\n") and calendar.endswith(b"END:VCALENDAR\r\n")
    lines = calendar.split(b"\r\n")
    assert all(len(line) <= 75 and not re.search("[\x00-\x1f]", line.decode()) for line in lines)
    text = calendar.replace(b"\r\n ", b"").decode()
    blocks = re.findall("^BEGIN:VEVENT\r\n(.*?)\r\nEND:VEVENT\r$", text, re.S | re.M)
    return [dict(line.split(":", 1) for line in block.split("\r\n")) for block in blocks]


def test_the_calendar_escapes_text_and_keeps_its_ids():
    depot = "Süd;Ost, \\ \r\nEND:VEVENT\x07" + "é" * 90
    text = POLICY + '[schedule]\ndepot = "depot"'
    (event,) = events_of(run(text, fleet([290], depots=[depot])).files["schedule.ics"])
    assert event["LOCATION"] == "Süd\\;Ost\\, \\\\ \\nEND:VEVENT " + "é" * 90
    assert (event["DTSTART;VALUE=DATE"], event["DTEND;VALUE=DATE"]) == ("20240111", "20240112")
    later = date(2024, 1, 3)
    moved, done = (
        events_of(
            run(POLICY, fitted_group(repairable(2e-6, 2, [age]), as_of=later), as_of=later).files[
                "schedule.ics"
            ]
        )[0]
        for age in (292, 1)
    )
    assert moved["UID"] == event["UID"] != done["UID"]


def test_the_calendar_is_bounded_and_says_what_it_leaves_out():
    events = events_of(run(POLICY, fleet(np.arange(MOST_EVENTS + 7.0))).files["schedule.ics"])
    assert len({event["UID"] for event in events}) == MOST_EVENTS + 1
    assert events[-1]["SUMMARY"].startswith("7 more jobs")
    assert events_of(run(POLICY, fleet([])).files["schedule.ics"]) == []


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[policies.p]\nmodel = "m"\nfailure_cost = 5', "policies.p: `planned_cost` is required"),
        (POLICY + "reliability = 90", "policies.p.reliability: must be less than 1"),
        ("[schedule]\ncapacity = { North = 1 }", "`depot` must name"),
        ('[schedule]\nworking_days = ["Monday", "tues"]', "Did you mean 'tue'"),
        ("[schedule]\nworking_days = []", "at least one day"),
        ("[schedule]\nfrozen_days = 100", "cannot exceed `horizon_days`"),
    ],
)
def test_config_mistakes_name_the_fix(text, message):
    with pytest.raises(ConfigError, match=message):
        planning_config(text)
