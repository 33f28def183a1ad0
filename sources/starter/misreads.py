"""Signs, in the columns that a source leaves unused, that its config misreads it."""

from collections.abc import Iterator

import polars as pl

from prefect_reliability.schemas.config.sources import SourceConfig
from prefect_reliability.sources.starter import vocabulary
from prefect_reliability.sources.starter.actions import action_columns
from prefect_reliability.sources.starter.fields import cost_columns
from prefect_reliability.sources.starter.profile import ColumnProfile


def misread_warnings(
    source: SourceConfig, columns: list[ColumnProfile], *, dated: bool, all_failures: bool
) -> Iterator[str]:
    """`columns` holds the unused columns and the mode, on rows that count as failures."""
    if "action" not in source.derive:
        for found in action_columns(columns, dated=dated):
            others = found.words("end", "preventive", "inspection", "ignore")
            is_open = all_failures and found.column.is_named("order_type") and not source.actions
            if (others and all_failures) or (is_open and found.words(None)):
                yield (
                    f"Every row counts as a failure, but {found.column.header!r} holds {found.column.tally()}. "
                    "Say what its values mean with `columns.action` and `actions`."
                )
                break
    for column in columns:
        if all_failures and column.says("fail") and column.is_date and column.filled < 0.95:
            yield (
                f"Every row counts as a failure, but only some have a date in {column.header!r}. "
                "For a table with one row per unit, run `init` on it again."
            )
    used = [ColumnProfile(header, pl.Series()) for header in source.headers("cost")]
    for column in cost_columns(columns):
        is_actual = not column.says(vocabulary.PLANNED) and any(one.says(vocabulary.PLANNED) for one in used)
        is_part = column.says(vocabulary.COST_PART) and any(one.says(vocabulary.COST_PART) for one in used)
        if is_actual or is_part:
            yield (
                f"The cost comes from {' and '.join(map(repr, source.headers('cost')))}, and {column.header!r} is "
                "not used. `columns.cost` takes another column, or a list of columns to add."
            )
            break
    if not dated and any(column.is_named("year") for column in columns):
        for header in source.meters.values():
            if vocabulary.words_of(header) == "day":
                yield (
                    f"{header!r} is read as an age, but looks like the day of the month. "
                    '`columns.date` takes a date in parts, such as ["Year", "Month", "Day"].'
                )
