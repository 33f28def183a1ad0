"""The task that refits every model, spreading its groups over a task runner."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from prefect import task
from prefect.context import FlowRunContext
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from prefect_reliability.estimators.core.bootstrap import cores
from prefect_reliability.pipeline.group_work import Batch, Done
from prefect_reliability.pipeline.refit import Fits, finish_refit, prepare_refit
from prefect_reliability.pipeline.run import Run
from prefect_reliability.schemas.errors import ConfigError, ReliabilityError
from prefect_reliability.tasks.retries import RETRYING, UNCACHED

_prepare = task(name="read-groups", **RETRYING)(prepare_refit)
_finish = task(name="store-fits", **RETRYING)(finish_refit)


def thread_runner() -> ThreadPoolTaskRunner[Any]:
    """A thread for each core: more would only hold more groups' working arrays at once."""
    return ThreadPoolTaskRunner(max_workers=cores())


@task(name="fit-batch", **UNCACHED)
def fit_batch(batch: Batch) -> dict[str, Done]:
    return batch.do()


@task(name="refit-models", **UNCACHED)
def refit_models(run: Run) -> Fits:
    """Fit each group whose data or settings have changed, and hold the last good fit where that fails.

    Each group's plans, and its own part of each forecast, are worked out with its fit. That work runs on the
    cluster at `dask_address` if the config has one, and otherwise on the flow's task runner.

    Args:
        run: From `open_run`.

    Returns:
        The fits, for the later tasks. Their `problems` has a line for each fit that failed.

    Example:
        >>> from prefect_reliability import tasks
        >>> with tasks.open_run("steel/reliability.toml") as run:
        ...     loaded = tasks.ingest_sources(run)
        ...     fits = tasks.refit_models(run)
        >>> len(fits.problems)
        0
    """
    pending = _prepare(run)
    if pending.batches:
        with run.stage("refit", "Fitting"), _runner(run.config.dask_address) as runner:
            futures = [runner.submit(fit_batch, {"batch": batch}) for batch in pending.batches]
            for batch, future in zip(pending.batches, futures, strict=True):
                try:
                    pending.receive(future.result())
                except Exception as error:
                    pending.lose(batch, error)
    return _finish(run, pending)


@contextmanager
def _runner(address: str | None) -> Iterator[TaskRunner[Any]]:
    if address is None and (flow_run := FlowRunContext.get()):
        yield flow_run.task_runner
    elif address is None:
        with thread_runner() as threads:
            yield threads
    else:
        try:
            from prefect_dask import DaskTaskRunner
        except ImportError as error:
            raise ConfigError(
                "`dask_address` needs the extra: pip install 'prefect-reliability[dask]'."
            ) from error
        with DaskTaskRunner(address=address) as cluster:
            try:
                cluster.client.wait_for_workers(1, timeout=600)
            except (OSError, ValueError) as error:
                raise ReliabilityError(
                    f"The Dask cluster at {address} cannot take work ({error}). Start it, or remove `dask_address`."
                ) from error
            yield cluster
