"""Files, frames and SQL queries to canonical rows."""

from prefect_reliability.sources.files import find_files
from prefect_reliability.sources.query import DatabaseUnavailableError, read_query
from prefect_reliability.sources.read import read_file, read_frame

__all__ = ["DatabaseUnavailableError", "find_files", "read_file", "read_frame", "read_query"]
