"""Tasks that draw decisions and measures from the fits and their data."""

from prefect import task

from prefect_reliability.pipeline import stages
from prefect_reliability.pipeline.refit import Fits
from prefect_reliability.pipeline.results import StageOutput
from prefect_reliability.pipeline.run import Run
from prefect_reliability.tasks.retries import UNCACHED


@task(name="plan-maintenance", **UNCACHED)
def plan_maintenance(run: Run, fits: Fits) -> StageOutput:
    """Each policy's best interval, and the schedule of which unit is due when."""
    return stages.plan_stage(run, fits)


@task(name="forecast-events", **UNCACHED)
def forecast_events(run: Run, fits: Fits) -> StageOutput:
    """Events and cost to come, the spares to stock, and early warnings."""
    return stages.forecast_stage(run, fits)


@task(name="measure-kpis", **UNCACHED)
def measure_kpis(run: Run, fits: Fits) -> StageOutput:
    """The measures of each `[kpis.*]` table, the warranty rates, the Pareto and the worst units.

    It reads only the data that `fits` carries, so a model that could not be fitted has them too.
    """
    return stages.measure_stage(run, fits)
