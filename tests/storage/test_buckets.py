"""Sources, publications and the warehouse in a real S3 server."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import s3fs
from bucket_project import BucketProject
from s3 import KEY, SECRET
from small_project import AS_OF, Project, claims

from prefect_reliability.blocks import ReliabilityWarehouse
from prefect_reliability.cli import exit_status
from prefect_reliability.pipeline.inbox import Arrivals
from prefect_reliability.pipeline.ingest import ingest_sources
from prefect_reliability.pipeline.run import open_run
from prefect_reliability.schemas.config import load_config
from prefect_reliability.schemas.errors import ConfigError, WarehouseError
from prefect_reliability.storage import store
from prefect_reliability.storage.lease import Lease
from prefect_reliability.storage.store import ConflictError, Store, StoreError, StoreUnavailableError


def test_workers_in_empty_folders_carry_on_from_each_other(bucket, tmp_path, monkeypatch, capsys):
    project = BucketProject(bucket, tmp_path, top="keep_runs = 2\n")
    first = project.run()
    assert (
        project.events() == {"A": 20, "B": 30}
        and first.report_url == f"{bucket.url}/runs/{first.run_id}/report.html"
    )
    fetched, download = [], Store.download
    monkeypatch.setattr(
        Store, "download", lambda self, url, path: (fetched.append(url), download(self, url, path))
    )
    project.deliver("second.csv", claims("A", 40, first=20))
    second = project.run()
    assert [url.rpartition("/")[2] for url in fetched] == ["fleet.duckdb", "second.csv"]
    assert project.events() == {"A": 60, "B": 30} and project.table("fits")["reused"].to_list() == [
        False,
        True,
    ]
    assert second.new_alerts["alert"].to_list() == ["large_move"]
    third = project.run()
    assert third.new_alerts.is_empty()
    assert {name.split("/")[1] for name in bucket.names("runs")} == {second.run_id, third.run_id}

    project.deliver("third.csv", claims("B", 1, first=30))
    assert exit_status(["status", "--config", str(project.worker())]) == 0
    assert "third.csv" in capsys.readouterr().out
    count = ReliabilityWarehouse(path=f"{bucket.url}/fleet.duckdb").query("SELECT count(*) FROM loads")
    assert count.item() == 3


def test_a_file_overwritten_at_once_with_the_same_size_is_read_again(bucket, tmp_path):
    project = BucketProject(bucket, tmp_path)
    project.deliver("more.csv", claims("A", 1, first=20))
    project.run()
    project.deliver("more.csv", claims("A", 1, first=21))
    project.run()
    assert project.events()["A"] == 22


def test_the_watcher_sees_a_new_object(bucket, tmp_path):
    project = BucketProject(bucket, tmp_path)
    arrivals = Arrivals(load_config(project.worker()))
    arrivals.settled(0)
    arrivals.announced(arrivals.settled(10))
    project.deliver("new.csv", claims("A", 1, first=20))
    project.deliver("new.csv.part", [])
    assert arrivals.settled(20) == [] and [str(file) for _, file in arrivals.settled(30)] == [
        f"{bucket.url}/inbox/claims/new.csv"
    ]


@pytest.mark.parametrize("key", ["warehouse", "publish", "path"])
def test_a_missing_bucket_is_named(bucket, tmp_path, key):
    project, url = Project(tmp_path), "s3://no-such-bucket/fleet"
    if key == "path":
        project.file.write_text(project.file.read_text().replace("inbox/claims", url))
        assert "no such bucket" in project.run().problems[0]
    else:
        project.configure(top=f'{key} = "{url}"\n')
        with pytest.raises(StoreError, match="no such bucket"):
            project.run()
    assert not bucket.files.exists("no-such-bucket")


def test_refused_credentials_and_a_closed_port_are_told_apart(bucket, monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong-secret-5521")
    with pytest.raises(StoreError, match="credentials") as refused:
        Store(bucket.url).files(f"{bucket.url}/*")
    assert "5521" not in str(refused.value) and refused.value.__suppress_context__
    monkeypatch.setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:1")
    s3fs.S3FileSystem.clear_instance_cache()
    with pytest.raises(StoreUnavailableError):
        Store(bucket.url).read(f"{bucket.url}/file")


def test_credentials_come_from_a_block_and_are_never_published(bucket, tmp_path, monkeypatch, prefect_server):
    from prefect.blocks.system import Secret

    from prefect_reliability.flows import refresh

    Secret(value={"key": KEY, "secret": SECRET}).save("store", overwrite=True)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong")
    project = BucketProject(bucket, tmp_path, top='storage_block = "store"\n')
    refresh(project.worker(), AS_OF)
    assert project.events() == {"A": 20, "B": 30}
    assert not [name for name in bucket.names() if SECRET.encode() in bucket.get(name)]


@pytest.mark.parametrize(
    "line", ['publish = "s3://me:secret@bucket/x"', 'warehouse = "gs://bucket/x.duckdb"']
)
def test_urls_that_cannot_be_used_safely_are_config_errors(tmp_path, line):
    with pytest.raises(ConfigError, match=line.split()[0]) as error:
        load_config(Project(tmp_path, top=f"{line}\n").file)
    assert "secret" not in str(error.value)


@pytest.mark.parametrize("megabytes", [1, 11])
def test_a_conditional_write_lets_one_of_two_writers_through(bucket, tmp_path, monkeypatch, megabytes):
    monkeypatch.setattr(store, "PART_BYTES", 5 * 2**20)
    files, url, path = Store(bucket.url), f"{bucket.url}/file", tmp_path / "file"
    path.write_bytes(b"x" * megabytes * 2**20)
    first = files.write_if(url, b"first", None)
    assert files.write_if(url, path, first) == files.file(url).version
    for stale in (first, None):
        with pytest.raises(ConflictError):
            files.write_if(url, path, stale)
    assert bucket.get("file") == path.read_bytes()


def test_a_lease_has_one_holder_at_a_time_and_lapses_with_a_dead_one(bucket):
    url, inside = f"{bucket.url}/lease", []
    bucket.put("lease", json.dumps({"id": "gone", "machine": "another", "process": 1, "seconds": 0.5}))

    def work(number):
        with Lease(Store(url), url, 5):
            inside.append(number)
            time.sleep(0.1)
            inside.append(number)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    assert inside[::2] == inside[1::2] and sorted(inside[::2]) == [0, 1, 2, 3]


def test_a_run_that_lost_its_lease_overwrites_nothing(bucket, tmp_path):
    project = BucketProject(bucket, tmp_path)
    with (
        pytest.raises(WarehouseError, match="overwrote nothing"),
        open_run(project.worker(), AS_OF) as stalled,
    ):
        ingest_sources(stalled.config)
        bucket.put("fleet.duckdb.lease", "{}")  # As if it had lapsed.
        project.deliver("second.csv", claims("A", 5, first=20))
        project.run()
        kept = bucket.get("fleet.duckdb")
    assert bucket.get("fleet.duckdb") == kept and project.events()["A"] == 25
