"""Tells whoever is listening what long work is under way."""

import logging

LOGGER = logging.getLogger("prefect_reliability.progress")


def note(message: str) -> None:
    """Say what is being done now. The terminal shows it beside a spinner, and a flow logs it."""
    LOGGER.info("%s", message)
