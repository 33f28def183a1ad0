"""A throwaway PostgreSQL cluster on loopback, and a database in it for each test."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import pytest

PASSWORD = "tests-only-3kq9"
_numbers = count()


def _programs():
    """Debian keeps the server's programs off the path."""
    found = [*sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))[::-1], shutil.which("initdb")]
    return Path(found[0]).resolve().parent if found[0] else None


@contextmanager
def cluster():
    """The port of a new cluster. Skips the test where there is no PostgreSQL, or fails it in CI."""
    programs = _programs()
    if programs is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            "PostgreSQL is not installed. On Debian: apt-get install postgresql"
        )
    import psycopg
    from prefect_api import wait_for

    # PostgreSQL will not run as root.
    user = {"user": "nobody"} if os.geteuid() == 0 else {}
    with tempfile.TemporaryDirectory(prefix="postgres-") as name:
        folder = Path(name)
        (folder / "password").write_text(PASSWORD)
        for path in (folder, folder / "password") if user else ():
            shutil.chown(path, **user)
        options = ["-U", "tester", "-A", "scram-sha-256", "--pwfile=password", "-E", "UTF8", "--locale=C"]
        subprocess.run(
            [programs / "initdb", "-D", "data", "--no-sync", *options],
            cwd=folder,
            check=True,
            stdout=subprocess.DEVNULL,
            **user,
        )
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        settings = ["listen_addresses=127.0.0.1", "unix_socket_directories=", "fsync=off", "timezone=UTC"]
        command = [programs / "postgres", "-D", "data", "-p", str(port), *(f"--{one}" for one in settings)]
        with (folder / "log").open("w") as log:
            server = subprocess.Popen(command, cwd=folder, stderr=log, **user)

        def answers():
            assert server.poll() is None, (folder / "log").read_text()
            try:
                return psycopg.connect(url_of(port, "postgres")).close() or True
            except psycopg.OperationalError:
                return False

        try:
            wait_for(answers)
            yield port
        finally:
            server.send_signal(3)  # Its immediate shutdown.
            server.wait(60)


def url_of(port, name):
    return f"postgresql://tester:{PASSWORD}@127.0.0.1:{port}/{name}"


class Database:
    """A new, empty database."""

    def __init__(self, port):
        import psycopg

        self.port, self.name = port, f"test_{next(_numbers)}"
        self.url = url_of(port, self.name)
        with psycopg.connect(url_of(port, "postgres"), autocommit=True) as admin:
            admin.execute(f"CREATE DATABASE {self.name}")
        self._connections = []
        self._own = self.connect(autocommit=True)

    def connect(self, **options):
        import psycopg

        self._connections.append(psycopg.connect(self.url, **options))
        return self._connections[-1]

    def run(self, sql, *parameters):
        """Commit a statement, and return its rows if it has any."""
        cursor = self._own.execute(sql, parameters or None)
        return cursor.fetchall() if cursor.description else None

    def close(self):
        for connection in self._connections:
            connection.close()
