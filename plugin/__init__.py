"""Reliability metrics, forecasts and maintenance schedules, kept current by Prefect."""

from importlib.metadata import version

__version__ = version("prefect-reliability")
