"""A Prefect server on loopback that ends with the process that started it, even one ended by `kill -9`.

It prints its port once it is ready, and stops when its standard input closes.
"""

import gc
import os
import socket
import sys
import threading


def main(kind: str, wanted_port: int) -> None:
    ready = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    try:
        listener = socket.create_server(("127.0.0.1", wanted_port))
    except OSError:
        listener = socket.create_server(("127.0.0.1", 0))
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    port = listener.getsockname()[1]
    os.environ.update(PREFECT_SERVER_API_HOST="127.0.0.1", PREFECT_SERVER_API_PORT=str(port))
    if kind == "embedded":
        # Block types serve the UI, and a block registers its own when saved. A later server must not think it done.
        unused = ("UI_ENABLED", "API_BLOCKS_REGISTER_ON_START", "MEMOIZE_BLOCK_AUTO_REGISTRATION")
        os.environ.update({f"PREFECT_{name}": "false" for name in unused})

    gc.disable()  # Starting up makes millions of objects and frees almost none.
    import uvicorn
    from filelock import FileLock
    from prefect.server.api.server import create_app
    from prefect.settings import get_current_settings

    # Two servers that create Prefect's database at once both fail.
    starting = FileLock(get_current_settings().home / "prefect-reliability.lock")

    class Server(uvicorn.Server):
        async def startup(self, sockets: list[socket.socket] | None = None) -> None:
            with starting:
                await super().startup(sockets)
            gc.freeze()
            gc.enable()
            if self.started:
                threading.Thread(target=self.stop_when_orphaned, daemon=True).start()
                print(port, file=ready, flush=True)

        def stop_when_orphaned(self) -> None:
            os.read(sys.stdin.fileno(), 1)
            self.should_exit = True

    app = create_app(ephemeral=kind == "embedded", final=True)
    Server(uvicorn.Config(app, log_level="error", lifespan="on", timeout_graceful_shutdown=3)).run([listener])
    os._exit(0)  # The database is closed, and unloading the server's modules takes seconds.


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
