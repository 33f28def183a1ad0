"""The command line. A command's module is imported only when it runs, so that help and mistakes answer at once."""

import io
import sys
from collections.abc import Sequence

from cyclopts import App, CycloptsError, Parameter

from prefect_reliability import __version__
from prefect_reliability.cli.terminal import complain
from prefect_reliability.deployments.server import switch_off_telemetry
from prefect_reliability.schemas.errors import ConfigError, ReliabilityError

_COMMANDS = {
    "demo": "Run the examples end to end.",
    "init": "Write a starter config from your own files.",
    "check": "Validate the config and the inputs, and write nothing.",
    "run": "Ingest, validate, refit, plan and publish.",
    "serve": "Keep the figures current: nightly, and whenever warranty data lands.",
    "status": "Show the last run, and whatever is held or refused.",
    "backtest": "Score past forecasts against what then happened.",
}


def _app() -> App:
    app = App(
        name="prefect-reliability",
        help="Reliability metrics, forecasts and maintenance schedules from your own files.",
        version=__version__,
        default_parameter=Parameter(negative=()),
        result_action="return_value",
    )
    for order, (name, summary) in enumerate(_COMMANDS.items()):
        app.command(f"{__name__}.{name}:{name}", name=name, help=summary, sort_key=order)
    return app


def exit_status(arguments: Sequence[str]) -> int:
    """Run one command: 0 for success, 1 for a refused input or failed fit, 2 for wrong config or usage."""
    switch_off_telemetry()
    try:
        return int(_app()(list(arguments), exit_on_error=False) or 0)
    except CycloptsError:
        return 2
    except ReliabilityError as error:
        complain(str(error))
        return 2 if isinstance(error, ConfigError) else 1


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A log redirected on Windows, or an ASCII locale, cannot encode every name in the user's data.
        sys.stdout.reconfigure(errors="backslashreplace")
    sys.exit(exit_status(sys.argv[1:]))
