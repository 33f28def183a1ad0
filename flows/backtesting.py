"""The flow that asks how well the forecasts would have done."""

from datetime import date
from pathlib import Path

from prefect import flow

from prefect_reliability.flows.pipeline import raise_if_problems
from prefect_reliability.pipeline.backtest import BacktestResult
from prefect_reliability.pipeline.run import open_run
from prefect_reliability.tasks.backtest import backtest_forecasts
from prefect_reliability.tasks.ingest import ingest_sources


@flow(name="reliability-backtest", persist_result=False)
def backtest(
    config: str | Path = "reliability.toml", as_of: date | None = None, origins: list[date] | None = None
) -> BacktestResult:
    """Load new data, then score forecasts made at past dates. The publication and the stored fits stay as they are."""
    with open_run(config, as_of) as run:
        ingest_sources(run)
        result = backtest_forecasts(run, origins or ())
    return raise_if_problems(result.problems, result)
