"""Publishing to a database: every table is replaced in one transaction, and none is ever dropped."""

import io
from functools import partial
from typing import Any

import polars as pl

from prefect_reliability.outputs.destination import Publication
from prefect_reliability.schemas.config.places import DestinationConfig
from prefect_reliability.schemas.errors import InputError
from prefect_reliability.sources.query.session import Session
from prefect_reliability.sources.query.urls import DatabaseUrl

CONTENTS = "published_tables"
_BATCH = 50_000


class Database:
    """Rows are deleted, not truncated, so that a reader's snapshot stays whole and nobody waits."""

    def __init__(self, settings: DestinationConfig, url: DatabaseUrl) -> None:
        self._settings, self._url = settings, url

    def receive(self, publication: Publication) -> None:
        contents = pl.DataFrame(
            {
                "table_name": list(publication.tables),
                "row_count": [frame.height for frame in publication.tables.values()],
                "run_id": publication.run_id,
                "as_of": publication.as_of,
            }
        )
        frames = {**publication.tables, CONTENTS: contents}
        with Session(
            self._url, self._settings.timeout_seconds, "the tables could not be written: {}"
        ) as session:
            tables, foreign = session.ask(partial(self._prepare, frames))
            if foreign:
                raise InputError(
                    f"{self._url.name}: the database has a table {foreign[0]} that no run published, so nothing was "
                    "written. Give this destination a `schema` of its own."
                )
            for name, frame in frames.items():
                session.ask(partial(_replace_rows, tables[name], frame))
            session.ask(lambda connection: connection.commit())

    def _prepare(self, frames: dict[str, pl.DataFrame], connection: Any) -> tuple[dict[str, Any], list[str]]:
        """Adds missing tables and columns. Returns the tables, and the names of any that belong to someone else."""
        import sqlalchemy as sa

        dialect = connection.dialect
        schema = None if dialect.name == "sqlite" else self._settings.schema_name
        if dialect.name == "postgresql":
            # Two runs take turns. One whose worker has vanished does not hold the turn for ever.
            connection.execute(
                sa.select(sa.func.pg_advisory_xact_lock(sa.func.hashtext(f"reliability {schema}")))
            )
            idle_milliseconds = str(int(self._settings.timeout_seconds * 1000))
            connection.execute(
                sa.select(sa.func.set_config("idle_in_transaction_session_timeout", idle_milliseconds, True))
            )
        inspector, metadata = sa.inspect(connection), sa.MetaData(schema=schema)
        types: dict[Any, Any] = {
            pl.String: sa.Text,
            pl.Float64: sa.Double,
            pl.Int64: sa.BigInteger,
            pl.Boolean: sa.Boolean,
            pl.Date: sa.Date,
        }
        tables = {
            name: sa.Table(
                name,
                metadata,
                *(sa.Column(column, types[type(kind)]) for column, kind in frame.schema.items()),
            )
            for name, frame in frames.items()
        }
        if schema and not inspector.has_schema(schema):
            connection.execute(sa.schema.CreateSchema(schema))
        present = set(inspector.get_table_names(schema)) & tables.keys()
        columns = {name: {one["name"] for one in inspector.get_columns(name, schema)} for name in present}
        ours = (
            set(connection.scalars(sa.select(tables[CONTENTS].c.table_name)))
            if CONTENTS in present
            else set()
        )
        # An empty table with our columns is left by a first run that failed, where creating one cannot be undone.
        foreign = [
            name
            for name in sorted(present - ours - {CONTENTS})
            if columns[name] != set(frames[name].columns)
            or connection.scalar(sa.select(sa.func.count()).select_from(tables[name]))
        ]
        for name, table in tables.items() if not foreign else ():
            if name not in present:
                table.create(connection)
            for column in table.columns:
                if column.name not in columns.get(name, table.columns.keys()):
                    added = sa.schema.CreateColumn(column).compile(dialect=dialect)
                    connection.exec_driver_sql(
                        f"ALTER TABLE {dialect.identifier_preparer.format_table(table)} ADD {added}"
                    )
        return tables, foreign


def _replace_rows(table: Any, frame: pl.DataFrame, connection: Any) -> None:
    connection.execute(table.delete())
    dialect = connection.dialect
    frame = frame.with_columns(pl.col(pl.String).str.replace_all("\0", "\ufffd", literal=True))
    if dialect.name not in ("postgresql", "sqlite"):  # The others have no infinity.
        frame = frame.with_columns(pl.when(pl.col(pl.Float64).is_finite()).then(pl.col(pl.Float64)))
    for batch in frame.iter_slices(_BATCH):
        if dialect.driver == "psycopg":
            _copy(table, batch, connection)
        else:
            connection.execute(table.insert(), batch.to_dicts())


def _copy(table: Any, batch: pl.DataFrame, connection: Any) -> None:
    from psycopg import sql

    text = io.BytesIO()
    batch.write_csv(text, include_header=False, quote_style="non_numeric")
    statement = sql.SQL("COPY {} ({}) FROM STDIN (FORMAT csv, ENCODING 'UTF8')").format(
        sql.Identifier(*filter(None, (table.schema, table.name))),
        sql.SQL(", ").join(map(sql.Identifier, batch.columns)),
    )
    with connection.connection.cursor() as cursor, cursor.copy(statement) as copy:
        copy.write(text.getbuffer())
