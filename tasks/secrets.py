"""Lets the stages read Secret blocks, and with that gives users `open_run`."""

import json
from typing import Any, cast

from prefect.blocks.system import Secret

from prefect_reliability.pipeline.run import open_run as open_run
from prefect_reliability.schemas.errors import InputError
from prefect_reliability.storage.store import block_readers


def read_secret(block: str) -> str:
    """What a Secret block holds: a database's URL, or a store's options as JSON."""
    try:
        value = cast("Secret[Any]", Secret.load(block, _sync=True)).get()  # type: ignore[call-arg]
    except ValueError:
        raise InputError(
            f"Prefect has no Secret block {block!r}. Save one, or correct `url_block` or `storage_block`."
        ) from None
    return value if isinstance(value, str) else json.dumps(value)


block_readers.append(read_secret)
