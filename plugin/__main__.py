"""Lets `python -m prefect_reliability` stand in for the command."""

from prefect_reliability.cli import main

main()
