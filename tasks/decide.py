"""Tasks that draw decisions from the fits."""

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
