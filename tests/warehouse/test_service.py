"""Spells of service, units with no date, and `where` by range and pattern, each worked by hand."""

from datetime import date

import pytest
from group_data import group_data, groups
from reading import problems, read

from prefect_reliability.pipeline.ingest import ingest_sources
from prefect_reliability.schemas.config import parse_config
from prefect_reliability.schemas.errors import InputError
from prefect_reliability.warehouse import Warehouse

SPELLS = """unit_id,in_service_date,retired_date,Slot
a,2020-03-01,,two
a,2020-01-01,2020-01-11,one
b,2020-01-01,,one
"""
LOG = "unit_id,date\na,2020-01-05\na,2020-02-01\na,2020-03-06\nb,2020-03-06"


def config(model="", units="", log=""):
    return (
        f'[sources.units]\nkind = "units"\n{units}\n[sources.log]\nkind = "maintenance"\n{log}\n'
        f'[models.m]\nkind = "competing_risks"\n{model}'
    )


@pytest.mark.parametrize(
    ("as_of", "model", "window", "ages", "running"),
    [
        (date(2020, 3, 21), "", (0, 30), [4, 10, 15], ["a", "b"]),
        (date(2020, 2, 15), "", (0, 10), [4, 10], ["b"]),
        (date(2020, 1, 8), "", (0, 7), [4], ["a", "b"]),
        (
            date(2020, 3, 21),
            "observed_from = 2020-01-07\nobserved_to = 2020-02-20",
            (6, 10),
            [10],
            ["a", "b"],
        ),
    ],
)
def test_age_stands_still_between_spells(as_of, model, window, ages, running):
    data = group_data(config(model), as_of, units=SPELLS, log=LOG)
    assert data.windows.filter(unit_id="a").select("start:days", "end:days").rows() == [window]
    assert data.events.filter(unit_id="a")["age:days"].to_list() == ages
    assert data.running["unit_id"].to_list() == running


@pytest.mark.parametrize("slip", ["2020-03-02", "", "soon"])
def test_spells_that_overlap_or_cannot_be_read_are_quarantined_together(slip):
    assert list(problems(read(SPELLS.replace("2020-01-11", slip), "units", gated=True))) == [2, 3]


def test_spells_and_lines_are_corrected_whole_and_outlive_their_files(tmp_path):
    def run(extra=""):
        text = config(
            'group_by = ["Slot"]', f'path = "units*"\n{extra}', f'path = "log*"\nlines = true\n{extra}'
        )
        whole = parse_config(text, tmp_path / "a.toml")
        result = ingest_sources(whole)
        assert (result.refused, result.notices) == ({}, ())
        data = Warehouse(whole.warehouse_path).model_input(whole, "m", date(2020, 3, 21))[-1]
        return data.group, data.events.select("age:days", "cost").rows()

    (tmp_path / "units.csv").write_text(SPELLS)
    (tmp_path / "log.csv").write_text("event_id,unit_id,date,cost\n1,a,2020-03-06,1\n1,a,2020-03-06,2\n")
    assert run() == ("two", [(15, 3)])
    (tmp_path / "units.csv").write_text(SPELLS.replace("01-11", "01-21"))
    (tmp_path / "log.csv").write_text("event_id,unit_id,date,cost\n1,a,2020-03-06,1\n1,a,2020-03-06,5\n")
    assert run() == ("two", [(25, 6)])
    for name in ("units.csv", "log.csv"):
        (tmp_path / name).unlink()
    assert run('decimal = "."') == ("two", [(25, 6)])


@pytest.mark.parametrize(
    ("units", "model", "window", "warned"),
    [
        ("", "", (0, 76), "count from the first record, 2020-01-05"),
        ("", "observed_from = 2020-01-01", (0, 80), "count from `observed_from`"),
        ("derive.d = 'age * 365'\nentry_meters.days = 'd'", "observed_from = 2020-01-01", (730, 810), None),
        (
            "derive.d = 'age * 365'\nmeters.days = 'd'",
            "observed_from = 2020-01-01\nobserved_to = 2020-03-11",
            (660, 730),
            None,
        ),
        ("derive.d = 'age * 365'\nmeters.days = 'd'", "", (669, 745), "Set `observed_from`"),
    ],
)
def test_units_with_no_date(units, model, window, warned):
    listed = "unit_id,age,Make\na,2,x\nb,3,y\nc,1,y"
    x, y = groups(config(f'group_by = ["Make"]\n{model}', units), date(2020, 3, 21), units=listed, log=LOG)
    assert x.windows.select("start:days", "end:days").rows() == [window]
    assert (x.events.height, y.units.height) == (3, 2)
    assert warned in x.warnings[0] if warned else x.warnings == ()


UNITS = "unit_id,in_service_date,Load\na,2020-01-01,9\nb,2020-02-01,10.5\nc,2020-03-01,100\nd,2020-03-01,"
ORDERS = """unit_id,date,Text,cost
a,2021-01-01,LH  Hose (wet),50
b,2021-01-01,with ose,500
c,2021-01-01,<5,
d,2021-01-01,3,90"""


@pytest.mark.parametrize(
    ("where", "units", "failed"),
    [
        ('Load = "9..99"', "ab", "ab"),
        ('Load = ["< 10", "100.."]', "ac", "ac"),
        ('in_service_date = ">= 2020-02-01"', "bcd", "bcd"),
        ('unit_id = "?"', "abcd", "abcd"),
        ('Text = "*hose*"', "abcd", "a"),
        ('Text = "lh hose (*"', "abcd", "a"),
        ('Text = "<5"', "abcd", "c"),
        ('cost = "> 60"', "abcd", "bd"),
    ],
)
def test_where_by_range_and_pattern(where, units, failed):
    data = group_data(config(f"where.{where}"), units=UNITS, log=ORDERS)
    assert ("".join(data.units["unit_id"]), "".join(data.events["unit_id"]), data.warnings) == (
        units,
        failed,
        (),
    )


def test_a_range_owns_what_it_cannot_compare_and_one_that_selects_nothing_is_an_error():
    assert (
        "leaves out the rows whose Text is"
        in group_data(config('where.Text = "1..4"'), units=UNITS, log=ORDERS).warnings[0]
    )
    with pytest.raises(InputError, match="no row has Load"):
        group_data(config('where.Load = "> 100"'), units=UNITS, log=ORDERS)
