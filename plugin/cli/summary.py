"""Prints what a run published."""

from typing import Any

import polars as pl

from prefect_reliability.cli.terminal import console, plain, print_rows
from prefect_reliability.outputs.bucket import run_folders
from prefect_reliability.outputs.summary import rest_of, summarise
from prefect_reliability.schemas.config import Config


def print_summary(name: str, manifest: dict[str, Any], tables: dict[str, pl.DataFrame]) -> None:
    console.print()
    console.print(plain(f"{name}, as of {manifest['as_of']}", "bold underline"))
    for section in summarise(manifest, tables):
        print_rows(section.title, section.header, section.rows)
        if section.more:
            console.print(plain(f"  {rest_of(section)}", "dim"))
    for notice in manifest.get("notices", []):
        console.print()
        console.print(plain(notice, "yellow"))


def print_report_path(config: Config) -> None:
    console.print()
    console.print(plain(f"Report: {run_folders(config).address(None, 'report.html')}"))
