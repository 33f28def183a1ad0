"""The Excel workbook, read back by another library."""

import io
from datetime import date
from zipfile import ZipFile

import polars as pl
import pytest

from prefect_reliability.outputs import workbook as module
from prefect_reliability.outputs.workbook import workbook

TODAY = date(2025, 6, 30)


def sheets(content, **options):
    return pl.read_excel(io.BytesIO(content), sheet_id=0, **options)


def test_the_sheets_are_the_published_tables(demo_fleet):
    read = sheets((demo_fleet.folder / "report.xlsx").read_bytes(), infer_schema_length=None)
    assert list(read) == ["About", *(name for name in module.SHEETS if demo_fleet.tables[name].height)]
    columns = ["unit_id", "due_date", "status"]
    assert read["schedule"].select(columns).rows() == demo_fleet.tables["schedule"].select(columns).rows()
    assert read["forecast_total"]["cost"].to_list() == pytest.approx(
        demo_fleet.tables["forecast_total"]["cost"].to_list()
    )


def test_text_is_never_a_formula_a_link_or_a_number():
    texts = ["=1+1", "+1", "-1", "@SUM(A1)", "{=1+1}", "https://example.com", "007", "<r>text</r>"]
    content = workbook({"risk": pl.DataFrame({"unit_id": texts})}, [("Project", "=2+2")], TODAY)
    assert sheets(content)["risk"]["unit_id"].to_list() == texts
    assert sheets(content, has_header=False)["About"].row(0)[:2] == ("Project", "=2+2")
    with ZipFile(io.BytesIO(content)) as parts:
        cells = b"".join(parts.read(name) for name in parts.namelist() if "worksheets" in name)
    assert b"<f" not in cells
    assert b"hyperlink" not in cells


def test_a_table_that_is_too_long_keeps_its_riskiest_rows_and_says_so(monkeypatch):
    monkeypatch.setattr(module, "MOST_CELLS", 6)
    risk = pl.DataFrame({"unit_id": list("abcde"), "expected_events": [1.0, 5.0, 2.0, 4.0, 3.0]})
    read = sheets(workbook({"risk": risk}, [], TODAY))
    assert read["risk (part)"]["unit_id"].to_list() == ["b", "d", "e"]
    assert read["About"].select("Rows here", "Rows in all").row(0) == (3, 5)
