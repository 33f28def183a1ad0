"""What `check` shows, against figures worked by hand."""

import pytest

from prefect_reliability.cli.check import check

SOURCES = """
[sources.units]
kind = "units"
path = "units.csv"

[sources.log]
kind = "maintenance"
path = "log.csv"
"""
MODEL = '[models.m]\nkind = "competing_risks"\n'


@pytest.fixture
def checked(tmp_path, capsys):
    units = [f"{name},2020-01-01,{plant}" for name, plant in zip("abcd", ["Leeds", "Derby"] * 2, strict=True)]
    (tmp_path / "units.csv").write_text("\n".join(["unit_id,in_service_date,Plant", *units]))
    (tmp_path / "log.csv").write_text(
        "unit_id,date,Fitter\na,2020-06-01,Al\na,2022-02-01,Al\nb,2023-11-30,Al\n"
    )

    def checked(text):
        (tmp_path / "reliability.toml").write_text(text)
        status = check(config=tmp_path / "reliability.toml", as_of="2024-01-01")
        return status, " ".join(capsys.readouterr().out.split())

    return checked


def test_the_figures_of_a_sound_project(checked):
    status, printed = checked(SOURCES + MODEL + 'where = { Plant = ["Leeds", "Derby"] }')
    # Three failures, on two of four units, in 4 × 4 years.
    assert "all 4 3 50% 0.188 2020-06-01 to 2023-11-30" in printed
    assert "Dates: 2020-06-01 to 2023-11-30 Unused columns: Fitter: Al" in printed
    assert "Plant:" not in printed
    assert (status, "All is ready" in printed) == (0, True)


def test_a_column_that_an_expression_reads_without_quotes_is_in_use(checked):
    status, printed = checked(SOURCES + 'derive.mode = "lower(fitter)"\n' + MODEL)
    assert (status, "Fitter:" in printed, "Plant:" in printed) == (0, False, True)


@pytest.mark.parametrize(
    ("rest", "status", "said"),
    [
        ("", 0, "there is no model to fit"),
        (MODEL + "observed_to = 2021-01-01", 0, "'log' has 2 rows after `observed_to`"),
        (MODEL + "observed_from = 2023-12-15", 0, "It has no failures"),
        (MODEL + "# EDIT: (required) Is this all?", 2, "line 11, models.m: Is this all?"),
    ],
)
def test_it_is_not_called_ready(rest, status, said, checked):
    found, printed = checked(SOURCES + rest)
    assert (found, said in printed, "ready" in printed) == (status, True, False), printed
