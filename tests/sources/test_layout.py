"""Broken lines, broken files, limits, and finding files."""

import csv
import gzip
import io
import random

import polars as pl
import pytest
import xlsxwriter
from damage import accounts_for_every_line, damaged
from hypothesis import given
from hypothesis import strategies as st
from reading import problems, read
from saved_forms import FORMS, SOURCE, parquet, text

from prefect_reliability.schemas.config import parse_config
from prefect_reliability.schemas.errors import ConfigError, InputError
from prefect_reliability.sources import decode, delimited, find_files, limits

HEAD = "unit_id,date,note\n"


def sheets(**content):
    out = io.BytesIO()
    with xlsxwriter.Workbook(out, {"in_memory": True}) as book:
        for title, cells in content.items():
            sheet = book.add_worksheet(title)
            for place, value in cells.items():
                sheet.write(place, *value if isinstance(value, tuple) else [value])
    return out.getvalue()


def test_a_ragged_row_is_quarantined_alone_at_its_own_line():
    delivery = read(
        HEAD + 'a,2024-01-01,"two\nlines"\nb,2024-01-01,won,t\n\nc,2024-01-01\nd,2024-01-01,12" pipe\n'
    )
    assert delivery.rows.select("row", "attr:note").rows() == [
        (2, "two\nlines"),
        (4, None),
        (6, None),
        (7, '12" pipe'),
    ]
    assert "4 cells where the header has 3" in problems(delivery)[4]
    assert delivery.rows["raw"][1] == "b\x1f2024-01-01\x1fwon\x1ft"


def test_two_stray_quotes_do_not_swallow_the_rows_between():
    delivery = read(HEAD + 'a,2024-01-01,"open\nb,2024-01-01,x\nc,2024-01-01,pipe 12"\n')
    assert delivery.rows["unit_id"].to_list() == [None, "b", "c"]
    assert list(problems(delivery)) == [2]


def test_a_unit_called_total_is_data_but_an_unlabelled_sum_is_not():
    assert read(HEAD + "a,2024-01-01,\nTotal,2024-01-02,\n").rows.height == 2
    assert read("unit_id,km\na,1\nb,2\nc,4\n,7\n", meters={"km": "km"}).rows["meter:km"].to_list() == [
        1,
        2,
        4,
    ]


@given(st.lists(st.text('ab ;"\né', max_size=8), min_size=1, max_size=8), st.integers(5, 60))
def test_any_cell_survives_wherever_the_blocks_are_cut(notes, block):
    out = io.StringIO()
    csv.writer(out).writerows(
        [["unit_id", "note", "kind"], *([at, note, "x"] for at, note in enumerate(notes))]
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(decode, "BLOCK_BYTES", block)
        patch.setattr(delimited, "HEAD_ROWS", 2)
        rows = read(out.getvalue(), "units").rows
    assert rows["attr:note"].to_list() == [note.strip() or None for note in notes]


def test_a_clean_file_has_no_loop_over_its_rows(monkeypatch):
    seen, split = [], delimited._split
    monkeypatch.setattr(delimited, "_split", lambda *args: seen.append(args[0]) or split(*args))
    delivery = read(HEAD + "".join(f'u{n},2024-01-01,"a, b"\n' for n in range(5000)))
    assert delivery.rows.height == 5000
    assert not any(line.startswith("u4999") for line in seen)


@pytest.mark.parametrize("seed", range(60))
def test_damage_gives_a_message_or_accounts_for_every_row(seed):
    rng = random.Random(seed)
    content = damaged(FORMS[rng.choice(sorted(FORMS))](), rng)
    try:
        delivery = read(content, **SOURCE)
    except InputError as error:
        assert "claims.csv" in str(error)
    else:
        assert accounts_for_every_line(content, delivery)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "claims.csv is empty"),
        ("\ufeff\r\n\r\n", "claims.csv is empty"),
        ("unit,date\na,2024-01-01\n", r"no column 'unit_id'. Did you mean 'unit'\?.*columns.unit_id"),
        ("unit_id,day\na,2024-01-01\n", "no column 'date'"),
        ("unit_id,date,date\na,2024-01-01,2024-01-02\n", "more than one column called 'date'"),
        (gzip.compress(HEAD.encode(), mtime=0)[:-9], "damaged or cut short"),
        (b"PAR1 and no more", "damaged or cut short"),
        (b"PK\x03\x04 and no more", "cannot be opened as a workbook"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\1\0\0\0\1\0\x08\x06", "not a table"),
        ('[{"unit_id": "a"}]', "not JSON Lines"),
        ((HEAD + "a,2024-01-01,Течь масла\n").encode("cp1251"), "row 2.*`encoding`"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_header_alone_is_a_quiet_night_unless_it_would_withdraw_rows():
    assert read(HEAD, gated=True).rows.is_empty()
    for settings in ({"kind": "units"}, {"snapshot": True}):
        with pytest.raises(InputError, match="is empty"):
            read(HEAD, **settings)


@pytest.mark.parametrize("saved", ["cp1251", "utf-8", "utf-16"])
def test_encoding_names_the_code_page_and_yields_to_unicode(saved):
    assert (
        read((HEAD + "a,2024-01-01,Течь\n").encode(saved), encoding="cp1251").rows["attr:note"][0] == "Течь"
    )


def test_a_bad_json_line_is_quarantined_alone_and_long_ids_are_exact():
    delivery = read(
        '{"unit_id": 12345678901234567891}\n{"unit_id": \n\n{"unit_id": "b", "x": [1]}\n', "units"
    )
    assert delivery.rows.select("row", "unit_id").rows() == [(1, "12345678901234567891"), (2, None), (4, "b")]
    assert list(problems(delivery)) == [2]


def test_sheets_are_chosen_not_guessed():
    book = sheets(North={"A1": "unit_id", "A2": "n"}, South={"A1": "unit_id", "A2": "s"})
    with pytest.raises(InputError, match="`sheet` to one of 'North', 'South'"):
        read(book, "units")
    assert read(book, "units", sheet="south").rows["unit_id"].to_list() == ["s"]


@pytest.mark.parametrize(("cell", "value"), [(1.234, 1.234), (1.25, 1.25), ("1.234", 1234)])
def test_decimal_applies_to_a_workbooks_text_and_not_to_its_numbers(cell, value):
    book = sheets(Units={"B2": "unit_id", "C2": "km", "B3": "SUM-01", "C3": cell})
    assert read(book, "units", meters={"km": "km"}, decimal=",").rows["meter:km"].to_list() == [value]


def test_a_workbook_keeps_every_digit_and_shows_its_errors():
    cells = {"B2": "unit_id", "C2": "km", "B3": "12345678901234567891", "C3": 0.1234567890123, "B4": "b"}
    cells |= {"C4": ("=1/0", None, "#DIV/0!"), "B5": 12345678901234567891, "C5": 1, "B6": "c", "C6": 1e-12}
    delivery = read(sheets(Units=cells), "units", meters={"km": "km"})
    assert delivery.rows.select("row", "unit_id", "meter:km").row(0) == (
        3,
        "12345678901234567891",
        0.1234567890123,
    )
    assert delivery.rows["meter:km"][-1] == 1e-12
    assert list(problems(delivery)) == [4, 5]


@pytest.mark.parametrize(
    ("limit", "value", "content"),
    [
        ("MAX_BYTES", 3000, lambda: gzip.compress(text().encode())),
        ("MAX_BYTES", 10_000, FORMS["xlsx"]),
        ("MAX_ROWS", 50, text),
        ("MAX_ROWS", 50, FORMS["parquet"]),
        ("MAX_COLUMNS", 7, text),
        ("MAX_COLUMNS", 7, FORMS["json lines"]),
        ("MAX_CELL_BYTES", 12, text),
        ("MAX_CELL_BYTES", 12, FORMS["parquet"]),
        ("MAX_LINE_BYTES", 100, lambda: gzip.compress(b"a" * 200, mtime=0)),
    ],
)
def test_each_limit_refuses(limit, value, content, monkeypatch):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(InputError, match="limit"):
        read(content(), **SOURCE)


def test_one_far_cell_is_refused_before_the_sheet_is_loaded():
    with pytest.raises(InputError, match="stray cells"):
        read(sheets(Units={"A1": "unit_id", "A2": "a", "ZZ1000000": "x"}), "units")


def test_the_widest_table_allowed_is_read():
    names = ["unit_id", *(f"c{n}" for n in range(limits.MAX_COLUMNS - 1))]
    assert read(",".join(names) + "\n" + ",".join(['"a"'] * len(names)), "units").rows["attr:c1998"][0] == "a"


def test_odd_column_names_are_only_names():
    table = pl.DataFrame([["a", "b", "c", "d"]], schema=["unit_id", "row", "o'\"; --", "{}"], orient="row")
    assert read(parquet(table), "units", gated=True).rows.select("^attr:.*$").row(0) == ("b", "c", "d")


def config(folder, lines):
    return parse_config(f'[sources.claims]\nkind = "warranty"\n{lines}', folder / "reliability.toml")


def test_find_files_passes_over_what_is_not_data(tmp_path):
    folder = tmp_path / "fleet [old]"
    (folder / "in").mkdir(parents=True)
    for name in ("b.csv", "a.xlsx", "~$a.xlsx", ".hidden.csv", "c.csv.part", "Thumbs.db", "b.csv~"):
        (folder / "in" / name).touch()
    for pattern in ("in/*", "in", r"in\*"):
        assert [path.name for path in find_files(config(folder, f"path = '{pattern}'"), "claims")] == [
            "a.xlsx",
            "b.csv",
        ]
    assert find_files(config(folder, "path = 'none/*'"), "claims") == []
    with pytest.raises(InputError, match=r"no file in/z\.csv.*sources\.claims\.path"):
        find_files(config(folder, "path = 'in/z.csv'"), "claims")


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("columns = { unit = 'VIN' }", "Did you mean 'unit_id'"),
        ("date_format = 'dd/mm/yyyy'", "not a date format"),
        ("encoding = 'klingon'", "not a known encoding"),
        ("actions = { failure = ['Paid'], ignore = ['PAID'] }", "under both"),
        ("gaps = ['hours']", "one of the meters"),
        ("query = 'select 1'\nurl_env = 'postgresql://me:secret@db'", "out of the config"),
    ],
)
def test_a_wrong_setting_is_named(lines, message, tmp_path):
    with pytest.raises(ConfigError, match=message) as caught:
        config(tmp_path, lines)
    assert "secret" not in str(caught.value)
