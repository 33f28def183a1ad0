"""A Prefect server on loopback that ends with the process that started it, even one ended by `kill -9`.

It prints its port once it is ready, and stops when its standard input closes. Its password is in the environment.
"""

import gc
import os
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from filelock import FileLock

from prefect_reliability.deployments import access


def main(kind: str, wanted_port: int, more_origins: list[str]) -> None:
    ready = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    try:
        listener = socket.create_server(("127.0.0.1", wanted_port))
    except OSError:
        listener = socket.create_server(("127.0.0.1", 0))
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    port = listener.getsockname()[1]
    origins = [f"http://127.0.0.1:{port}", f"http://localhost:{port}", *more_origins]
    os.environ.update(
        PREFECT_SERVER_API_HOST="127.0.0.1",
        PREFECT_SERVER_API_PORT=str(port),
        PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS=",".join(origins),
    )
    if kind == "embedded":
        # Block types serve the UI, and a block registers its own when saved. A later server must not think it done.
        unused = ("UI_ENABLED", "API_BLOCKS_REGISTER_ON_START", "MEMOIZE_BLOCK_AUTO_REGISTRATION")
        os.environ.update({f"PREFECT_{name}": "false" for name in unused})

    gc.disable()  # Starting up makes millions of objects and frees almost none.
    from prefect.settings import get_current_settings

    home = get_current_settings().home
    # Two servers that create Prefect's database at once both fail.
    starting, alive = FileLock(home / "prefect-reliability.lock"), access.port_lock(home, port)

    def started() -> None:
        access.hide_database(home)
        if kind == "full":
            alive.acquire()
        print(port, file=ready, flush=True)

    if app := _prefect_app(ephemeral=kind == "embedded"):
        guarded = access.Guard(app, os.environ["PREFECT_SERVER_API_AUTH_STRING"], origins)
        _serve_app(guarded, listener, starting, started)
    else:
        listener.close()
        _serve_by_command(port, starting, started)
    os._exit(0)  # The database is closed, and unloading the server's modules takes seconds.


def _prefect_app(*, ephemeral: bool) -> Any:
    """None where this Prefect no longer has the function, which is not part of its public interface."""
    try:
        from prefect.server.api.server import create_app

        return create_app(ephemeral=ephemeral, final=True)
    except (ImportError, TypeError):
        return None


def _serve_app(app: Any, listener: socket.socket, starting: FileLock, started: Callable[[], None]) -> None:
    import uvicorn

    class Server(uvicorn.Server):
        async def startup(self, sockets: list[socket.socket] | None = None) -> None:
            with starting:
                await super().startup(sockets)
            gc.freeze()
            gc.enable()
            if self.started:
                threading.Thread(target=self.stop_when_orphaned, daemon=True).start()
                started()

        def stop_when_orphaned(self) -> None:
            os.read(sys.stdin.fileno(), 1)
            self.should_exit = True

    Server(uvicorn.Config(app, log_level="error", lifespan="on", timeout_graceful_shutdown=3)).run([listener])


def _serve_by_command(port: int, starting: FileLock, started: Callable[[], None]) -> None:
    """`prefect server start`, which is slower, and asks for the password with every event."""
    import httpx

    print("Using `prefect server start`. Events posted to it need its password.", file=sys.stderr)
    command = [sys.executable, "-P", "-m", "prefect", "server", "start", "--host=127.0.0.1", f"--port={port}"]
    with starting:
        server = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL)
        while server.poll() is None:
            with suppress(httpx.HTTPError):
                httpx.get(f"http://127.0.0.1:{port}/api/health", trust_env=False).raise_for_status()
                break
            time.sleep(0.2)

    def stop_with_parent() -> None:
        os.read(sys.stdin.fileno(), 1)
        server.terminate()

    if server.poll() is None:
        started()
        threading.Thread(target=stop_with_parent, daemon=True).start()
    server.wait()


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), sys.argv[3:])
