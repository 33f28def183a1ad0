"""A whole run without Prefect: the same stages as the `refresh` flow."""

from collections.abc import Callable
from datetime import date

from prefect_reliability.estimators.core.bootstrap import in_threads
from prefect_reliability.pipeline.forecast import forecast
from prefect_reliability.pipeline.ingest import IngestResult, ingest_sources
from prefect_reliability.pipeline.measure import measure
from prefect_reliability.pipeline.plan import plan
from prefect_reliability.pipeline.publish import RunResult, previous_tables, publish
from prefect_reliability.pipeline.refit import Fits, refit
from prefect_reliability.pipeline.results import StageOutput
from prefect_reliability.pipeline.run import ConfigLike, Run, open_run
from prefect_reliability.pipeline.track_record import Tracker
from prefect_reliability.progress import note


def run_pipeline(config: ConfigLike, as_of: date | str | None = None) -> RunResult:
    """Ingest, refit, plan, forecast, measure and publish. Raises `ConfigError` and `WarehouseError`."""
    with open_run(config, as_of) as run:
        ingest_stage(run)
        fits = refit(run)
        return publish(run, fits, at_once(run, fits, plan_stage, forecast_stage, measure_stage))


def at_once(run: Run, fits: Fits, *stages: Callable[[Run, Fits], StageOutput]) -> list[StageOutput]:
    """The outputs of stages that need nothing of each other."""
    return in_threads(lambda stage: stage(run, fits), stages)


def ingest_stage(run: Run, secret: Callable[[str], str] | None = None) -> IngestResult:
    with run.stage("ingest", "Looking for new data"):
        result = ingest_sources(run.config, progress=note, secret=secret)
    run.notices.extend(result.notices)
    return result


def plan_stage(run: Run, fits: Fits) -> StageOutput:
    with run.stage("plan", "Planning maintenance"):
        previous = previous_tables(run, ["schedule"]) if run.config.policies else {}
        return plan(run.config, fits.with_data, run.as_of, previous.get("schedule"))


def forecast_stage(run: Run, fits: Fits) -> StageOutput:
    with run.stage("forecast", "Forecasting"):
        return forecast(run.config, fits.with_data, run.as_of, Tracker(run.config, keep=True))


def measure_stage(run: Run, fits: Fits) -> StageOutput:
    with run.stage("measure", "Counting the measures"):
        return measure(run.config, fits.with_data, fits.refused)
