"""The task that scores past forecasts."""

from collections.abc import Sequence
from datetime import date

from prefect import task

from prefect_reliability.pipeline.backtest import BacktestResult, run_backtest
from prefect_reliability.pipeline.run import Run
from prefect_reliability.tasks.retries import UNCACHED


@task(name="backtest-forecasts", **UNCACHED)
def backtest_forecasts(run: Run, origins: Sequence[date] = ()) -> BacktestResult:
    """Refit at each origin on what was known then, and score the forecasts against what followed."""
    return run_backtest(run, origins)
