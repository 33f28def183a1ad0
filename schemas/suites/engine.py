"""Runs Great Expectations on pandas frames, in memory, with its telemetry off. Importing it takes seconds."""

import logging
import os
import threading
from collections.abc import Sequence
from contextlib import suppress
from difflib import get_close_matches
from functools import cache
from typing import Any

from prefect_reliability.schemas.errors import ConfigError

_LOCK = threading.RLock()


def expectation(name: str, arguments: dict[str, Any]) -> Any:
    """The expectation so named. Raises `ConfigError` for an unknown name or a wrong argument."""
    with _LOCK:
        _batch_definition()
    from great_expectations.expectations import registry

    known = {key.replace("_", ""): key for key in registry.list_registered_expectation_implementations()}
    key = name.replace("_", "").lower()
    if key not in known:
        close = get_close_matches(key, known, n=1)
        hint = f" Did you mean {known[close[0]]!r}?" if close else ""
        raise ConfigError(f"expectations: Great Expectations has no {name!r}.{hint}")
    try:
        return registry.get_expectation_impl(known[key])(**arguments)
    except Exception as error:  # Its validators raise pydantic's errors, built-in ones and their own.
        detail = " ".join(str(error).split())
        raise ConfigError(f"expectations: {name} cannot take these arguments: {detail}") from None


def validate(frame: Any, expectations: Sequence[Any], *, rows: bool = True) -> list[Any]:
    """Validate a suite. Results come in the order given, and list each unexpected row if `rows`."""
    with _LOCK:
        definition = _batch_definition()
        from great_expectations import ExpectationSuite

        tagged = [check.copy(update={"meta": {"order": order}}) for order, check in enumerate(expectations)]
        detail = {"result_format": "COMPLETE" if rows else "BASIC", "partial_unexpected_count": 0}
        outcome = definition.get_batch({"dataframe": frame}).validate(
            ExpectationSuite("gate", expectations=tagged),
            result_format={**detail, "return_unexpected_index_query": False},
        )
    return sorted(outcome.results, key=lambda result: result.expectation_config.meta["order"])


def failure_of(result: Any) -> str | None:
    """Why an expectation could not be evaluated at all."""
    info = result.exception_info or {}
    for entry in [info] if "raised_exception" in info else info.values():
        if entry["raised_exception"]:
            return str(entry["exception_message"]).partition("\n")[0]
    return None


@cache
def _batch_definition() -> Any:
    os.environ.setdefault("GX_ANALYTICS_ENABLED", "false")
    logger = logging.getLogger("great_expectations")
    if logger.level == logging.NOTSET:
        logger.setLevel(logging.ERROR)
    import great_expectations as gx
    from great_expectations.data_context import project_manager
    from great_expectations.data_context.types import base
    from great_expectations.exceptions import DataContextRequiredError

    settings = base.DataContextConfig(
        store_backend_defaults=base.InMemoryStoreBackendDefaults(init_temp_docs_sites=False),
        analytics_enabled=False,
        progress_bars=base.ProgressBarsConfig(globally=False),
    )
    # Making a context also makes it the current one, which must stay the user's own if they have one.
    theirs = None
    with suppress(DataContextRequiredError):
        theirs = project_manager.get_current_project()
    context = gx.get_context(mode="ephemeral", project_config=settings)
    project_manager.set_project(theirs or context)
    return (
        context.data_sources.add_pandas("deliveries")
        .add_dataframe_asset("rows")
        .add_batch_definition_whole_dataframe("batch")
    )
