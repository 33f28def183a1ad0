import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import duckdb
import pytest

from prefect_reliability.schemas.errors import WarehouseBusyError, WarehouseError
from prefect_reliability.warehouse import Warehouse, database


@pytest.fixture
def warehouse(tmp_path):
    warehouse = Warehouse(tmp_path / "it's new" / "w.duckdb", patience=0.2)
    with warehouse.connect() as db:
        db.execute("CREATE TABLE tally AS SELECT 0 AS n")
    return warehouse


def tally(warehouse):
    with warehouse.connect() as db:
        return db.execute("FROM tally").fetchall()


def test_an_error_undoes_the_whole_connection(warehouse):
    with pytest.raises(KeyError), warehouse.connect() as db:
        db.execute("UPDATE tally SET n = 5")
        raise KeyError
    assert tally(warehouse) == [(0,)]


def test_writers_take_turns(warehouse):
    def add(_):
        with warehouse.connect() as db:
            db.execute("UPDATE tally SET n = n + 1")

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add, range(8)))
    assert tally(warehouse) == [(8,)]


def test_an_outside_reader_is_waited_for_and_then_named(warehouse):
    hold = "import duckdb, sys; db = duckdb.connect(sys.argv[1], read_only=True); print(flush=True); input()"
    command = [sys.executable, "-c", hold, str(warehouse.path)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as dashboard:
        assert dashboard.stdout.readline()  # It could open the file, so we had let go of it.
        with pytest.raises(WarehouseBusyError, match="Another program holds"):
            tally(warehouse)
        dashboard.stdin.write(b"\n")
        assert tally(Warehouse(warehouse.path, patience=120)) == [(0,)]


def test_a_reader_in_this_process_is_named_too(warehouse):
    with duckdb.connect(warehouse.path, read_only=True), pytest.raises(WarehouseBusyError):
        tally(warehouse)


def test_a_newer_warehouse_is_refused_untouched(warehouse):
    with warehouse.connect() as db:
        db.execute("UPDATE meta SET value = '99' WHERE key = 'format'")
    before = warehouse.path.read_bytes()
    with pytest.raises(WarehouseError, match=r"format 99.*Upgrade"):
        tally(warehouse)
    assert warehouse.path.read_bytes() == before


@pytest.mark.parametrize("content", [None, b"", b"unit,date\n" * 2000], ids=["database", "empty", "text"])
def test_another_file_is_refused_untouched(tmp_path, content):
    path = tmp_path / "mine.duckdb"
    if content is None:
        with duckdb.connect(path) as db:
            db.execute("CREATE TABLE mine (n INTEGER)")
    else:
        path.write_bytes(content)
    before = path.read_bytes()
    with pytest.raises(WarehouseError, match=r"mine\.duckdb"):
        tally(Warehouse(path))
    assert path.read_bytes() == before


def test_a_migration_runs_once_and_whole(warehouse, tmp_path, monkeypatch):
    script = tmp_path / f"v{database.FORMAT + 1}" / "change.sql"
    script.parent.mkdir()
    monkeypatch.setattr(database, "MIGRATIONS", tmp_path)
    monkeypatch.setattr(database, "FORMAT", database.FORMAT + 1)
    script.write_text("UPDATE tally SET n = n + 1; SELECT error('interrupted');")
    with pytest.raises(duckdb.Error):
        tally(warehouse)
    script.write_text("UPDATE tally SET n = n + 1;")
    assert tally(warehouse) == tally(warehouse) == [(1,)]


def test_older_tools_can_open_the_file(warehouse):
    with duckdb.connect(warehouse.path, read_only=True) as db:
        [(version,)] = db.execute(
            "SELECT tags['storage_version'] FROM duckdb_databases() WHERE path IS NOT NULL"
        ).fetchall()
    assert version.startswith("v1.4.0")


@pytest.mark.parametrize("rows", [100_000, 600_000], ids=["in the log", "in the file"])
def test_a_full_disk_leaves_the_warehouse_whole(warehouse, rows):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    # A cap on the size of files fails writes as a full disk does.
    resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, limits[1]))
    try:
        with pytest.raises(WarehouseError, match="disk has room"), warehouse.connect() as db:
            db.execute(f"INSERT INTO tally SELECT hash(range) % 2000000000 FROM range({rows})")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert tally(warehouse) == [(0,)]
