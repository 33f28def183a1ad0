"""Workbooks, archives, and files with no header."""

import bz2
import io
import lzma
import struct
from datetime import date, time
from pathlib import Path

import pytest
import xlsxwriter
from containers import rewritten, workbook, zipped
from reading import problems, read

from prefect_reliability.schemas.errors import InputError
from prefect_reliability.sources import limits, xlsx

TEXT = b"unit_id,date\na,2024-01-31\n"
HEAD = ["unit_id", "date", "cost"]
ROW = ["a", "2024-01-31", 1.234]
XLS = Path(__file__).parent / "data" / "merged.xls"


PACKERS = [lzma.compress, bz2.compress, lambda data: zipped({"d/a": data, "__MACOSX/d/._a": b"\0"})]


@pytest.mark.parametrize("pack", PACKERS)
def test_an_archive_is_read_as_its_content_under_the_same_limit(pack, monkeypatch):
    for content in (TEXT, workbook(Log=[HEAD, ROW])):
        assert read(pack(content)).rows.select("unit_id", "date").rows() == [("a", date(2024, 1, 31))]
    with pytest.raises(InputError, match=r"cut short|cannot be opened"):
        read(pack(TEXT)[:-9])
    with pytest.raises(InputError, match="another archive"):
        read(pack(pack(TEXT)))
    monkeypatch.setattr(limits, "MAX_BYTES", 2000)
    with pytest.raises(InputError, match="once decompressed"):
        read(pack(TEXT * 100))


def test_the_files_of_a_zip_are_chosen_as_sheets_are():
    manual = {"README.txt": b"Claims of the year.\n", "guide.pdf": b"%PDF-1.4"}
    assert "Not read: the files 'README.txt', 'guide.pdf'." in read(zipped({"a.csv": TEXT, **manual})).notes
    both = zipped({"a.csv": TEXT, "b.csv": TEXT.replace(b",", b";"), **manual})
    with pytest.raises(InputError, match="several files"):
        read(both)
    assert [read(both, sheet=sheet).rows.height for sheet in ("*", "*.csv", "b.csv")] == [2, 2, 1]
    with pytest.raises(InputError, match=r"b\.csv in claims\.csv is empty"):
        read(zipped({"a.csv": TEXT, "b.csv": b""}), sheet="*")


def test_sheets_are_stacked_by_their_headers():
    content = workbook(
        lambda book, last: last.hide(),
        Notes=[["Field", "Meaning"], ["cost", "In euros"]],
        Jan=[HEAD, ROW, ["Total", None, 1.234]],
        Feb=[["February"], [], ["Cost", "Unit ID", "Date"], [5, "b", "soon"]],
        Mar=[HEAD],
        Old=[HEAD, ROW],
    )
    delivery = read(content, sheet="*", derive={"month": '"(sheet)"'})
    assert delivery.rows.select("row", "unit_id", "cost", "attr:month").rows() == [
        (2, "a", 1.234, "Jan"),
        (6, "b", 5, "Feb"),
    ]
    assert delivery.rows["raw"][1].split("\x1f")[-2:] == ["Feb", "4"]
    assert "Not read: the sheets 'Notes', 'Old (hidden)'." in delivery.notes
    assert read(content, sheet=["old", "J*"]).rows.height == 2
    with pytest.raises(InputError, match="no sheet 'Apr'"):
        read(content, sheet=["Jan", "Apr"])


def test_a_column_renamed_on_one_sheet_is_warned_of():
    [warning] = read(workbook(A=[HEAD, ROW], B=[["unit_id", "date", "Amount"], ROW]), sheet="*").warnings
    assert "'B' has no column 'cost'" in warning


def test_a_sheet_of_other_things_is_noted_and_one_that_could_be_events_is_warned_of():
    units, fuel = [["unit_id", "Plant"], ["a", "x"]], [["unit_id", "date", "Litres", "Pump"], [*ROW, 1]]
    assert read(workbook(Units=units, Log=[HEAD, ROW])).warnings == ()
    assert "'Fuel' could hold rows too" in read(workbook(Fuel=fuel, Log=[HEAD, ROW])).warnings[0]


def test_a_new_kind_of_error_spoils_only_its_own_cell():
    content = workbook(
        lambda book, last: last.write_formula("D3", "=X", None, "#REF!"),
        Log=[HEAD, ROW],
        Sums=[HEAD, ROW, ROW],
    )
    content = rewritten(content, b"#REF!", b"#SPILL!")
    assert problems(read(content, sheet="Log")) == {}
    assert "is a spreadsheet error" in problems(read(content, sheet="Sums"))[3]


@pytest.mark.parametrize("chunk", [2**22, 97])
def test_merged_cells_fill_their_rows_but_a_cost_counts_once(chunk, monkeypatch):
    monkeypatch.setattr(xlsx, "_CHUNK_BYTES", chunk)

    def merge(book, sheet):
        sheet.merge_range("B2:B4", "a")
        sheet.merge_range("D2:D3", 9)

    content = workbook(merge, Log=[HEAD, [None, "2024-01-01"], [None, "2024-01-02"], [], ROW])
    assert read(content).rows.select("row", "unit_id", "cost").rows() == [
        (2, "a", 9),
        (3, "a", None),
        (5, "a", 1.234),
    ]
    with pytest.raises(InputError, match="'cost' is merged over several rows"):
        read(content, columns={"quantity": "cost"})


def test_an_xls_has_its_merged_cells_and_hidden_sheets_seen():
    delivery = read(XLS.read_bytes(), sheet="*")
    assert delivery.rows.select("row", "unit_id", "cost").rows() == [
        (2, "a", 9),
        (3, "a", None),
        (4, "a", None),
    ]
    assert "Old (hidden)" in " ".join(delivery.notes)


def test_a_damaged_xls_is_refused_before_it_can_take_all_memory():
    content = XLS.read_bytes()
    size = struct.pack("<HHII", 0x200, 14, 0, 4)
    first_link = 512 * (1 + struct.unpack_from("<I", content, 76)[0])
    for damaged, cause in [
        (content.replace(size, size[:-4] + struct.pack("<I", 2**31)), "larger than any can be"),
        (content[:first_link] + bytes(4) + content[first_link + 4 :], "has a loop"),
        (content[:2000], "ends early"),
    ]:
        with pytest.raises(InputError, match=cause):
            read(damaged)


def test_formulas_matter_only_where_they_have_no_result_and_are_read():
    def with_results(*results):
        def edit(book, sheet):
            for at, result in enumerate(results):
                sheet.write_formula(at + 1, 3, "=1", None, result)

        return workbook(edit, Log=[HEAD, ROW, ROW])

    assert read(with_results(0, 2)).rows["cost"].to_list() == [0, 2]
    assert read(rewritten(with_results(0, 0), b' fullCalcOnLoad="1"', b"")).rows["cost"].to_list() == [0, 0]
    for content in (with_results(0, 0), rewritten(with_results(7, 2), b"<v>7</v>", b"<v/>")):
        with pytest.raises(InputError, match=r"row 2: column 'cost' has . formulas? with no result"):
            read(content)
        assert "with no result" in " ".join(read(content, columns={"cost": ""}).notes)
    assert read(workbook(Log=[HEAD, ROW, ["Total", None, "=SUM(D2:D2)"]])).rows.height == 1


def test_a_time_of_day_is_no_date():
    content = workbook(
        lambda book, sheet: sheet.write_datetime("D2", time(21, 5), book.add_format({"num_format": "hh:mm"})),
        Log=[["unit_id", "Day", "Time"], ROW[:2]],
    )
    assert "is a time of day with no date" in problems(read(content, columns={"date": "Time"}))[2]
    assert read(content, columns={"date": ["Day", "Time"]}).rows["date"].to_list() == [date(2024, 1, 31)]


def test_a_time_of_day_is_no_date_in_the_1904_date_system():
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"date_1904": True, "default_date_format": "yyyy-mm-dd hh:mm"}) as book:
        sheet = book.add_worksheet()
        for at, row in enumerate([["unit_id", "date"], ["u", time(8, 24)], ["u", date(2024, 1, 31)]]):
            sheet.write_row(at, 0, row)
    delivery = read(content.getvalue())
    assert delivery.rows["date"].to_list() == [None, date(2024, 1, 31)]
    assert "is a time of day with no date" in problems(delivery)[2]
    assert read("unit_id,date\nu,1904-01-01 00:00:00\n").rows["date"].to_list() == [date(1904, 1, 1)]


@pytest.mark.parametrize(
    "content",
    [
        "1;2;3\n4;5,5;6,5\n",
        "1\t2\t3\n4\t5.5\tx, y\n",
        "1 2 3\n4 5.5 6\n",
        workbook(Log=[[1, 2, 3], [4, 5.5, 6]]),
    ],
    ids=["semicolons", "tabs", "spaces", "sheet"],
)
def test_with_no_header_columns_go_by_number(content):
    rows = read(content, header_row=0, columns={"unit_id": "1"}, meters={"hours": "2"}).rows
    assert rows.select("row", "unit_id", "meter:hours").rows() == [(1, "1", 2), (2, "4", 5.5)]
