from datetime import date

import pytest
from reading import problems, read

from prefect_reliability.schemas.config.sources import SourceConfig
from prefect_reliability.schemas.errors import ConfigError
from prefect_reliability.schemas.suites import gate, validate

CLAIMS = "unit_id,date,Paid,Plant,Load\na,2024-01-01,10,N,1\nb,2024-02-01,9000,S,x\nc,2024-03-01,20,W,30\n"


def test_each_built_in_rule_gives_its_reason():
    lines = {
        "1,a,2024-01-01,2024-01-02,failure,1,-5,10": None,
        "2,,2024-01-01,,,,,": "VIN is blank",
        "3,a,,,,,,": "date is blank",
        "4,a,2024-01-01,,mended,,,": "action 'mended' is not a known action",
        "5,a,1024-01-01,,,,,": "not between the years",
        "6,a,2024-01-02,2024-01-01,,,,": "reported_date '2024-01-01' is before date",
        "7,a,2024-01-01,,,1.5,,": "quantity '1.5' is not a whole number",
        "8,a,2024-01-01,,,,,-1": "Odo '-1' is negative",
        "9,,junk,,ignore,,,-1": None,
        ",a,2024-01-01,,,,,": None,
    }
    content = "\n".join(["event_id,VIN,date,reported_date,action,quantity,cost,Odo", *lines])
    found = problems(read(content, gated=True, columns={"unit_id": "VIN"}, meters={"miles": "Odo"}))
    expected = {row: reason for row, reason in enumerate(lines.values(), 2) if reason}
    assert found.keys() == expected.keys()
    assert all(expected[row] in found[row] for row in found)


def test_exact_repeats_pass_and_conflicting_ones_are_all_held():
    content = "event_id,unit_id,date,action\n1,a,2024-01-01,\n1,a,1 Jan 2024,failure\n"
    content += "2,a,2024-01-01,\n2,a,2024-01-01,ignore\n"
    found = problems(read(content, gated=True))
    assert list(found) == [4, 5]
    assert "event_id '2' is on rows that differ (4, 5)" in found[4]


def test_units_and_undated_rows():
    content = "unit_id,in_service_date,retired_date,a,b\nx,,,1,2\ny,2024-02-01,2024-01-01,,\nz,,,5,4\nw,,,,1\nw,,,,2\n"
    found = problems(read(content, "units", gated=True, entry_meters={"km": "a"}, meters={"km": "b"}))
    assert list(found) == [3, 4, 5, 6]
    assert list(problems(read("unit_id,km\na,\nb,\n", gated=True, meters={"km": "km"}))) == [2, 3]


def test_batches_miss_no_value_and_the_results_count_rows(monkeypatch):
    monkeypatch.setattr(validate, "BATCH_VALUES", 7)
    readings = [*range(-10, 20), -3]
    source = SourceConfig(kind="warranty", meters={"km": "km"})
    delivery, results = gate(read("km\n" + "\n".join(map(str, readings)), meters=source.meters), source)
    assert list(problems(delivery)) == [row for row, km in enumerate(readings, 2) if km < 0]
    assert results.filter(success=False).select("file", "column", "checked", "unexpected").rows() == [
        ("claims.csv", "km", 31, 11)
    ]


@pytest.mark.parametrize(
    ("own", "rows"),
    [
        ({"type": "expect_column_values_to_be_between", "column": "Paid", "max_value": 5000}, [3]),
        ({"type": "ExpectColumnValuesToBeBetween", "column": "cost", "max_value": 5000, "mostly": 0.5}, []),
        (
            {
                "type": "expect_column_values_to_be_between",
                "column": "cost",
                "max_value": 1,
                "severity": "warning",
            },
            [],
        ),
        (
            {"type": "expect_column_values_to_be_between", "column": "date", "min_value": date(2024, 2, 1)},
            [2],
        ),
        ({"type": "expect_column_values_to_be_between", "column": "Load", "max_value": 5}, [3, 4]),
        ({"type": "expect_column_values_to_be_in_set", "column": "plant", "value_set": ["N", "S"]}, [4]),
        ({"type": "expect_column_values_to_match_regex", "column": "unit_id", "regex": "[ab]"}, [4]),
        (
            {
                "type": "expect_column_pair_values_A_to_be_greater_than_B",
                "column_A": "cost",
                "column_B": "quantity",
            },
            [],
        ),
        ({"type": "expect_column_mean_to_be_between", "column": "cost", "max_value": 100}, [2, 3, 4]),
        ({"type": "expect_table_row_count_to_be_between", "min_value": 3}, []),
        ({"type": "expect_table_row_count_to_be_between", "min_value": 4}, [2, 3, 4]),
    ],
)
def test_own_expectations(own, rows):
    found = problems(read(CLAIMS, gated=True, columns={"cost": "Paid"}, expectations=[own]))
    assert list(found) == rows
    assert all("your expectation" in reason for reason in found.values())


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ({"type": "expect_column_values_to_be_betwen"}, "Did you mean 'expect_column_values_to_be_between'"),
        ({"type": "expect_column_values_to_be_between", "column": "Paid", "maximum": 1}, "maximum"),
        (
            {"type": "expect_column_values_to_match_regex", "column": "Plant", "regex": "("},
            "cannot be evaluated",
        ),
    ],
)
def test_a_wrong_expectation_is_a_config_error(own, message):
    with pytest.raises(ConfigError, match=message):
        read(CLAIMS, gated=True, expectations=[own])
