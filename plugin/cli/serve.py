"""`prefect-reliability serve`."""

import signal
from contextlib import suppress
from pathlib import Path

from prefect_reliability.cli.options import ConfigFile
from prefect_reliability.cli.run import check_runnable
from prefect_reliability.cli.terminal import console, plain
from prefect_reliability.deployments.server import prefect_api
from prefect_reliability.schemas.config import load_config


def serve(*, config: ConfigFile = Path("reliability.toml")) -> int:
    """Run nightly, and whenever warranty data lands, until stopped.

    Starts a Prefect server on this machine unless PREFECT_API_URL is set.
    """
    project = load_config(config)
    check_runnable(project)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), prefect_api(full=True) as url:
        from prefect.settings import get_current_settings

        from prefect_reliability.deployments.serving import serve_project
        from prefect_reliability.tasks.events import ARRIVED, resource_id

        watched = [
            source.path for source in project.sources.values() if source.kind == "warranty" and source.path
        ]
        lines = [
            f"Serving {project.name}. Stop with Ctrl-C.",
            f"  Nightly:   {project.nightly} ({project.zone})",
            f"  Watching:  {', '.join(watched) or 'nothing, since no warranty source has a path'}",
            f"  Event:     {ARRIVED} on {resource_id(project)}",
            f"  Prefect:   {get_current_settings().ui_url or url.removesuffix('/api')}",
        ]
        serve_project(project, ready=lambda: console.print(plain("\n".join(lines))))
    console.print("Stopped.")
    return 0
