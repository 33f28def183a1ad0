import sqlite3
import traceback
from datetime import date

import pytest
import sqlalchemy

from prefect_reliability.schemas.config.sources import SourceConfig
from prefect_reliability.schemas.errors import InputError
from prefect_reliability.sources import DatabaseUnavailableError
from prefect_reliability.sources.query.read import read_query
from prefect_reliability.sources.query.urls import DatabaseUrl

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


def read(source, after=None, url=None):
    """The rows, and the cursor to keep."""
    url = DatabaseUrl("query", url) if url else DatabaseUrl.find("query", source.url_env, None, None)
    with read_query(url, source, "UTC", after) as result:
        return next(result.deliveries())[0].rows, result.cursor


def test_a_cursor_reads_new_rows_and_misses_none_that_tie(database):
    rows, first = read(source(cursor="changed", decimal=","))
    assert rows.select("unit_id", "date", "cost", "attr:note").rows() == [
        ("007", date(2024, 1, 2), 1.234, "a :b"),
        ("8", date(2024, 1, 3), None, "a :b"),
    ]
    database.execute("INSERT INTO claims VALUES ('tie', '2024-01-04', 1, 10), ('new', '2024-01-04', 1, 11)")
    rows, second = read(source(cursor="changed"), after=first)
    assert rows["unit_id"].to_list() == ["8", "tie", "new"]
    database.execute("DELETE FROM claims")
    rows, third = read(source(cursor="changed"), after=second)
    assert (rows.height, third) == (0, second)


@pytest.mark.parametrize(
    ("values", "lookback"),
    [
        ((7, 8, 10), 2),
        ((0.4, 0.5, 1.0), 0.5),
        (("2024-01-02 07:59:59", "2024-01-02 08:00:00", "2024-01-02 10:00:00"), "2 hours"),
        (("2024-01-02T09:58:29.9", "2024-01-02T09:58:30.0", "2024-01-02T10:00:00.0"), "90s"),
        (("2024-01-02", "2024-01-03", "2024-01-05"), "36 h"),
        ((b"\x00\xfd", b"\x00\xfe", b"\x01\x00"), 2),
    ],
)
def test_lookback_reaches_just_so_far_behind_the_cursor(database, values, lookback):
    database.execute("DELETE FROM claims")
    database.executemany("INSERT INTO claims VALUES (?, '2024-01-02', 1, ?)", zip("abc", values, strict=True))
    settings = source(cursor="changed", lookback=lookback)
    assert read(settings, after=read(settings)[1])[0]["unit_id"].to_list() == ["b", "c"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"cursor": "changed", "lookback": "a while"}, "not a duration"),
        ({"cursor": "changed", "lookback": -1}, "lookback"),
        ({"lookback": "2 hours"}, "lookback needs a cursor"),
        ({"query": None, "url_env": None, "timeout_seconds": 5}, "timeout_seconds needs a query"),
        ({"url_env": "host=db password=secret"}, "out of the config"),
    ],
)
def test_keys_that_cannot_work_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        source(**settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"query": "SELECT * FROM clams"}, "no such table: clams"),
        ({"cursor": "updated"}, "no column 'updated'"),
        ({"cursor": "changed", "lookback": "2 hours"}, "`lookback` does not suit"),
        ({"url_env": "UNSET_URL"}, "Set the environment variable UNSET_URL"),
        ({"query": "SELECT *, '31/01/2024' AS day FROM claims", "cursor": "day"}, "cannot serve as a cursor"),
    ],
)
def test_mistakes_are_named(database, settings, message):
    with pytest.raises(InputError, match=message):
        read(source(**settings))


def test_the_password_is_in_no_error_traceback_or_log(caplog, monkeypatch):
    secret = "hunter" + "2!"

    def refuse():
        raise sqlite3.OperationalError(f"login failed with {secret}")

    def check(url, kind):
        with pytest.raises(kind) as caught:
            read(source(), url=url)
        assert caught.value.__context__ is None
        assert secret not in "".join(traceback.format_exception(caught.value)) + caplog.text

    check(f"nodialect://me:{secret}@/x", InputError)
    check(secret, InputError)
    monkeypatch.setattr(
        DatabaseUrl, "engine", lambda _: sqlalchemy.create_engine("sqlite://", creator=refuse)
    )
    check(f"sqlite://me:{secret}@/x", DatabaseUnavailableError)
    check(f"sqlite:///?odbc_connect=DSN%3Derp%3BPWD%3D%7B{secret}%7D", DatabaseUnavailableError)


@pytest.mark.parametrize("password", ["P@ssw0rd", "P@ss/w0rd", "P@ss?w0rd", "P@ss:w0rd", "w0rd@", "@w0rd@x#"])
def test_a_password_with_a_bare_at_is_refused_before_any_connection(password):
    with pytest.raises(InputError, match="the database URL is set") as caught:
        DatabaseUrl("query", f"postgresql://me:{password}@127.0.0.1/erp")
    assert "w0rd" not in "".join(traceback.format_exception(caught.value))


def test_a_database_is_known_by_all_but_its_password_and_driver():
    def identity(url):
        return DatabaseUrl("query", url).identity

    assert identity("postgres://me:a@db/erp?password=a") == identity(
        "postgresql+psycopg://me:b@db/erp?password=b"
    )
    others = ["me@db/erp", "you@db/erp", "me@db2/erp", "me@db/test", "me:a@db/erp?application_name=a@b"]
    assert len({identity(f"postgresql://{other}") for other in others}) == len(others)


def test_a_query_that_never_ends_is_given_up(database):
    endless = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT max(i) FROM n"
    with pytest.raises(DatabaseUnavailableError, match=r"no answer in 0\.2 s"):
        read(source(query=endless, timeout_seconds=0.2))
