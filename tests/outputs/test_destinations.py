"""Publishing to a real PostgreSQL, to SQLite, and to a folder that allows no links."""

import json
import sqlite3
import threading
from datetime import date
from pathlib import Path

import polars as pl
import pytest
from small_project import RATE, Project, claims

from prefect_reliability.outputs import database
from prefect_reliability.outputs.destination import Publication
from prefect_reliability.pipeline import deliver
from prefect_reliability.schemas.config import load_config
from prefect_reliability.schemas.tables import TABLES

BI = RATE + '[destinations.bi]\nurl_env = "BI_URL"\nschema = "Re\\"liability"\n'
SCHEMA = '"Re""liability"'


@pytest.fixture
def project(tmp_path, postgres, monkeypatch):
    monkeypatch.setenv("BI_URL", postgres.url)
    monkeypatch.setattr(deliver, "_PAUSES", (0, 0))
    return Project(tmp_path, models=BI)


def send(project, **tables):
    return deliver.deliver(load_config(project.file), Publication("run", date(2024, 1, 1), tables, {}), None)


def test_every_table_arrives_with_native_types_and_views_survive(project, postgres):
    first = project.run()
    assert not first.problems
    assert {name for (name,) in postgres.run(f"SELECT table_name FROM {SCHEMA}.published_tables")} == set(
        TABLES
    )
    assert postgres.run(f"SELECT * FROM {SCHEMA}.fits") == first.tables["fits"].rows()
    postgres.run(f'CREATE VIEW mine AS SELECT "group", events FROM {SCHEMA}.fits')
    postgres.run(f"ALTER TABLE {SCHEMA}.fits DROP COLUMN notes")  # As an earlier release left it.
    project.deliver("more.csv", claims("A", 5, first=20))
    assert not project.run().problems
    assert postgres.run("SELECT * FROM mine") == [("A", 25), ("B", 30)]


def test_users_text_and_odd_numbers_stay_as_they_are(project, postgres):
    texts = ["", None, "\\.", "a\n\\.\nb", "'); DROP TABLE t; --", '"q",', "%s ü", "NULL"]
    frame = pl.DataFrame(
        {"text": texts, "number": [float("inf"), None, -float("inf"), 1e-300, 0.1, 1 / 3, 2.0, -5.0]}
    )
    assert send(project, t=frame) == []
    assert postgres.run(f"SELECT * FROM {SCHEMA}.t") == frame.rows()


def test_a_table_of_the_users_is_never_touched(project, postgres):
    postgres.run(f"CREATE SCHEMA {SCHEMA}; CREATE TABLE {SCHEMA}.schedule AS SELECT 1 AS mine")
    result = project.run()
    assert "a table schedule that no run published" in result.problems[0] and project.latest.exists()
    assert postgres.run(f"SELECT * FROM {SCHEMA}.schedule") == [(1,)]


@pytest.mark.parametrize(("drops", "kept"), [(1, 2), (3, 1)])
def test_a_dropped_connection_leaves_the_last_run_whole_and_is_tried_again(
    project, postgres, monkeypatch, drops, kept
):
    send(project, a=pl.DataFrame({"n": [1]}), b=pl.DataFrame({"n": [1]}))
    replace_rows, seen = database._replace_rows, []

    def dropping(table, frame, connection):
        if table.name == "b" and len(seen) < drops:
            seen.append(postgres.run(f"SELECT a.n, b.n FROM {SCHEMA}.a, {SCHEMA}.b"))
            postgres.run(
                "SELECT pg_terminate_backend(%s, 5000)",
                connection.connection.driver_connection.info.backend_pid,
            )
        replace_rows(table, frame, connection)

    monkeypatch.setattr(database, "_replace_rows", dropping)
    problems = send(project, a=pl.DataFrame({"n": [2]}), b=pl.DataFrame({"n": [2]}))
    assert seen == [[(1, 1)]] * drops and len(problems) == (kept == 1)
    assert postgres.run(f"SELECT a.n, b.n FROM {SCHEMA}.a, {SCHEMA}.b") == [(kept, kept)]


def test_two_writers_at_once_double_nothing(project, postgres):
    settings, url = load_config(project.file).destinations["bi"], database.DatabaseUrl("bi", postgres.url)
    run = Publication("run", date(2024, 1, 1), {"a": pl.DataFrame({"n": range(20_000)})}, {})
    writers = [
        threading.Thread(target=database.Database(settings, url).receive, args=(run,)) for _ in range(3)
    ]
    for step in ("start", "join"):
        for writer in writers:
            getattr(writer, step)()
    assert postgres.run(f"SELECT count(*) FROM {SCHEMA}.a") == [(20_000,)]


def test_a_refused_login_shows_no_password(project, postgres, monkeypatch):
    monkeypatch.setenv("BI_URL", postgres.url.replace("tests-only", "wrong-word"))
    [problem] = send(project, a=pl.DataFrame({"n": [1]}))
    assert "refused the login" in problem and "wrong-word" not in problem


def test_any_sqlalchemy_database_serves(tmp_path, monkeypatch):
    monkeypatch.setenv("BI_URL", f"sqlite:///{tmp_path}/bi.db")
    project = Project(tmp_path, models=BI)
    assert not project.run().problems and not project.run().problems
    assert sqlite3.connect(tmp_path / "bi.db").execute("SELECT events FROM fits").fetchall() == [(20,), (30,)]


def test_a_folder_that_allows_no_links_still_gets_every_run(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(1, "Operation not permitted")

    project = Project(tmp_path)
    project.run()
    monkeypatch.setattr(Path, "symlink_to", refuse)
    for count in (1, 2):
        project.deliver(f"{count}.csv", claims("A", count, first=20))
        run_id = project.run().run_id
        assert json.loads((tmp_path / "published/latest.json").read_text()) == {"run_id": run_id}
        assert project.by_group("events")["A"] == 20 + count and not project.latest.is_symlink()
    assert sorted(path.name for path in (tmp_path / "published").iterdir()) == [
        "latest",
        "latest.json",
        "runs",
    ]


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    Project(tmp_path / "project", top='publish = "~/out"\nwarehouse = "~/fleet.duckdb"\n').run()
    assert (tmp_path / "home/out/latest.json").exists() and (tmp_path / "home/fleet.duckdb").exists()
