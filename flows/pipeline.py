"""From files to published figures: each stage as a flow, and all of them as one."""

from collections.abc import Sequence
from datetime import date
from pathlib import Path
from typing import Any, TypeVar

from prefect import flow

from prefect_reliability.pipeline.ingest import IngestResult
from prefect_reliability.pipeline.publish import RunResult
from prefect_reliability.pipeline.refit import Fits
from prefect_reliability.pipeline.results import refusal_lines
from prefect_reliability.pipeline.run import Run, open_run
from prefect_reliability.pipeline.stages import at_once
from prefect_reliability.schemas.errors import ReliabilityError
from prefect_reliability.tasks.decide import forecast_events, measure_kpis, plan_maintenance
from prefect_reliability.tasks.ingest import ingest_sources
from prefect_reliability.tasks.publish import publish_results
from prefect_reliability.tasks.refit import refit_models, thread_runner

Result = TypeVar("Result")


class IncompleteRunError(ReliabilityError):
    """A source was refused or a fit failed. All else was done, and `result` is what the flow would have returned."""

    result: Any


@flow(name="reliability-refresh", task_runner=thread_runner(), persist_result=False)
def refresh(config: str | Path = "reliability.toml", as_of: date | None = None) -> RunResult:
    """Load new data, refit what changed, plan, forecast and publish.

    Args:
        config: The path of the config.
        as_of: Use only what was known on this date. By default, today.

    Returns:
        What was published.

    Raises:
        IncompleteRunError: A source was refused or a fit failed. The rest was published.

    Example:
        >>> from prefect_reliability.flows import refresh
        >>> result = refresh("steel/reliability.toml")
        >>> result.problems, result.report.name
        ((), 'report.html')
    """
    with open_run(config, as_of) as run:
        ingest_sources(run)
        return _publish(run, refit_models(run))


@flow(name="reliability-ingest", persist_result=False)
def ingest(config: str | Path = "reliability.toml") -> IngestResult:
    """Validate new and changed data, and load it into the warehouse.

    Args:
        config: The path of the config.

    Returns:
        The counts of rows `read`, `loaded`, `duplicate`, `ignored`, `quarantined` and `released`.

    Raises:
        IncompleteRunError: A source was refused. The others were loaded.

    Example:
        >>> from prefect_reliability.flows import ingest
        >>> ingest("steel/reliability.toml").quarantined
        0
    """
    with open_run(config) as run:
        loaded = ingest_sources(run)
    return raise_if_problems(refusal_lines(loaded.refused), loaded)


@flow(name="reliability-refit", task_runner=thread_runner(), persist_result=False)
def refit(config: str | Path = "reliability.toml", as_of: date | None = None) -> Fits:
    """Fit the models to what the warehouse holds, and store the fits.

    Args:
        config: The path of the config.
        as_of: Use only what was known on this date. By default, today.

    Returns:
        The fits, with their `problems`.

    Raises:
        IncompleteRunError: A fit failed. The others were stored.

    Example:
        >>> from prefect_reliability.flows import ingest, refit
        >>> loaded = ingest("steel/reliability.toml")
        >>> len(refit("steel/reliability.toml").problems)
        0
    """
    with open_run(config, as_of) as run:
        fits = refit_models(run)
    return raise_if_problems(fits.problems, fits)


@flow(name="reliability-publish", task_runner=thread_runner(), persist_result=False)
def publish(config: str | Path = "reliability.toml", as_of: date | None = None) -> RunResult:
    """Plan, forecast and publish from the stored fits. One that no longer matches the data is refitted first.

    Args:
        config: The path of the config.
        as_of: Use only what was known on this date. By default, today.

    Returns:
        What was published.

    Raises:
        IncompleteRunError: A source stands refused or a fit failed. The rest was published.

    Example:
        >>> from prefect_reliability.flows import ingest, publish
        >>> loaded = ingest("steel/reliability.toml")
        >>> publish("steel/reliability.toml").tables["fits"]["events"][0]
        30
    """
    with open_run(config, as_of) as run:
        return _publish(run, refit_models(run))


def _publish(run: Run, fits: Fits) -> RunResult:
    outputs = at_once(run, fits, plan_maintenance, forecast_events, measure_kpis)
    result = publish_results(run, fits, *outputs)
    return raise_if_problems(result.problems, result)


def raise_if_problems(problems: Sequence[str], result: Result) -> Result:
    """Problems fail the flow run, since a green run is one that nobody opens."""
    if not problems:
        return result
    error = IncompleteRunError("\n".join(problems))
    error.result = result
    raise error
