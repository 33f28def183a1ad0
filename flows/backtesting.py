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
    """Load new data, then score forecasts made at past dates against what followed.

    The latest publication and the stored fits are left as they are.

    Args:
        config: The path of the config, which needs a forecast.
        as_of: What followed is known up to this date. By default, today.
        origins: The dates to forecast from. By default, up to four month ends.

    Returns:
        A result whose `tables` are `backtest` and `backtest_summary`, with the `folder` that holds them.

    Raises:
        IncompleteRunError: A source was refused or a fit failed.

    Example:
        >>> from datetime import date, timedelta
        >>> from prefect_reliability.flows import backtest
        >>> origin = date.today() - timedelta(days=1500)
        >>> backtest("fleet/reliability.toml", origins=[origin]).tables["backtest_summary"]["origin"][0] == origin
        True
    """
    with open_run(config, as_of) as run:
        ingest_sources(run)
        result = backtest_forecasts(run, origins or ())
    return raise_if_problems(result.problems, result)
