"""Fields from several columns or from an expression, values that mean "not read", and lines of one event."""

import os
import subprocess
import sys
from datetime import date, timedelta
from pathlib import Path

import duckdb
import numpy as np
import pytest
from reading import problems, read

from prefect_reliability.schemas.config import parse_config
from prefect_reliability.schemas.config.expressions import sealed_database
from prefect_reliability.schemas.errors import ConfigError, InputError


def derived(expression, header, *cells, **settings):
    content = f"unit_id;date;{header}\n" + "".join(f"u;2024-01-31;{row}\n" for row in cells)
    return read(content, derive={"x": expression}, **settings)


def test_an_id_needs_all_its_parts_and_they_stay_for_grouping():
    delivery = read(
        "Site,No,date\nA,1.0,2024-01-01\n,2,2024-01-01\n", columns={"unit_id": ["Site", "No"]}, gated=True
    )
    assert delivery.rows.select("unit_id", "attr:Site").rows() == [("A/1", "A"), (None, None)]
    assert problems(delivery) == {3: "Site + No is blank. Every row names its unit: fill it in."}


def test_costs_add_and_an_unreadable_part_is_not_zero():
    cells = ["0,1;0,2", "1.000,5;", ";", "5;x"]
    content = "unit_id;date;L;M\n" + "".join(f"u;2024-01-01;{row}\n" for row in cells)
    delivery = read(content, columns={"cost": ["L", "M"]})
    assert delivery.rows["cost"].to_list()[:3] == [0.3, 1000.5, None]
    assert list(problems(delivery)) == [5]


@pytest.mark.parametrize("parts", ["2024,3,4", "24,03,04", "2024.0,Mar,4", "2024,3,4,7,5", "20240304,07:05"])
def test_a_date_in_parts(parts):
    names = list("abcde"[: parts.count(",") + 1])
    rows = read(f"unit_id,{','.join(names)}\nu,{parts}\n", columns={"date": names}).rows
    assert rows.select("date", "problem").rows() == [(date(2024, 3, 4), None)]


def test_digits_of_another_script_cost_only_their_own_rows():
    cells = ["2024-01-31 08:30,2024-02-01 08:30", "2024-01-31 08:٣0,2024-02-01", "45٣00,45322.٣"]
    delivery = read("unit_id,date,restored_date\n" + "".join(f"u,{row}\n" for row in cells))
    assert (delivery.rows["downtime_hours"][0], 4 in problems(delivery)) == (24, True)
    parts = read("unit_id,Y,M,D\nu,24,1,31\nu,2٣,1,31\n", columns={"date": list("YMD")})
    assert list(problems(parts)) == [3]


def test_parts_that_make_no_date_are_quarantined():
    delivery = read("unit_id,Y,M,D\nu,2023,2,29\nu,2023,,5\nu,5,2,2023\n", columns={"date": list("YMD")})
    assert list(problems(delivery)) == [2, 3, 4]


@pytest.mark.parametrize(
    ("expression", "header", "cells", "expected"),
    [
        ("a * 1.5 + coalesce(b, 0)", "a;b", ["2,5;", "1.000,0;1"], ["3.75", "1501"]),
        ("a > b", "a;b", ["900;1000", "1000;900"], ["false", "true"]),
        ("a || '-' || b", "a;b", ["007;1.50"], ["007-1.50"]),
        ("CASE WHEN a = 7 THEN 'n' WHEN a = '08' THEN 't' END", "a", ["07", "08", "8"], ["n", "t", None]),
        ("date - a", "a", ["30/01/2024", ""], ["1", None]),
        ("date - a", "a", ["30"], ["2024-01-01"]),
        ("a >= '2024-01-20'", "a", ["19/01/2024", "01/02/2024"], ["false", "true"]),
        ("date_diff('minute', a, b)", "a;b", ["2024-01-01 23:30;2024-01-02 1:00 PM"], ["810"]),
        ("hour(a)", "a", ["31.01.2024 08.30", "20240131T173000", "45322,5"], ["8", "17", "12"]),
        ('make_date("the year", 1, 15)', "The_Year", ["2021"], ["2021-01-15"]),
        ("regexp_extract(a, 'P-(\\d+)', 1)", "a", ["pump P-12", "none"], ["12", None]),
        ("CASE WHEN b = 'km' THEN a / 2 END", "a;b", ["3;km", "soon;text"], ["1.5", None]),
        ("TRY_CAST(a AS DOUBLE)", "a", ["1,5", "soon"], ["1.5", None]),
        ("upper(trim(split_part(a, '/', 2))) -- the side", "a", ["x/ left"], ["LEFT"]),
        ("if(a IN (1, 2), 'low', nullif(b, 'x'))", "a;b", ["2;y", "3;x"], ["low", None]),
    ],
)
def test_an_expression_reads_cells_as_what_it_takes_them_for(expression, header, cells, expected):
    rows = derived(expression, header, *cells).rows
    assert rows.select("attr:x", "problem").rows() == [(value, None) for value in expected]


def test_an_expression_fails_only_its_own_rows():
    assert problems(derived("a * 2", "a", "1", "soon", "#REF!")) == {
        3: "`derive.x` fails on a 'soon'. Correct the row or the expression.",
        4: "`derive.x` fails on a '#REF!'. Correct the row or the expression.",
    }
    with pytest.raises(InputError, match=r"no column 'hose'.*derive\.x"):
        derived('"hose"', "a", "1")


def test_a_derived_column_serves_as_a_meter():
    assert derived("a / 8", "a", "9", meters={"miles": "x"}).rows["meter:miles"].to_list() == [1.125]


@pytest.mark.parametrize(
    "expression",
    [
        "(SELECT content FROM read_text('own.txt'))",
        "content FROM read_text('own.txt')",
        "read_text('own.txt')",
        "a IN (SELECT unit_id FROM records)",
        "records.cost",
        "1; SELECT 2",
        "1 UNION SELECT 2",
        "a, b",
        "getenv('OWN')",
        "current_setting('threads')",
        "random()",
        "current_date",
        "lag(a) OVER ()",
        "sum(a)",
        "COLUMNS(*)",
        "?",
        "CASE WHEN",
        "",
        "lower(a, b, c)",
        "string_split(a, ',')",
        "a.lower()",
        "lower(a ORDER BY (SELECT 1))",
        pytest.param("a" + " || a" * 900, id="nested too deeply"),
    ],
)
def test_an_expression_that_is_wrong_or_leaves_its_row_is_a_config_error(expression):
    with pytest.raises(ConfigError, match=r"sources\.s\.derive\.mode: "):
        parse_config(f'[sources.s]\nkind = "warranty"\nderive.mode = """{expression}"""', Path("a.toml"))


def test_expressions_run_where_no_file_can_be_opened(tmp_path):
    (tmp_path / "own.txt").write_text("mine")
    with sealed_database() as db, pytest.raises(duckdb.PermissionException):
        db.execute("FROM read_text(?)", [str(tmp_path / "own.txt")])


def test_an_expression_does_not_see_the_time_zone_of_the_machine():
    program = (
        "from prefect_reliability.schemas.config.expressions import sealed_database;"
        "print(*sealed_database().sql(\"SELECT day(strptime('2024-01-31 23:30+00', '%Y-%m-%d %H:%M%z'))\").fetchall()[0])"
    )
    in_tokyo = os.environ | {"TZ": "Asia/Tokyo"}
    assert subprocess.check_output([sys.executable, "-c", program], env=in_tokyo, text=True).strip() == "31"


def test_missing_blanks_a_value_however_it_is_spelt():
    content = (
        "unit_id,date,Odo,mode,Told\n"
        'u,2024-01-01,"999,999",Not Known,01/01/1900\nu,2024-01-01,0.0,leak,13/01/2024\n'
        "u,2024-01-01,n/r,,\nu,2024-01-01,5,,\n"
    )
    missing = {"miles": [0, 999999, "N/R"], "mode": "not known", "reported_date": [date(1900, 1, 1)]}
    delivery = read(
        content, meters={"miles": "Odo"}, columns={"reported_date": "Told"}, missing=missing, gated=True
    )
    assert delivery.rows.select("meter:miles", "mode", "reported_date", "problem").rows() == [
        (None, None, None, None),
        (None, "leak", date(2024, 1, 13), None),
        (None, None, None, None),
        (5, None, None, None),
    ]
    with pytest.raises(InputError, match=r"missing\.mils"):
        read(content, missing={"mils": [0]})


LINES = """event_id,unit_id,date,action,mode,cost,quantity
1,a,2024-01-02,,,10,4
2,b,2024-01-01,ignore,,7,
1,a,2024-01-01,,leak,5.5,0.5
1,a,2024-01-01,ignore,,100,
2,b,2024-01-01,ignore,,7,
3,a,2024-01-01,,,x,
3,a,2024-01-01,,,1,
4,a,2024-01-01,,,1,
4,b,2024-01-01,,,1,
"""


def test_lines_make_one_event_or_are_quarantined_together():
    delivery = read(LINES, lines=True, gated=True)
    assert delivery.rows.height == 9
    assert list(problems(delivery)) == [7, 8, 9, 10]
    events = delivery.rows.head(5).drop_nulls("event_id").sort("event_id")
    assert events.select("event_id", "action", "date", "mode", "cost", "quantity").rows() == [
        ("1", "failure", date(2024, 1, 1), "leak", 15.5, 1),
        ("2", "ignore", date(2024, 1, 1), None, 14, 1),
    ]


@pytest.mark.parametrize("days", [10, 100, 1000])
def test_lines_are_noticed_but_not_failures_that_share_a_day_by_chance(days):
    rng = np.random.default_rng(days)
    repairs = [
        f"u{rng.integers(20)},{date(2020, 1, 1) + timedelta(int(rng.integers(days)))}" for _ in range(400)
    ]

    def warnings(rows, **settings):
        return read(
            "unit_id,date,cost\n" + "".join(f"{row},{n}\n" for n, row in enumerate(rows)), **settings
        ).warnings

    assert warnings(repairs) == ()
    if days == 1000:
        assert 'columns.event_id = ["unit_id", "date"]' in warnings(repairs * 2)[0]
        assert warnings(repairs * 2, lines=False) == ()


@pytest.mark.parametrize(
    ("expectation", "failing"),
    [
        ({"type": "expect_column_values_to_be_between", "column": "a", "max_value": 950}, [3, 4]),
        ({"type": "expect_column_values_to_be_in_set", "column": "a", "value_set": [900, "soon"]}, [3]),
        ({"type": "expect_column_values_to_not_be_in_set", "column": "a", "value_set": [1000.5]}, [3]),
        (
            {"type": "expect_column_pair_values_a_to_be_greater_than_b", "column_A": "a", "column_B": "cost"},
            [2, 4],
        ),
        (
            {"type": "expect_column_pair_values_a_to_be_greater_than_b", "column_A": "b", "column_B": "date"},
            [3],
        ),
        ({"type": "expect_column_values_to_be_between", "column": "b", "min_value": date(2024, 1, 15)}, [3]),
        ({"type": "expect_column_values_to_be_between", "column": "a", "min_value": 0, "mostly": 0.6}, []),
        ({"type": "expect_column_value_lengths_to_be_between", "column": "a", "max_value": 4}, [3]),
    ],
)
def test_expectations_compare_values_as_the_file_writes_them(expectation, failing):
    cells = ["$900;01/02/2024", "$1.000,50;13/01/2024", "soon;01/02/2024"]
    content = "unit_id;date;cost;a;b\n" + "".join(f"u;2024-01-20;950;{row}\n" for row in cells)
    assert list(problems(read(content, expectations=[expectation], gated=True))) == failing
