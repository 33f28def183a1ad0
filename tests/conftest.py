"""Fixtures for every test: the real data, and one Prefect server with telemetry off."""

import os
import tempfile
from contextlib import closing
from datetime import date
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.update(
    DO_NOT_TRACK="1",
    GX_ANALYTICS_ENABLED="false",
    PREFECT_SERVER_ANALYTICS_ENABLED="false",
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY="false",
    PREFECT_HOME=tempfile.mkdtemp(prefix="prefect-home-"),
    AWS_EC2_METADATA_DISABLED="true",
    MPLBACKEND="Agg",
    # The tests already fill the cores, and idle BLAS threads spin.
    OPENBLAS_NUM_THREADS="1",
)
os.environ.pop("PREFECT_API_URL", None)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def public_data():
    """Other people's files, which are never copied into this project."""
    folder = ROOT.parent / "shared" / "data" / "public"
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            "The public data is not at ../shared/data/public."
        )
    return folder


@pytest.fixture(scope="session")
def printed_data():
    """Tables printed in the papers."""
    return ROOT / "examples" / "printed"


@pytest.fixture(scope="session")
def prefect_server():
    """The URL of a real Prefect server on loopback, which this process's flows also use."""
    from prefect.settings import PREFECT_API_URL
    from prefect.testing.utilities import prefect_test_harness

    with prefect_test_harness(server_startup_timeout=180):
        yield PREFECT_API_URL.value()


@pytest.fixture(scope="session")
def postgres_port():
    """The port of a real PostgreSQL server on loopback."""
    from postgres import cluster

    with cluster() as port:
        yield port


@pytest.fixture
def postgres(postgres_port):
    """An empty database on that server."""
    from postgres import Database

    with closing(Database(postgres_port)) as database:
        yield database


@pytest.fixture(scope="session")
def demo_fleet(tmp_path_factory):
    """The demo's simulated fleet, published as of two dates a month apart. This is the second run."""
    from prefect_reliability.examples import write_demo
    from prefect_reliability.pipeline.stages import run_pipeline

    config = write_demo(tmp_path_factory.mktemp("demo"), today=date(2025, 6, 30))[-1]
    run_pipeline(config, date(2025, 5, 31))
    return run_pipeline(config, date(2025, 6, 30))


@pytest.fixture(scope="session")
def s3_port():
    """The port of a real S3 server on loopback."""
    from s3 import server

    with server() as port:
        yield port


@pytest.fixture
def bucket(s3_port, monkeypatch):
    """An empty bucket on that server, with test credentials in the environment."""
    from s3 import Bucket

    return Bucket(s3_port, monkeypatch)
