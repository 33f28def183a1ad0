"""A throwaway S3 server on loopback, and a bucket in it for each test."""

import json
import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path

import pytest

KEY, SECRET = "tests-only", "tests-only-7fj2k"
_numbers = count()


def client(port):
    import s3fs

    return s3fs.S3FileSystem(
        key=KEY,
        secret=SECRET,
        endpoint_url=f"http://127.0.0.1:{port}",
        use_listings_cache=False,
        skip_instance_cache=True,
        config_kwargs={"retries": {"max_attempts": 0}},
    )


@contextmanager
def server():
    """The port of a new server. Skips the test where there is no SeaweedFS, or fails it in CI."""
    if (weed := shutil.which("weed")) is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            "SeaweedFS is not on the path. conda-forge has it, as seaweedfs"
        )
    from prefect_api import wait_for

    with ExitStack() as stack:
        ports = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(8)
        ]
    names = [f"{part}.port{kind}" for part in ("s3", "master", "volume", "filer") for kind in ("", ".grpc")]
    user = {
        "name": "tester",
        "credentials": [{"accessKey": KEY, "secretKey": SECRET}],
        "actions": ["Admin", "Read", "Write", "List"],
    }
    with tempfile.TemporaryDirectory(prefix="s3-") as name:
        Path(name, "users.json").write_text(json.dumps({"identities": [user]}))
        options = [
            "-dir=.",
            "-ip=127.0.0.1",
            "-ip.bind=127.0.0.1",
            "-s3",
            "-s3.config=users.json",
            "-s3.port.iceberg=0",
        ]
        options += [
            "-master.telemetry=false",
            "-master.volumeSizeLimitMB=64",
            "-volume.max=1000",
            "-volume.minFreeSpace=0",
        ]
        options += [f"-{option}={port}" for option, port in zip(names, ports, strict=True)]
        with Path(name, "log").open("w") as log:
            process = subprocess.Popen([weed, "server", *options], cwd=name, stdout=log, stderr=log)

        def answers():
            assert process.poll() is None, Path(name, "log").read_text()[-2000:]
            with suppress(Exception):
                socket.create_connection(("127.0.0.1", ports[0])).close()
                files = client(ports[0])
                files.makedirs("ready", exist_ok=True)
                files.pipe_file("ready/file", b"x" * 10_000)
                return True
            return False

        try:
            wait_for(answers)
            yield ports[0]
        finally:
            process.kill()
            process.wait()


class Bucket:
    """A new, empty bucket."""

    def __init__(self, port, monkeypatch):
        import s3fs

        self.port, self.files, self.url = port, client(port), f"s3://bucket-{next(_numbers)}"
        self.files.mkdir(self.url)
        settings = {
            "ACCESS_KEY_ID": KEY,
            "SECRET_ACCESS_KEY": SECRET,
            "ENDPOINT_URL": f"http://127.0.0.1:{port}",
        }
        for name, value in settings.items():
            monkeypatch.setenv(f"AWS_{name}", value)
        s3fs.S3FileSystem.clear_instance_cache()

    def put(self, name, text):
        self.files.pipe_file(f"{self.url}/{name}", text.encode())

    def get(self, name):
        return self.files.cat_file(f"{self.url}/{name}")

    def names(self, folder=""):
        return sorted(path.split("/", 1)[1] for path in self.files.find(f"{self.url}/{folder}"))
