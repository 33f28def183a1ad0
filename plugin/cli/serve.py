"""`prefect-reliability serve`."""

import signal
from contextlib import suppress

from prefect_reliability.cli.options import DEFAULT_CONFIG, ConfigFile
from prefect_reliability.cli.run import check_runnable
from prefect_reliability.cli.terminal import console, plain
from prefect_reliability.deployments.server import prefect_api
from prefect_reliability.schemas.config import Config, load_config
from prefect_reliability.schemas.events import ARRIVED


def serve(*, config: ConfigFile = DEFAULT_CONFIG) -> int:
    """Run nightly, and whenever warranty data lands, until stopped.

    Starts a Prefect server on this machine, with a password, unless PREFECT_API_URL is set.
    """
    project = load_config(config)
    check_runnable(project)
    nightly = f"{project.nightly} ({project.zone})"  # A zone with no name is told before Prefect starts.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        while _serve(project, nightly):
            console.print("Prefect's server has died. Starting it again.")
    console.print("Stopped.")
    return 0


def _serve(project: Config, nightly: str) -> bool:
    """Returns whether it ended because its own server died."""
    with prefect_api(full=True) as api:
        from prefect.settings import get_current_settings

        from prefect_reliability.deployments.serving import serve_project
        from prefect_reliability.pipeline.polling import polled_sources
        from prefect_reliability.tasks.events import resource_id

        watched = [
            source.path for source in project.sources.values() if source.kind == "warranty" and source.path
        ]
        watched += [f"the query of {name}" for name in polled_sources(project)]
        lines = [
            f"Serving {project.name}. Stop with Ctrl-C.",
            f"  Nightly:   {nightly}",
            f"  Watching:  {', '.join(watched) or 'nothing, since no warranty source has a path or a query'}",
            f"  Event:     {ARRIVED} on {resource_id(project)}",
            f"  Prefect:   {get_current_settings().ui_url or api.url.removesuffix('/api')}",
        ]
        if api.password_from:
            lines.append(f"  Sign in:   with the password in {api.password_from}")
        serve_project(project, api, ready=lambda: console.print(plain("\n".join(lines)), soft_wrap=True))
        return api.ended()
