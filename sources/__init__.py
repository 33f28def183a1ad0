"""Files, frames and SQL queries to canonical rows. Nothing here is public."""

from prefect_reliability.sources.files import find_files as find_files
from prefect_reliability.sources.query.session import DatabaseUnavailableError as DatabaseUnavailableError
from prefect_reliability.sources.read import read_file as read_file
from prefect_reliability.sources.read import read_frame as read_frame
from prefect_reliability.sources.read import read_kept_text as read_kept_text
from prefect_reliability.sources.sheets import skipped_sheets as skipped_sheets
