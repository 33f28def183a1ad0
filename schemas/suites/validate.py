"""Runs a delivery through its suite.

Great Expectations gives every verdict. A built-in rule judges each row by one value, so it is enough to show it
each distinct value once, and for a range only the two extremes unless one of them fails.
"""

from dataclasses import replace

import polars as pl

from prefect_reliability.schemas.config.sources import SourceConfig
from prefect_reliability.schemas.rows import Delivery, faults, with_problems
from prefect_reliability.schemas.suites import engine
from prefect_reliability.schemas.suites.own import judge
from prefect_reliability.schemas.suites.rules import BETWEEN, RowRule, built_in_rules, count_versions
from prefect_reliability.schemas.tables.intake import TABLES

BATCH_VALUES = 100_000


def gate(delivery: Delivery, source: SourceConfig) -> tuple[Delivery, pl.DataFrame]:
    """The delivery with a `problem` on each row that fails, and the results as the `expectations` table has them.

    The results' `source` is left for the caller to fill. Rows that could not be parsed are not judged again.
    Raises `ConfigError` if one of the source's own expectations cannot be evaluated.
    """
    rows, unique = count_versions(delivery, source.kind)
    rules = [*built_in_rules(delivery, source.kind), *unique]
    parsed = rows["problem"].is_null()
    heeded = parsed & rows["action"].ne_missing("ignore") if "action" in rows.columns else parsed
    scopes = [parsed if rule.ignored_too else heeded for rule in rules]

    def measured(at: int) -> pl.Series:
        return rows.select(rules[at].measure).to_series()

    def shown(at: int, *, extremes: bool) -> pl.Series:
        values = measured(at) if scopes[at].all() else measured(at).filter(scopes[at])
        if extremes and rules[at].expectation == BETWEEN:
            return pl.Series([values.min(), values.max()], dtype=values.dtype).drop_nulls()
        return values.unique()

    refused = _unexpected(rules, {at: shown(at, extremes=True) for at in range(len(rules))})
    refused |= _unexpected(
        rules, {at: shown(at, extremes=False) for at in refused if rules[at].expectation == BETWEEN}
    )

    found, results = [], list[tuple[object, ...]]()
    for at, rule in enumerate(rules):
        wrong = 0
        if at in refused:
            marked = measured(at).is_in(refused[at].implode(), nulls_equal=True) & scopes[at]
            found.append(faults(rows, marked, rule.reason))
            wrong = found[-1].height
        results.append((rule.label, rule.column, not wrong, scopes[at].sum(), wrong))
    for own in source.expectations if heeded.any() else []:
        verdict = judge(delivery, rows, heeded, own)
        found += verdict.faults
        results.append((own.type, verdict.column, verdict.success, heeded.sum(), verdict.unexpected))

    names = ("source", "file", "expectation", "column", "success", "checked", "unexpected")
    schema = {name: TABLES["expectations"][name] for name in names}
    table = pl.DataFrame([(None, delivery.name, *result) for result in results], schema=schema, orient="row")
    return replace(delivery, rows=with_problems(delivery.rows, found)), table


def _unexpected(rules: list[RowRule], values: dict[int, pl.Series]) -> dict[int, pl.Series]:
    """For each rule that fails, the values that it refuses. One suite is validated for each batch."""
    refused: dict[int, list[pl.Series]] = {}
    for start in range(0, max(map(len, values.values()), default=0), BATCH_VALUES):
        batch = {
            at: column.slice(start, BATCH_VALUES) for at, column in values.items() if len(column) > start
        }
        height = max(map(len, batch.values()))
        # A short column repeats its first value, which changes no verdict.
        batch = {at: column.extend_constant(column[0], height - len(column)) for at, column in batch.items()}
        frame = pl.DataFrame({str(at): column for at, column in batch.items()}).to_pandas()
        suite = [
            engine.expectation(rules[at].expectation, {"column": str(at), **rules[at].arguments})
            for at in batch
        ]
        for (at, column), result in zip(batch.items(), engine.validate(frame, suite), strict=True):
            if failure := engine.failure_of(result):
                raise RuntimeError(f"Great Expectations could not evaluate {rules[at].label}: {failure}")
            if not result.success:
                refused.setdefault(at, []).append(column.gather(result.result["unexpected_index_list"]))
    return {at: pl.concat(parts).unique() for at, parts in refused.items()}
