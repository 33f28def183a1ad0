"""Where every input row went, and what the gate found."""

from collections.abc import Iterator

import polars as pl

from prefect_reliability.report.blocks import Block, Column, Fold, Text, clipped, table, words
from prefect_reliability.report.content import ReportContent
from prefect_reliability.schemas.tables.intake import ROW_COUNTS, loads_by_source

_SOURCE, _FILE = Column("Source", "source"), Column("File", "file")
_LONGEST_ROW = 200


def quality(content: ReportContent) -> Iterator[Block]:
    loads, expectations = content.tables["loads"], content.tables["expectations"]
    counts = [Column(name.capitalize(), name) for name in ROW_COUNTS]
    by_source = loads_by_source(loads).with_columns(pl.col("refused").replace(0, None))
    columns = [_SOURCE, Column("Files", "files"), Column("Files refused", "refused"), *counts]
    yield table("Rows by source", by_source, columns, "loads")
    columns = [
        _SOURCE,
        _FILE,
        Column("Row", "row", str),
        Column("Why", "reason"),
        Column("The row as read", "content", lambda cells: clipped(cells, _LONGEST_ROW)),
    ]
    yield table("Rows in quarantine", content.tables["quarantine"], columns, "quarantine", most=100)
    if (doubtful := content.tables["doubtful_records"]).height:
        columns = [Column("Model", "model"), _FILE, Column("Row", "row", str), Column("Unit", "unit_id")]
        columns += [Column("Finding", "finding", words), Column("Measure", "measure")]
        columns += [Column("Value", "value"), Column("Expected", "expected")]
        yield table("Records to check", doubtful, columns, "doubtful_records", most=100)
    if expectations.height:
        met = int(expectations["success"].sum())
        yield Text(f"Great Expectations: {met:,} of {expectations.height:,} checks passed on every row.")
    totals = (
        expectations.group_by("source", "expectation", "column", maintain_order=True)
        .agg(pl.col("success").all(), pl.col("checked", "unexpected").sum())
        .sort("success", maintain_order=True)
    )
    columns = [_SOURCE, Column("Expectation", "expectation", words), Column("Column", "column")]
    columns += [
        Column("Passed", "success"),
        Column("Rows checked", "checked"),
        Column("Rows failed", "unexpected"),
    ]
    files = [_SOURCE, _FILE, Column("Status", "status"), *counts, Column("Why", "reason")]
    yield Fold(
        "Each expectation and file",
        [
            table("Expectations", totals, columns, "expectations"),
            table("Files", loads.reverse(), files, "loads"),
        ],
    )
