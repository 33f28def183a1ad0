"""Dates, numbers and ids: what is read, what is quarantined, and what is asked."""

from datetime import date

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reading import problems, read

from prefect_reliability.schemas.config.sources import SourceConfig
from prefect_reliability.schemas.errors import InputError
from prefect_reliability.sources import read_frame


def dates(*cells, **settings):
    return (
        read("unit_id|date\n" + "".join(f"a|{cell}\n" for cell in cells), **settings).rows["date"].to_list()
    )


def costs(*cells, sep=";", **settings):
    lines = "".join(f'a{sep}2024-01-01{sep}"{cell}"\n' for cell in cells)
    return read(f"unit_id{sep}date{sep}cost\n{lines}", **settings).rows["cost"].to_list()


def test_an_ambiguous_date_asks_for_date_format():
    with pytest.raises(
        InputError, match=r"claims.csv, row 2, column 'date'.*3 April 2024 or 4 March 2024.*date_format"
    ):
        dates("03/04/2024")
    assert dates("03/04/2024", date_format="%d/%m/%Y") == [date(2024, 4, 3)]
    assert dates("03/04/24", "2024-01-02", date_format="%m/%d/%Y") == [date(2024, 3, 4), date(2024, 1, 2)]


def test_one_late_row_settles_the_whole_column():
    assert dates(*["03/04/2024"] * 3000, "13/04/2024")[0] == date(2024, 4, 3)
    assert dates(*["03/04/2024"] * 3000, "04/13/2024")[0] == date(2024, 3, 4)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["13/04/2024", "04/14/2024"], "day first and"),
        (["24/01/15", "24/02/03", "24/03/21"], "year first"),
        (
            [*(f"2024-0{n}-03" for n in range(1, 5)), *(f"2{n}/03/2024" for n in range(4))],
            "swapped day and month",
        ),
    ],
)
def test_a_column_that_cannot_be_trusted_is_refused(cells, message):
    with pytest.raises(InputError, match=message):
        dates(*cells)


def test_other_ways_to_write_a_date():
    cells = [
        "31 janv. 2024",
        "31. Januar 2024",
        "31JAN2024:10:00:00",
        "Jan 31st, 2024",
        "2024年1月31日",
        "45322",
    ]
    assert set(dates(*cells, "20240131093000", "2024/1/31 9:05", "Wed Jan 31 09:00:00 UTC 2024")) == {
        date(2024, 1, 31)
    }
    assert dates("31/01/68") == [date(1968, 1, 31)]
    assert dates("1979", date_format="%Y") == [date(1979, 1, 1)]


def test_an_unparsable_date_names_row_column_and_remedy():
    found = problems(read("unit_id,date\na,2024-01-31\na,2024-02-30\na,soon\na,2024\n"))
    assert list(found) == [3, 4, 5]
    assert found[3] == "date '2024-02-30' is not a date. Correct it, or set `date_format`."


def test_the_end_of_time_means_not_retired():
    rows = read("unit_id,retired_date\na,9999-12-31\nb,00000000\nc,n/a\n", "units").rows
    assert rows.select("retired_date", "problem").rows() == [(None, None)] * 3


@given(
    st.lists(st.dates(date(1950, 1, 1), date(2025, 12, 31)), min_size=1, max_size=6),
    st.booleans(),
    st.booleans(),
)
def test_dates_are_read_rightly_or_asked_about(days, day_first, short):
    form = ("%d/%m/" if day_first else "%m/%d/") + ("%y" if short else "%Y")
    try:
        assert dates(*(day.strftime(form) for day in days)) == days
    except InputError as error:
        assert "date_format" in str(error)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1.234,5", "1.234", "7"], [1234.5, 1234, 7]),
        (["1,234.5", "1,234"], [1234.5, 1234]),
        (["１２．５"], [12.5]),
        (["0,125", "1,250"], [0.125, 1.25]),
        (["($12.50)", "12.50-", "−$3", "$-4", "USD 5"], [-12.5, -12.5, -3, -4, 5]),
        (["1'234.50", "1 234.5", "1,23,456.5", "1e3"], [1234.5, 1234.5, 123456.5, 1000]),
        (["inf", "1 2", "12abc", "1.2.3", "5%", "1e999"], [None] * 6),
    ],
)
def test_numbers(cells, expected):
    assert costs(*cells) == expected


@pytest.mark.parametrize(
    ("cells", "sep"),
    [(["1.234"], ";"), (["1,234"], ";"), (["12.340", "987"], "\t"), (["1.5", "2,5", "1,234"], ",")],
)
def test_an_ambiguous_number_asks_for_decimal(cells, sep):
    with pytest.raises(InputError, match=r"column 'cost'.*could be.*`decimal`"):
        costs(*cells, sep=sep)


def test_decimal_settles_it():
    assert costs("1.234", decimal=",") == [1234]
    assert costs("1.234", decimal=".") == [1.234]


def test_mixed_currencies_are_refused():
    with pytest.raises(InputError, match="different units or currencies"):
        costs("$5", "€6")


@given(
    st.lists(st.integers(-(10**9), 10**9), min_size=1, max_size=6),
    st.integers(0, 4),
    st.booleans(),
    st.booleans(),
)
def test_numbers_are_read_rightly_or_asked_about(wholes, places, grouped, comma):
    values = [whole / 10**places for whole in wholes]
    cells = [
        f"{value:{',' * grouped}.{places}f}".translate({44: 46, 46: 44} if comma else {}) for value in values
    ]
    try:
        assert costs(*cells) == values
    except InputError as error:
        assert "`decimal`" in str(error)


def test_ids_stay_text_and_a_rounded_one_is_quarantined():
    delivery = read("unit_id\n00123\n12E3\n1.10\n1.23457E+16\n", "units")
    assert delivery.rows["unit_id"].to_list()[:3] == ["00123", "12E3", "1.10"]
    assert list(problems(delivery)) == [5]


def test_a_pandas_frame_with_mixed_and_float_columns():
    frame = pd.DataFrame(
        {"unit_id": [123.0, None], "date": [date(2024, 1, 2), "2024-01-03"], "cost": [1.234, None]}
    )
    rows = read_frame(frame, SourceConfig(kind="warranty", decimal=",")).rows
    assert rows.select("unit_id", "date", "cost").rows() == [
        ("123", date(2024, 1, 2), 1.234),
        (None, date(2024, 1, 3), None),
    ]


def test_other_columns_keep_their_words_and_lose_their_decimal_commas():
    rows = read("unit_id;Region;Load\na;NA;1,5\nb;NULL;2\n", "units").rows
    assert rows.select("attr:Region", "attr:Load").rows() == [("NA", "1.5"), (None, "2")]


def test_gaps_add_up_by_unit_and_a_lost_gap_stops_its_unit():
    settings = {"meters": {"hours": "gap"}, "gaps": ["hours"]}
    assert read("unit_id,gap\na,0.1\nb,5\na,0.2\n", **settings).rows["meter:hours"].to_list() == [0.1, 5, 0.3]
    found = problems(read("unit_id,gap\na,1\na,x\nb,5\na,2\n", **settings))
    assert list(found) == [3, 5]
    assert "row 3" in found[5]


def test_a_count_of_zero_and_the_wildcard_action():
    rows = read("unit_id,km,action,quantity\na,1,failure,0\na,2,End,0\n", meters={"km": "km"}).rows
    assert rows.select("action", "quantity").rows() == [("ignore", 1), ("end", 1)]
    settings = {"columns": {"action": "why", "mode": "why"}, "actions": {"failure": ["*"], "end": [""]}}
    rows = read("km,why\n1,Leak\n2,\n3,NA\n", meters={"km": "km"}, **settings).rows
    assert rows.select("action", "mode").rows() == [("failure", "Leak"), ("end", None), ("end", None)]


def test_a_blank_action_is_a_failure_unless_the_column_marks_survivors():
    content, meters = "km,action\n1,1\n2,\n", {"km": "km"}
    assert (
        read(content, meters=meters, actions={"failure": ["1"]}).rows["action"].to_list() == ["failure"] * 2
    )
    assert list(problems(read(content, meters=meters, actions={"failure": ["1"], "end": ["0"]}))) == [3]
    assert list(problems(read("km,action\n1,\n", meters=meters, actions={"ignore": ["void"]}))) == [2]


def test_a_typo_or_a_loose_format_never_turns_a_column_year_first():
    assert dates("13/01/24", "25/02/24", "31/02/24") == [date(2024, 1, 13), date(2024, 2, 25), None]
    with pytest.raises(InputError, match="date_format"):
        dates("03/04/24", date_format="%Y-%m-%d")
    assert dates("24/01/15", date_format="%y/%m/%d") == [date(2024, 1, 15)]
