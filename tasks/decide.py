"""Tasks that draw decisions and measures from the fits and their data."""

from prefect import task

from prefect_reliability.pipeline import stages
from prefect_reliability.pipeline.refit import Fits
from prefect_reliability.pipeline.results import StageOutput
from prefect_reliability.pipeline.run import Run
from prefect_reliability.tasks.retries import UNCACHED


@task(name="plan-maintenance", **UNCACHED)
def plan_maintenance(run: Run, fits: Fits) -> StageOutput:
    """Find each policy's best interval, and schedule each unit's next job.

    Args:
        run: From `open_run`.
        fits: From `refit_models`.

    Returns:
        An output for `publish_results`, whose `tables` include `policies`, `schedule` and `workload`.

    Example:
        >>> from prefect_reliability import tasks
        >>> with tasks.open_run("steel/reliability.toml") as run:
        ...     loaded = tasks.ingest_sources(run)
        ...     plans = tasks.plan_maintenance(run, tasks.refit_models(run))
        >>> plans.tables["policies"].height
        1
    """
    return stages.plan_stage(run, fits)


@task(name="forecast-events", **UNCACHED)
def forecast_events(run: Run, fits: Fits) -> StageOutput:
    """Forecast failures and cost, and work out the reserve, the spares and the early warnings.

    Args:
        run: From `open_run`.
        fits: From `refit_models`.

    Returns:
        An output for `publish_results`, with the `tables` that the config asks for.

    Example:
        >>> from prefect_reliability import tasks
        >>> with tasks.open_run("steel/reliability.toml") as run:
        ...     loaded = tasks.ingest_sources(run)
        ...     fits = tasks.refit_models(run)
        ...     result = tasks.publish_results(run, fits, tasks.forecast_events(run, fits))
        >>> result.tables["forecast"].height  # This config asks for none.
        0
    """
    return stages.forecast_stage(run, fits)


@task(name="measure-kpis", **UNCACHED)
def measure_kpis(run: Run, fits: Fits) -> StageOutput:
    """The measures of each `[kpis.*]` table, the warranty rates, the Pareto and the worst units.

    It reads only the data that `fits` carries, so a model that could not be fitted has them too.

    Args:
        run: From `open_run`.
        fits: From `refit_models`.

    Returns:
        An output for `publish_results`, whose `tables` include `kpis`, `warranty_rates`, `pareto` and `worst_units`.

    Example:
        >>> from prefect_reliability import tasks
        >>> with tasks.open_run("auto/reliability.toml") as run:
        ...     loaded = tasks.ingest_sources(run)
        ...     measures = tasks.measure_kpis(run, tasks.refit_models(run))
        >>> measures.tables["pareto"]["events"].sum()
        274.0
    """
    return stages.measure_stage(run, fits)
