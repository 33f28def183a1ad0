"""`prefect-reliability run`."""

import gc
import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import date
from importlib import import_module

from prefect_reliability.cli.options import DEFAULT_CONFIG, AsOf, ConfigFile, parse_as_of
from prefect_reliability.cli.terminal import complain, errors, progress
from prefect_reliability.deployments.server import prefect_api
from prefect_reliability.pipeline.run import run_lock
from prefect_reliability.schemas.config import Config, load_config
from prefect_reliability.schemas.config.load import raise_if_unsettled


def run(*, config: ConfigFile = DEFAULT_CONFIG, as_of: AsOf = None) -> int:
    """Ingest, validate, refit, plan and publish. No server is needed."""
    project, day = load_config(config), parse_as_of(as_of)
    check_runnable(project)
    with ExitStack() as stack:
        # Queue before starting a server, so that waiting runs cost nothing.
        with progress():
            stack.enter_context(run_lock(project))
        stack.enter_context(prefect_session())
        return run_config(project, day)


def check_runnable(config: Config) -> None:
    """Raise `ConfigError` now, before Prefect starts, for an open question or a model kind that cannot be imported."""
    raise_if_unsettled(config)
    for model in config.models.values():
        if ":" in model.kind:
            from prefect_reliability.models.registry import model_kind

            model_kind(model.kind)


@contextmanager
def prefect_session() -> Iterator[None]:
    """A Prefect API for the block's flows, whose logs go to Prefect and not to the terminal."""
    if "PREFECT_LOGGING_LEVEL" not in os.environ:
        os.environ.setdefault(
            "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", logging.getLevelName(logging.CRITICAL)
        )
    with ExitStack() as stack:
        with progress("Starting Prefect"), _gc_paused():
            stack.enter_context(prefect_api(meanwhile=_import_the_stages))
        yield


@contextmanager
def _gc_paused() -> Iterator[None]:
    """Imports make millions of objects that live to the end, which the garbage collector would walk again and again."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _import_the_stages() -> None:
    """The slow imports, done while the server starts."""
    for module in ("prefect_reliability.flows", "great_expectations"):
        import_module(module)


def run_config(config: Config, as_of: date | None = None) -> int:
    """Run `refresh` on one config, print its summary, and return the exit status."""
    from prefect_reliability.cli.summary import print_report_path, print_summary
    from prefect_reliability.flows import IncompleteRunError, refresh

    try:
        with progress():
            result = refresh(str(config.file), as_of)
    except IncompleteRunError as error:
        result = error.result
    print_summary(config.name, result.manifest, result.tables)
    for problem in result.problems:
        errors.print()
        complain(problem)
    print_report_path(config)
    return result.exit_status
