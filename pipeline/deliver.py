"""Hands a publication to `publish`, and then to each database."""

import time

from prefect_reliability.outputs.bucket import run_folders
from prefect_reliability.outputs.database import Database
from prefect_reliability.outputs.destination import Destination, Publication
from prefect_reliability.progress import note
from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.errors import InputError
from prefect_reliability.sources import DatabaseUnavailableError
from prefect_reliability.sources.query.urls import DatabaseUrl, SecretReader
from prefect_reliability.storage.store import StoreUnavailableError

_PAUSES = (1, 4)


def deliver(config: Config, publication: Publication, secret: SecretReader | None) -> list[str]:
    """Returns a line for each database that was left as it was. A fault of `publish` itself is raised."""
    _with_retries(run_folders(config), publication)
    problems = []
    for name, settings in config.destinations.items():
        note(f"Writing the tables to {name}")
        try:
            url = DatabaseUrl.find(f"Destination {name}", settings.url_env, settings.url_block, secret)
            _with_retries(Database(settings, url), publication)
        except InputError as error:
            problems.append(f"{error} The destination {name} keeps its last publication until the next run.")
    return problems


def _with_retries(destination: Destination, publication: Publication) -> None:
    for pause in _PAUSES:
        try:
            return destination.receive(publication)
        except (DatabaseUnavailableError, StoreUnavailableError) as error:
            note(f"Waiting to try again. {error}")
            time.sleep(pause)
    return destination.receive(publication)
