"""The statements that are put to a source's database. Each wraps the user's query."""

from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa

from prefect_reliability.schemas.config.sources import SourceConfig
from prefect_reliability.schemas.errors import InputError
from prefect_reliability.schemas.rows import Tally, header_key
from prefect_reliability.sources.query.values import allow_any_date

_ROW_CHECKSUM: Any = sa.literal_column("hashtextextended(CAST(ROW(delivery.*) AS text), 0)")


class Statements:
    """One source's query on one open connection."""

    def __init__(self, connection: Any, name: str, source: SourceConfig) -> None:
        self._connection = connection
        # A colon in the user's SQL is theirs, never a parameter.
        written = (source.query or "").strip().rstrip(";").replace(":", r"\:")
        self._query = sa.text(written)
        self._inner = sa.text(f"{written}\n").columns().subquery("delivery")
        dialect = connection.dialect
        self.checksums = (
            bool(source.cursor) and dialect.name == "postgresql" and dialect.server_version_info >= (11,)
        )
        """Whether the database gives each row's checksum, as an extra last column."""
        self.cursor_position: int | None = None
        allow_any_date(connection)
        if self.checksums:
            connection.execution_options(isolation_level="REPEATABLE READ")
        if source.cursor:
            with connection.execute(self._select(sa.text("*")).where(sa.false())) as probe:
                header = list(probe.keys())
            self.cursor_position = _position(name, header, source.cursor)
            self._cursor: Any = sa.column(header[self.cursor_position])

    def clock(self) -> datetime:
        now = self._connection.scalar(sa.select(sa.func.current_timestamp()))
        return now if isinstance(now, datetime) else datetime.now(UTC)

    def rows(self, start: Any) -> Any:
        """A streamed result of the rows whose cursor is null or from `start` on. Of all rows, if `start` is None."""
        statement: Any = self._query
        if self.checksums or start is not None:
            statement = self._select(sa.text("*"), *[_ROW_CHECKSUM] * self.checksums)
        if start is not None:
            statement = statement.where(sa.or_(self._cursor >= start, self._cursor.is_(None)))
        return self._connection.execute(statement, execution_options={"stream_results": True})

    def behind(self, start: Any) -> Tally:
        """The rows that `rows` leaves out, summed up by the database."""
        statement = self._select(sa.func.count(), *[sa.func.sum(_ROW_CHECKSUM)] * self.checksums)
        count, *total = self._connection.execute(statement.where(self._cursor < start)).one()
        return Tally(count, int(total[0] or 0) if total else None)

    def glance(self) -> tuple[Any, ...]:
        """The count of rows, the highest cursor if there is one, and a checksum of the cursors if there can be."""
        figures: list[Any] = [sa.func.count()]
        if self.cursor_position is not None:
            figures.append(sa.func.max(self._cursor))
        if self.checksums:
            figures.append(sa.func.sum(sa.func.hashtext(sa.cast(self._cursor, sa.Text))))
        return tuple(self._connection.execute(self._select(*figures)).one())

    def _select(self, *columns: Any) -> Any:
        return sa.select(*columns).select_from(self._inner)


def _position(name: str, header: list[str], cursor: str) -> int:
    keys = [header_key(column) for column in header]
    if header_key(cursor) not in keys:
        raise InputError(
            f"{name}: the query gives no column {cursor!r}. Set `cursor` to one of {', '.join(header)}."
        )
    return header.index(cursor) if cursor in header else keys.index(header_key(cursor))
