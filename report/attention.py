"""What needs attention, and what changed since the last run."""

from collections.abc import Iterator

import polars as pl

from prefect_reliability.report.blocks import Block, Column, Fold, Text, clipped, named, table, words
from prefect_reliability.report.content import ReportContent
from prefect_reliability.wording import counted, percent

MOST_NOTICES = 4
_FIT = ["model", "group"]
_JOB = ["policy", "unit_id", "component", "position"]
_FIGURE = ["model", "group", "mode", "metric", "at"]


def notices(content: ReportContent) -> list[Text]:
    """Everything that a person should look at, the gravest first."""
    tables = content.tables
    found = [Text(clipped(problem), "bad") for problem in content.problems]
    for model, group, reason in tables["alerts"].select(*_FIT, "reason").rows():
        found.append(Text(clipped(f"{named(model, group)}: {reason}" if model else reason), "warn"))
    for status, verdict in (("warning", "the fit has a warning"), ("skipped", "not fitted")):
        for model, group, reason in tables["fits"].filter(status=status).select(*_FIT, "reason").rows():
            found.append(Text(clipped(f"{named(model, group)}: {verdict}. {reason}"), "warn"))
    if held := tables["quarantine"].height:
        rows = f"{counted(held, 'input row')} {'is' if held == 1 else 'are'} in quarantine"
        found.append(Text(f'{rows}, and left out of every figure. "Data quality" gives the reasons.', "warn"))
    return found


def attention(found: list[Text]) -> Iterator[Block]:
    if not found:
        yield Text("Nothing. Every input was accepted, and every model fitted without a warning.")
    yield from found[:MOST_NOTICES]
    rest = pl.DataFrame({"notice": [notice.text for notice in found[MOST_NOTICES:]]}, {"notice": pl.String})
    if shown := table("Further notices", rest, [Column("Notice", "notice")], "alerts.csv and fits"):
        yield Fold(f"And {rest.height:,} more", [shown])


def changes(content: ReportContent) -> Iterator[Block]:
    if not content.previous:
        yield Text("This is the first run, so there is nothing to compare it with.")
        return
    sentences = [*_new_data(content), *_new_work(content)]
    blocks = [_status_changes(content), _moves(content)]
    if not any(blocks):
        sentences.append("No fit changed its status, and no key figure moved by 0.1% or more.")
    yield Text(" ".join(sentences))
    yield from blocks


def _new_data(content: ReportContent) -> Iterator[str]:
    if (before := content.previous.get("loads")) is None:
        return
    new = content.tables["loads"].join(
        before, on=["source", "file", "sha256", "status"], how="anti", nulls_equal=True
    )
    if new.is_empty():
        yield "No new data arrived."
    refused = new.filter(status="refused").height
    if accepted := new.height - refused:
        yield f"{counted(accepted, 'new file')} brought {counted(int(new['loaded'].sum()), 'row')}."
    if refused:
        yield f"{counted(refused, 'new file')} {'was' if refused == 1 else 'were'} refused."


def _new_work(content: ReportContent) -> Iterator[str]:
    if (before := content.previous.get("schedule")) is None:
        return
    now, then = (
        one.filter(pl.col("status") != "later").select(_JOB) for one in (content.tables["schedule"], before)
    )
    added, gone = (
        a.join(b, on=_JOB, how="anti", nulls_equal=True).height for a, b in ((now, then), (then, now))
    )
    if added or gone:
        yield f"{counted(added, 'job')} joined the work list, and {gone:,} left it."


def _status_changes(content: ReportContent) -> Block:
    if (before := content.previous.get("fits")) is None:
        return None
    both = content.tables["fits"].join(
        before.select(*_FIT, was="status"), on=_FIT, how="full", coalesce=True, nulls_equal=True
    )
    changed = both.with_columns(pl.col("status", "was").fill_null("absent")).filter(
        pl.col("status") != pl.col("was")
    )
    columns = [
        *(Column("Model", "model"), Column("Group", "group")),
        *(Column("Was", "was"), Column("Now", "status"), Column("Why", "reason")),
    ]
    return table("Fits that changed status", changed.sort(_FIT), columns, "fits")


def _moves(content: ReportContent) -> Block:
    if content.history is None:
        return None
    this_run = pl.col("run_id") == content.run_id
    before = content.history.filter(~this_run).unique(_FIGURE, keep="last").select(*_FIGURE, was="estimate")
    moved = (
        content.history.filter(this_run)
        .join(before, on=_FIGURE, nulls_equal=True, maintain_order="left")
        .with_columns(change=(pl.col("estimate") - pl.col("was")) / pl.col("was").abs())
        .filter(pl.col("change").is_not_nan() & (pl.col("change").abs() >= 0.001))
        .sort(pl.col("change").abs(), descending=True, maintain_order=True)
    )
    columns = [
        *(Column("Model", "model"), Column("Group", "group"), Column("Mode", "mode")),
        *(Column("Figure", "metric", words), Column("Was", "was"), Column("Now", "estimate")),
        Column("Interval", ("lower", "upper")),
        Column("Change", "change", lambda change: ("+" if change > 0 else "−") + percent(abs(change))),
    ]
    return table("Key figures that moved", moved, columns, "metrics.csv and parameters", most=50)
