"""Ordinary exports and bad records, each from its made-up files in tests/cases to its right result."""

import csv
import shutil
from datetime import date
from pathlib import Path

import polars as pl
import pytest

from prefect_reliability.pipeline.ingest import ingest_sources, intake_tables
from prefect_reliability.pipeline.stages import run_pipeline
from prefect_reliability.schemas.config import load_config
from prefect_reliability.sources import read_file
from prefect_reliability.warehouse import Warehouse

CASES = Path(__file__).parents[1] / "cases"
AS_OF = date(2026, 12, 24)


@pytest.fixture
def case(tmp_path):
    def configured(name, old="", new=""):
        if not (tmp_path / "reliability.toml").exists():
            shutil.copytree(CASES / name, tmp_path, dirs_exist_ok=True)
        text = (CASES / name / "reliability.toml").read_text()
        assert old in text
        (tmp_path / "reliability.toml").write_text(text.replace(old, new) if old else text + new)
        return load_config(tmp_path / "reliability.toml")

    return configured


def model_input(config):
    assert ingest_sources(config).refused == {}
    [data] = Warehouse(config.warehouse_path).model_input(config, next(iter(config.models)), AS_OF)
    return data


def quarantined(config):
    assert ingest_sources(config).refused == {}
    return dict(intake_tables(config)["quarantine"].select("row", "reason").rows())


def lines(config, name):
    with (config.folder / name).open() as file:
        return list(csv.DictReader(file))


def test_an_id_in_two_columns(case):
    data = model_input(case("exports/composite-unit-id"))
    assert data.units.height == 30
    assert "A/1" in data.units["unit_id"]


def test_a_zip_and_an_xz(case):
    config = case("exports/compressed")
    assert ingest_sources(config).refused == {}
    assert intake_tables(config)["loads"].filter(pl.col("source") != "units")["loaded"].to_list() == [54, 54]


def test_a_cost_in_two_columns(case):
    config = case("exports/cost-in-two-columns", '= "Labour cost"', '= ["Labour cost", "Material cost"]')
    year = run_pipeline(config, AS_OF).tables["forecast"]
    assert year["cost"].sum() == pytest.approx(500 * year["events"].sum(), rel=0.01)
    assert year["cost"].sum() == pytest.approx(16_700, rel=0.02)


def test_a_date_in_three_columns(case):
    config = case("exports/date-in-parts", 'meters.days = "Day"', 'columns.date = ["Year", "Month", "Day"]')
    dates = [
        date(int(row["Year"]), int(row["Month"]), int(row["Day"])) for row in lines(config, "faults.csv")
    ]
    assert sorted(model_input(config).events["date"]) == sorted(dates)
    shape = run_pipeline(config, AS_OF).tables["parameters"].filter(parameter="shape")
    assert shape["lower"].item() < 1 < shape["upper"].item()


def test_no_header(case):
    events = model_input(case("exports/no-header", new='[models.m]\nkind = "competing_risks"')).events
    assert (events.height, events.row(0, named=True)["date"]) == (54, date(2025, 2, 10))


def test_spells_of_service_add_up_to_an_age(case):
    config = case("exports/repeat-installs")
    rows, ages = lines(config, "stints.csv"), {}
    for row in rows:
        days = date.fromisoformat(row["remove"]) - date.fromisoformat(row["insert"])
        ages[row["SN"]] = ages.get(row["SN"], 0) + days.days
    windows = model_input(config).windows
    assert dict(windows.group_by("unit_id").agg(pl.sum("end:days")).rows()) == ages
    assert windows["failed"].sum() == sum(row["event"] == "DBE" for row in rows)


def test_a_sheet_for_each_month(case):
    result = ingest_sources(case("exports/sheet-per-month"))
    assert "no source reads 'Feb 2026', 'Mar 2026'" in result.notices[0]
    assert model_input(case("exports/sheet-per-month", '"Jan 2026"', '"*"')).events.height == 45


def test_the_log_of_one_asset(case):
    name = "exports/single-asset-log"
    assert "derive.unit_id" in ingest_sources(case(name)).refused["pump"]
    config = case(name, "actions =", "derive.unit_id = \"'pump'\"\nactions =")
    data = model_input(config)
    # With no list of units, the first record is day zero.
    assert (data.units["unit_id"].to_list(), data.events.height) == (
        ["pump"],
        len(lines(config, "pump.csv")) - 1,
    )


def test_where_by_pattern(case):
    assert model_input(case("exports/where-pattern")).events.height == 62


def test_a_mode_from_free_text(case):
    derive = """derive.mode = '''CASE WHEN "Short text" ILIKE '%hose%' THEN 'hose' END'''"""
    config = case("exports/where-pattern", 'path = "orders.csv"', f'path = "orders.csv"\n{derive}')
    assert model_input(config).events["mode"].to_list() == ["hose"] * 62


def test_claim_lines(case):
    name = "records/claim-lines"
    assert "set `lines = true`" in ingest_sources(case(name)).refused["claims"]
    [warning] = [
        text for text in model_input(case(name, 'event_id = "Claim No", ')).warnings if "lines" in text
    ]
    assert "65 of 110 failures" in warning
    assert 'columns.event_id = "Claim No"' in warning
    data = model_input(case(name, "columns =", "lines = true\ncolumns ="))
    assert (data.events.height, data.events["cost"].sum(), data.warnings) == (45, 25_150, ())


def test_error_cells_are_quarantined(case):
    reasons = quarantined(case("records/error-cells"))
    assert len(reasons) == 4
    assert all("spreadsheet error" in reason for reason in reasons.values())


def test_expectations_compare_numbers(case):
    assert set(quarantined(case("records/expectations-compare-text"))) == {3, 4}


def test_formulas_without_results_are_refused_by_name(case):
    reason = ingest_sources(case("records/formulas-without-results")).refused["claims"]
    assert "row 2: column 'quantity' has 3 formulas with no result" in reason


@pytest.mark.parametrize("quantity", ["1e12", "48211"])
def test_an_absurd_quantity_is_quarantined(case, quantity):
    config = case("records/huge-quantity")
    orders = config.folder / "orders.csv"
    orders.write_text(orders.read_text().replace("1e12", quantity))
    assert list(quarantined(config)) == [2]
    assert model_input(config).events["quantity"].sum() == 231


def test_merged_cells_count_on_each_row(case):
    config = case("records/merged-cells")
    rows = read_file(config.folder / "log.xlsx", config.sources["log"]).rows
    assert rows.select("action", "component").rows() == [("preventive", "brakes")] * 3


def test_a_second_sheet_is_not_dropped(case):
    name = "records/second-sheet-dropped"
    assert "Set `sheet` to one of '2023', '2024'" in ingest_sources(case(name)).refused["claims"]
    assert ingest_sources(case(name, new='sheet = "*"')).loaded == 320


def life(config, as_of):
    tables = run_pipeline(config, as_of).tables
    shape = tables["parameters"].filter(parameter="shape")["estimate"].item()
    b10 = tables["metrics"].filter(metric="b10")["estimate"].item()
    return shape, b10, tables["fits"]["reason"][0] or "", tables["forecast"]["events"].sum()


def test_blanks_past_the_cover_are_not_zeros(case):
    shape, b10, reason, _ = life(case("records/triangle-blank-after-cover"), "2024-01-31")
    assert (shape, b10) == pytest.approx((1.5, 679), rel=0.02)
    assert "`limit = { days = 365 }`" in reason


def test_running_totals(case):
    name = "records/triangle-running-totals"
    assert "Set `cumulative`" in life(case(name), "2023-01-31")[2]
    shape, b10, reason, year = life(case(name, "layout =", "cumulative = true\nlayout ="), "2023-01-31")
    assert (shape, b10) == pytest.approx((1.49, 688), rel=0.005)
    assert year == pytest.approx(3476, rel=0.02)
    assert "triangle" not in reason
