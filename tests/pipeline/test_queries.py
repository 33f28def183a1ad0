"""SQL sources, on a real PostgreSQL. The table itself is the expected value."""

import random
import sqlite3
from contextlib import closing
from datetime import date

import pytest
from postgres import PASSWORD, Database
from prefect_api import wait_for
from sql_project import TABLE, SqlProject

from prefect_reliability.pipeline import queries
from prefect_reliability.pipeline.ingest import ingest_delivery
from prefect_reliability.pipeline.polling import QueryPoller
from prefect_reliability.pipeline.stages import run_pipeline
from prefect_reliability.sources import read_frame
from prefect_reliability.sources.query import read

ROWS = "SELECT event_id, unit_id, date, cost FROM claims ORDER BY 1, 2, 3, 4"


@pytest.fixture
def project(tmp_path, postgres, monkeypatch):
    postgres.run(TABLE)
    return SqlProject(tmp_path, postgres.url, monkeypatch)


def add(database, first, last, **columns):
    """Rows whose cursor grows with their id, unless `changed` says otherwise."""
    columns = {"event_id": "n", "changed": "timestamptz '2024-02-01' + n * interval '1 minute'", **columns}
    database.run(
        f"INSERT INTO claims ({', '.join(columns)}) "
        f"SELECT {', '.join(columns.values())} FROM generate_series({first}, {last}) n"
    )


@pytest.mark.parametrize("changed", ["now()", "NULL"])
def test_a_faulty_row_that_is_read_again_refuses_nothing(project, postgres, changed):
    add(postgres, 1, 1000)
    add(postgres, 1001, 1001, unit_id="'stranger'", changed=changed)
    assert project.ingest().quarantined == 1
    quiet = project.ingest()
    assert (quiet.files, quiet.read, quiet.notices) == (0, 0, ())
    add(postgres, 1002, 1003, changed="now()")
    assert (project.ingest().loaded, project.events().height) == (2, 1002)


def test_one_bad_row_on_a_quiet_night_is_quarantined_but_a_feed_of_them_is_refused(project, postgres):
    add(postgres, 1, 1000)
    project.ingest()
    for first, last in [(1001, 1001), (1002, 1010)]:
        add(postgres, first, last, unit_id="'stranger'")
        assert project.ingest().quarantined == last - first + 1
    add(postgres, 1011, 1011, unit_id="'stranger'")
    assert "1 of its 1 new rows" in project.ingest(refused=True).refused["claims"]
    # Reading every row does not drown them in the old ones.
    project.configure("reconcile_days = 0")
    project.ingest(refused=True)
    postgres.run("UPDATE claims SET unit_id = '2', changed = now() WHERE unit_id = 'stranger'")
    project.ingest()
    assert project.events().rows() == postgres.run(ROWS)


def test_a_few_new_dates_take_their_order_from_the_whole_table(project, postgres):
    project.configure(
        query="SELECT event_id, unit_id, to_char(date, 'DD/MM/YYYY') AS date, changed FROM claims"
    )
    add(postgres, 1, 1, date="'2024-01-25'")
    add(postgres, 2, 2, date="'2024-03-04'")
    project.ingest()
    project.ingest()
    add(postgres, 3, 3, date="'2024-05-06'")
    project.ingest()
    assert project.events()["date"].to_list() == [date(2024, 1, 25), date(2024, 3, 4), date(2024, 5, 6)]


def test_a_night_reads_only_what_changed(project, postgres):
    add(postgres, 1, 100)
    project.ingest()
    add(postgres, 101, 103)
    postgres.run("UPDATE claims SET cost = 7, changed = now() WHERE event_id IN (5, 6)")
    result = project.ingest()
    assert (result.read, result.loaded, result.notices) == (6, 5, ())
    assert project.events().rows() == postgres.run(ROWS)


def test_a_cursor_of_numbers_kept_as_text_loses_nothing(project, postgres):
    project.configure(query="SELECT *, event_id::varchar AS serial FROM claims", cursor="serial")
    add(postgres, 1, 999)
    project.ingest()
    add(postgres, 1000, 1499)
    assert "500 rows had arrived or changed behind the cursor" in project.ingest().notices[0]
    assert project.events().height == 1499


@pytest.mark.parametrize("kind", ["timestamptz", "timestamp", "date", "text"])
def test_a_cursor_is_never_ahead_of_the_clock(project, postgres, kind):
    query = f"SELECT event_id, unit_id, date, changed::{kind} FROM claims"
    project.configure("verify = false", query=query)
    add(postgres, 1, 99)
    add(postgres, 100, 100, changed="'2204-01-01'")
    project.ingest()
    add(postgres, 101, 200)
    project.ingest()
    assert project.events().height == 200


def test_a_cursor_belongs_to_its_database(project, postgres, monkeypatch):
    project.configure("verify = false")
    add(postgres, 1, 700)
    project.ingest()
    with closing(Database(postgres.port)) as other:
        other.run(TABLE)
        add(other, 1, 710, event_id="n + 5000")
        monkeypatch.setenv("CLAIMS_URL", other.url)
        assert project.ingest().loaded == 710
        assert project.events().rows() == other.run(ROWS)


@pytest.mark.parametrize("settings", ["", 'verify = false\nlookback = "1 hour"'])
def test_rows_of_a_transaction_that_was_open_during_a_run_are_found(project, postgres, settings):
    project.configure(settings)
    slow = postgres.connect()
    slow.execute("INSERT INTO claims (event_id) SELECT generate_series(1, 200)")
    add(postgres, 201, 202, changed="now()")
    project.ingest()
    slow.commit()
    project.ingest()
    assert project.events().height == 202


def test_edits_of_rows_that_have_no_id_double_nothing(project, postgres):
    project.configure(query="SELECT unit_id, date, cost, changed FROM claims")
    add(postgres, 1, 100, date="date '2023-01-01' + n")
    project.ingest()
    for night in range(5):
        postgres.run("UPDATE claims SET cost = 2, changed = now() WHERE event_id %% 25 = %s", night)
        project.ingest()
    assert (project.events().height, project.events()["cost"].sum()) == (100, 120)
    assert project.ask("SELECT reason FROM loads")["reason"].count() == 0


def test_events_with_no_id_that_differ_only_in_their_hour_all_count(project, postgres):
    project.configure(query="SELECT unit_id, changed AS date FROM claims", cursor="date")
    for event in (1, 2, 3):
        add(postgres, event, event)
        project.ingest()
    assert project.events().height == 3


@pytest.mark.parametrize("cursor", ["changed", None])
def test_an_instant_is_dated_in_the_project_s_zone_whatever_the_session_s(project, postgres, cursor):
    query = "SELECT unit_id, changed AS date, changed FROM claims"
    add(postgres, 1, 1, changed="'2024-01-31 20:30 America/Toronto'")
    project.configure(query=query, cursor=cursor, top='timezone = "America/Toronto"')
    for zone in ("UTC", "Asia/Tokyo"):
        postgres.run(f"ALTER DATABASE {postgres.name} SET timezone = '{zone}'")
        project.ingest()
        assert project.events()["date"].to_list() == [date(2024, 1, 31)]
    project.configure(query=query, cursor=cursor, top='timezone = "Europe/Berlin"')
    project.ingest()
    assert project.events()["date"].to_list() == [date(2024, 2, 1)]


@pytest.mark.parametrize("password", ["P@ssw0rd-2024", "P%40ssw0rd-2024"])
def test_no_part_of_a_password_is_published(project, postgres, monkeypatch, password):
    monkeypatch.setenv("CLAIMS_URL", postgres.url.replace(PASSWORD, password))
    result = run_pipeline(project.file, "2024-03-01")
    assert ("refused the login" if "%" in password else "write @ as %40") in result.problems[0]
    files = [path for path in project.folder.rglob("*") if path.is_file()]
    assert [path.name for path in files if b"ssw0rd" in path.read_bytes()] == []
    assert not project.ingest(refused=True).retry


def test_a_locked_table_times_out_and_is_tried_again(project, postgres):
    project.configure("timeout_seconds = 2")
    add(postgres, 1, 3)
    holder = postgres.connect()
    holder.execute("LOCK TABLE claims")
    result = project.ingest(refused=True)
    assert result.retry and "no answer in 2 s" in result.refused["claims"]
    wait_for(lambda: not postgres.run("SELECT 1 FROM pg_locks WHERE NOT granted"))
    holder.rollback()
    project.configure()
    assert project.ingest().loaded == 3


def test_a_connection_lost_in_mid_result_loads_nothing_and_is_tried_again(project, postgres, monkeypatch):
    monkeypatch.setattr(read, "BATCH_ROWS", 10)
    add(postgres, 1, 50)
    dying = "SELECT *, CASE WHEN event_id = 40 THEN pg_terminate_backend(pg_backend_pid()) END FROM claims"
    project.configure(query=dying)
    assert project.ingest(refused=True).retry and project.events().is_empty()


def test_an_id_with_decimals_joins_its_unit(project, postgres):
    project.configure(query="SELECT event_id, unit_id::numeric(10,2), date, changed FROM claims")
    add(postgres, 1, 1)
    project.ingest()
    assert project.events()["unit_id"].to_list() == ["1"]


def test_a_missing_column_is_a_fault_of_the_query_whatever_its_name(project):
    project.configure(query="SELECT blocked FROM claims")
    result = project.ingest(refused=True)
    assert not result.retry and 'the query failed (column "blocked"' in result.refused["claims"]


def test_a_date_that_python_lacks_costs_at_most_its_row(project, postgres):
    project.configure(
        query="SELECT event_id, unit_id, date '2024-01-10', date AS reported_date, changed FROM claims"
    )
    add(postgres, 1, 20)
    add(postgres, 21, 21, date="'infinity'", changed="'infinity'")
    add(postgres, 22, 22, date="'20240-01-01'", changed="'20240-01-01'")
    assert (project.ingest().quarantined, project.events().height) == (1, 21)
    assert project.ask("SELECT reported_date FROM records WHERE event_id = '21'").item() is None
    assert project.ingest().read == 0


@pytest.mark.parametrize("cursor", ["", 'cursor = "unit_id"'])
def test_a_query_that_gives_no_units_is_refused(project, postgres, cursor):
    postgres.run("CREATE TABLE cars (unit_id int)")
    project.configure(
        f'[sources.cars]\nkind = "units"\nquery = "SELECT * FROM cars"\nurl_env = "CLAIMS_URL"\n{cursor}'
    )
    assert "no units" in project.ingest(refused=True).refused["cars"]
    postgres.run("INSERT INTO cars VALUES (50)")
    project.ingest()
    postgres.run("DELETE FROM cars")
    assert "no units" in project.ingest(refused=True).refused["cars"]


def test_a_deleted_row_is_withdrawn_and_the_others_keep_their_versions(project, postgres):
    add(postgres, 1, 10)
    project.ingest()
    postgres.run("UPDATE claims SET cost = 2, changed = now() WHERE event_id IN (1, 2)")
    project.ingest()
    postgres.run("DELETE FROM claims WHERE event_id = 2")
    assert project.ingest().notices == ("claims: withdrew 1 row that the query no longer gives.",)
    assert project.ask("SELECT event_id FROM records WHERE withdrawn")["event_id"].to_list() == ["2", "2"]
    project.configure("keep_deleted = true")
    project.ingest()
    assert project.events().height == 10


def test_rows_from_a_frame_are_not_the_table_s_to_withdraw(project, postgres):
    add(postgres, 1, 3)
    project.ingest()
    frame = project.events().head(1).with_columns(event_id=99)
    ingest_delivery(project.config, "claims", read_frame(frame, project.config.sources["claims"]))
    postgres.run("DELETE FROM claims WHERE event_id = 1")
    project.ingest()
    assert project.events()["event_id"].to_list() == [2, 3, 99]


@pytest.mark.parametrize(("left", "new"), [(0, 0), (30, 0), (0, 100)])
def test_a_table_that_was_emptied_or_archived_withdraws_nothing_unasked(project, postgres, left, new):
    add(postgres, 1, 100)
    project.ingest()
    postgres.run("DELETE FROM claims WHERE event_id > %s", left)
    add(postgres, 101, 100 + new, date="'2024-02-01'")
    assert "Set keep_deleted" in project.ingest().notices[0]
    assert project.events().height == 100 + new
    project.configure("keep_deleted = false")
    project.ingest()
    assert project.events().rows() == postgres.run(ROWS)
    assert project.ask("SELECT reason FROM loads")["reason"].count() == 0


def test_where_rows_can_only_be_counted_the_periodic_read_finds_the_rest(tmp_path, monkeypatch):
    project = SqlProject(tmp_path, f"sqlite:///{tmp_path / 'erp.db'}", monkeypatch)
    with closing(sqlite3.connect(tmp_path / "erp.db", isolation_level=None)) as erp:
        erp.execute("CREATE TABLE claims (event_id, unit_id, date, cost, changed)")
        erp.executemany("INSERT INTO claims VALUES (?1, '1', '2024-01-10', 1, ?1)", [[n] for n in range(9)])
        project.ingest()
        erp.execute("DELETE FROM claims WHERE event_id = 3")
        project.ingest()
        assert project.events().height == 8
        erp.execute("UPDATE claims SET cost = 2 WHERE event_id = 1")
    assert project.ingest().read == 0
    project.ask("UPDATE cursors SET read_whole_at = read_whole_at - INTERVAL 7 DAY RETURNING source")
    project.ingest()
    assert project.events()["cost"].sum() == 9


def test_a_large_result_goes_in_parts_and_one_that_is_cut_short_withdraws_nothing(
    project, postgres, monkeypatch
):
    monkeypatch.setattr(read, "BATCH_ROWS", 20)
    monkeypatch.setattr(queries, "PART_ROWS", 40)
    add(postgres, 1, 100)
    project.ingest()
    assert project.ask("SELECT read FROM loads WHERE source = 'claims'")["read"].to_list() == [40, 40, 20]
    postgres.run("DELETE FROM claims WHERE event_id = 1")
    add(postgres, 101, 120, unit_id="'stranger'")
    project.ingest(refused=True)
    assert project.events().height == 100
    postgres.run("DELETE FROM claims WHERE event_id > 100")
    project.ingest()
    assert project.events().rows() == postgres.run(ROWS)


@pytest.mark.parametrize(
    ("seed", "cursor", "settings", "ids"),
    [
        (1, "changed", "", True),
        (2, "changed", 'lookback = "1 s"', True),
        (3, "serial", "lookback = 3", True),
        (4, "changed", "", False),
    ],
)
def test_the_warehouse_equals_the_table_after_any_mix_of_changes(
    project, postgres, seed, cursor, settings, ids
):
    postgres.run("ALTER TABLE claims ADD serial bigserial")
    columns = "event_id, " * ids + f"unit_id, date, cost, {cursor}"
    project.configure(settings, query=f"SELECT {columns} FROM claims", cursor=cursor)
    dice, slow, own = random.Random(seed), postgres.connect(), postgres.connect(autocommit=True)
    add(postgres, 1, 30)
    events, locked = 30, set()

    def change(connection):
        nonlocal events
        kind = dice.choice(["insert", "insert", "edit", "edit", "edit", "silent edit", "delete", "put back"])
        events += kind == "insert"
        event = events if kind == "insert" else dice.choice(sorted(set(range(1, events + 1)) - locked))
        values = {"id": event, "unit": str(dice.randrange(10)), "cost": dice.randrange(3)}
        edit = "UPDATE claims SET unit_id = %(unit)s, cost = %(cost)s{} WHERE event_id = %(id)s"
        statement = {
            "edit": edit.format(", changed = now(), serial = DEFAULT"),
            "silent edit": edit.format(""),
            "delete": "DELETE FROM claims WHERE event_id = %(id)s",
        }.get(
            kind,
            """INSERT INTO claims (event_id, unit_id, cost) SELECT %(id)s, %(unit)s, %(cost)s
            WHERE NOT EXISTS (SELECT FROM claims WHERE event_id = %(id)s)""",
        )
        connection.execute(statement, values)
        locked.update([event] if connection is slow else [])

    for _ in range(14):
        for _ in range(dice.randrange(4)):
            change(slow if dice.random() < 0.3 else own)
        if dice.random() < 0.4:
            slow.commit()
            locked.clear()
        project.ingest()
        held, table = project.events().rows(), postgres.run(ROWS)
        assert sorted(row[not ids :] for row in held) == sorted(row[not ids :] for row in table)


def test_a_change_is_announced_once_it_is_still_and_a_busy_table_before_long(project, postgres):
    project.configure("poll_seconds = 10")
    add(postgres, 1, 5)
    project.ingest()
    poller = QueryPoller()

    def look(now):
        names = poller.settled(project.config, now)
        poller.announced(names)
        return names

    assert [look(0), look(10)] == [[], []]
    postgres.run("UPDATE claims SET changed = changed + interval '1 second' WHERE event_id = 1")
    assert [look(now) for now in (15, 20, 30, 40)] == [[], [], ["claims"], []]
    busy = []
    for now in range(50, 200, 10):
        add(postgres, now, now)
        busy += [now] * len(look(now))
    assert busy == [160]
    # What changed while nothing was watching is announced too.
    poller = QueryPoller()
    assert [look(0), look(10)] == [[], ["claims"]]
    postgres.run("DROP TABLE claims")
    assert look(20) == [] and "the query failed" in poller.faults["claims"]
