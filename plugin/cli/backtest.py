"""`prefect-reliability backtest`."""

from typing import Annotated, Any

from cyclopts import Parameter

from prefect_reliability.cli.options import DEFAULT_CONFIG, AsOf, ConfigFile, parse_as_of, parse_date
from prefect_reliability.cli.terminal import complain, console, plain, print_rows, progress
from prefect_reliability.schemas.config import load_config
from prefect_reliability.wording import percent

Origins = Annotated[
    list[str] | None,
    Parameter(
        help="A past date to forecast from, written as 2024-12-31. Repeat it for more. Up to four by default."
    ),
]

_MOST_ROWS = 40


def backtest(*, config: ConfigFile = DEFAULT_CONFIG, as_of: AsOf = None, origin: Origins = None) -> int:
    """Refit at past dates on what was known then, and score the forecasts against what followed."""
    project, day = load_config(config), parse_as_of(as_of)
    origins = [parse_date("--origin", text) for text in origin or ()]

    from prefect_reliability.pipeline.backtest import check_backtest, run_backtest
    from prefect_reliability.pipeline.run import open_run
    from prefect_reliability.pipeline.stages import ingest_stage

    with progress(), open_run(project, day) as run:
        check_backtest(run, origins)
        ingest_stage(run)
        result = run_backtest(run, origins)
    _print(result.tables["backtest_summary"].to_dicts())
    for problem in result.problems:
        complain(problem)
    console.print()
    console.print(plain(f"Tables: {result.folder}"))
    return result.exit_status


def _print(summary: list[dict[str, Any]]) -> None:
    keys = ("forecast", "group", "origin")
    if scored := [row for row in summary if row["reason"] is None]:
        largest = sorted(sorted(scored, key=lambda row: -row["actual"])[:_MOST_ROWS], key=scored.index)
        rows = [
            (
                *(row[key] for key in (*keys, "periods")),
                f"{row['events']:,.0f} ({row['lower']:,.0f} to {row['upper']:,.0f})",
                f"{row['actual']:,.0f}" + ("" if row["covered"] else " MISSED"),
                f"{row['naive']:,.0f}",
                f"{row['period_coverage']:.0%}",
            )
            for row in largest
        ]
        header = (*keys, "months", "expected", "seen", "trailing average", "months in interval")
        print_rows("Events, forecast and seen" + _cut(len(scored)), header, rows)
        held = sum(row["covered"] for row in scored)
        closer = sum(abs(row["events"] - row["actual"]) < abs(row["naive"] - row["actual"]) for row in scored)
        console.print(
            f"\nOf {len(scored)} totals, {held} fell in their interval; {closer} beat the trailing average."
        )
        for name, tenth_of in dict.fromkeys((row["forecast"], row["tenth_of"]) for row in scored):
            _print_ranking(name, tenth_of, [row for row in scored if row["forecast"] == name])
    if unscored := [[row[key] for key in (*keys, "reason")] for row in summary if row["reason"] is not None]:
        print_rows("Not scored" + _cut(len(unscored)), (*keys, "reason"), unscored[:_MOST_ROWS])


def _print_ranking(name: str, tenth_of: str, rows: list[dict[str, Any]]) -> None:
    if failures := sum(row["actual"] for row in rows):
        riskiest, most_failed, oldest = (
            percent(sum(row[f"on_{ranking}_tenth"] for row in rows) / failures)
            for ranking in ("riskiest", "most_failed", "oldest")
        )
        console.print(
            plain(
                f"In {name}, the riskiest tenth (by {tenth_of}) had {riskiest} of the failures; "
                f"the tenth with most past failures had {most_failed}, and the oldest {oldest}."
            )
        )


def _cut(rows: int) -> str:
    return f" ({_MOST_ROWS} of {rows} rows)" if rows > _MOST_ROWS else ""
