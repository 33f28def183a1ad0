import sqlite3
import traceback
from datetime import date

import pytest
import sqlalchemy

from prefect_reliability.schemas.config.sources import SourceConfig
from prefect_reliability.schemas.errors import InputError
from prefect_reliability.sources import DatabaseUnavailableError, read_query

QUERY = "SELECT *, 'a :b' AS note FROM claims WHERE unit_id LIKE '%' -- all of them\n;"


@pytest.fixture
def database(tmp_path, monkeypatch):
    connection = sqlite3.connect(tmp_path / "dealer.db", isolation_level=None)
    connection.execute("CREATE TABLE claims (unit_id, date, cost, Changed)")
    connection.execute(
        "INSERT INTO claims VALUES ('007', '2024-01-02', 1.234, 9), (8, '2024-01-03', NULL, 10)"
    )
    monkeypatch.setenv("DEALER_URL", f"sqlite:///{tmp_path / 'dealer.db'}")
    yield connection
    connection.close()


def source(**settings):
    return SourceConfig(kind="warranty", **{"query": QUERY, "url_env": "DEALER_URL", **settings})


def test_a_cursor_reads_new_rows_and_misses_none_that_tie(database):
    first = read_query(source(cursor="changed", decimal=","))
    assert first.rows.select("unit_id", "date", "cost", "attr:note").rows() == [
        ("007", date(2024, 1, 2), 1.234, "a :b"),
        ("8", date(2024, 1, 3), None, "a :b"),
    ]
    database.execute("INSERT INTO claims VALUES ('tie', '2024-01-04', 1, 10), ('new', '2024-01-04', 1, 11)")
    second = read_query(source(cursor="changed"), after=first.cursor)
    assert second.rows["unit_id"].to_list() == ["8", "tie", "new"]
    database.execute("DELETE FROM claims")
    third = read_query(source(cursor="changed"), after=second.cursor)
    assert (third.rows.height, third.cursor) == (0, second.cursor)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"query": "SELECT * FROM clams"}, "no such table: clams"),
        ({"cursor": "updated"}, "no column 'updated'"),
        ({"url_env": "UNSET_URL"}, "Set the environment variable UNSET_URL"),
        ({"query": "SELECT *, '31/01/2024' AS day FROM claims", "cursor": "day"}, "cannot serve as a cursor"),
    ],
)
def test_mistakes_are_named(database, settings, message):
    with pytest.raises(InputError, match=message):
        read_query(source(**settings))


def test_the_password_is_in_no_error_traceback_or_log(caplog):
    secret = "hunter" + "2!"

    def refuse():
        raise sqlite3.OperationalError(f"login failed with {secret}")

    engine = sqlalchemy.create_engine("sqlite://", creator=refuse)
    engine.url = engine.url.set(username="me", password=secret)
    for url, kind in (
        (engine, DatabaseUnavailableError),
        (f"nodialect://me:{secret}@/x", InputError),
        (secret, InputError),
    ):
        with pytest.raises(kind) as caught:
            read_query(source(), url=url)
        assert caught.value.__context__ is None
        assert secret not in "".join(traceback.format_exception(caught.value)) + caplog.text
