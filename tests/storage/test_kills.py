"""Two workers at once, each starting in an empty folder and often killed, lose and double nothing."""

import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
from bucket_project import BucketProject
from small_project import AS_OF, claims

KILLS = 20
# One process imports everything once, and forks each worker. A worker is killed just before its nth write to
# the bucket or the database, so that every step of a run is hit.
LAUNCHER = f"""
import os, signal, sys, traceback
import great_expectations, psycopg, s3fs, sqlalchemy
from prefect_reliability.outputs import database
from prefect_reliability.pipeline.stages import run_pipeline
from prefect_reliability.storage.store import Store

def fatal(function):
    def write(*arguments):
        global left
        if (left := left - 1) == 0:
            os.kill(os.getpid(), signal.SIGKILL)
        return function(*arguments)
    return write

# The driver makes its blocking methods from coroutines alone, so the stand-in must be one too.
upload = fatal(s3fs.S3FileSystem._put_file)
async def put_file(*arguments):
    return await upload(*arguments)

s3fs.S3FileSystem._put_file, Store.write_if = put_file, fatal(Store.write_if)
database._replace_rows = fatal(database._replace_rows)
for line in sys.stdin:
    config, left = line.split()[0], int(line.split()[1])
    if not (child := os.fork()):
        try:
            os._exit(run_pipeline(config, "{AS_OF}").exit_status)
        finally:
            traceback.print_exc()
            os._exit(3)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""


def test_twenty_kills_and_two_workers_lose_and_double_nothing(bucket, postgres, tmp_path, monkeypatch):
    monkeypatch.setenv("BI_URL", postgres.url)
    project = BucketProject(bucket, tmp_path, more='[destinations.bi]\nurl_env = "BI_URL"\n')
    tables = len(project.run().tables)
    writes, statuses, faults, done = 3 * tables + 4, [], [], threading.Event()
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[1] / "support")}

    def work(numbers):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "env": environment}
        with subprocess.Popen([sys.executable, "-c", LAUNCHER], **pipes) as launcher:
            for number, step in numbers:
                project.deliver(f"{number}.csv", claims("A", 1, first=20 + number))
                print(project.worker(), step, file=launcher.stdin, flush=True)
                statuses.append(int(launcher.stdout.readline()))

    def read():
        connection = postgres.connect(autocommit=True)
        while not done.wait(0.2):
            try:
                run_id = project.latest()
                loaded = project.table("loads", run_id).filter(source="claims")["loaded"].sum()
                assert project.table("fits", run_id)["events"].sum() == loaded
                assert len(bucket.names(f"runs/{run_id}")) >= 2 * tables + 2
                query = "SELECT (SELECT sum(events) FROM fits) = (SELECT sum(loaded) FROM loads WHERE source = 'claims')"
                assert connection.execute(query).fetchone() == (True,)
            except Exception as error:
                faults.append(error)

    steps = [2, 3, 4, 5, *np.linspace(6, writes - 12, KILLS - 4).astype(int), writes - 3, writes, 0]
    jobs = list(enumerate(np.random.default_rng(0).permutation(steps)))
    reader, *workers = [
        threading.Thread(target=read),
        *(threading.Thread(target=work, args=(jobs[side::2],)) for side in (0, 1)),
    ]
    for thread in (reader, *workers):
        thread.start()
    for worker in workers:
        worker.join()
    done.set()
    reader.join()
    # A worker whose file the other has already loaded makes fewer writes, and may get to the end.
    assert not faults and set(statuses) == {-9, 0} and statuses.count(-9) >= KILLS
    assert not project.run().problems
    assert (
        project.events()
        == {"A": 20 + len(jobs), "B": 30}
        == dict(postgres.run('SELECT "group", events FROM fits'))
    )
    assert project.table("loads")["duplicate"].sum() == 0
