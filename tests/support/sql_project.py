"""A project whose claims are a table in a database, on ten units that a file lists."""

import polars as pl

from prefect_reliability.pipeline.ingest import ingest_sources
from prefect_reliability.schemas.config import load_config
from prefect_reliability.warehouse import Warehouse
from prefect_reliability.warehouse.sql import CURRENT, SOUND, fetch

TABLE = """CREATE TABLE claims (
    event_id int, unit_id text DEFAULT '1', date date DEFAULT '2024-01-10', cost int DEFAULT 1,
    changed timestamptz DEFAULT now())"""


class SqlProject:
    def __init__(self, folder, url, monkeypatch):
        self.folder, self.file = folder, folder / "reliability.toml"
        folder.mkdir(exist_ok=True)
        monkeypatch.setenv("CLAIMS_URL", url)
        units = "".join(f"{unit},2020-01-01\n" for unit in range(10))
        (folder / "units.csv").write_text(f"unit_id,in_service_date\n{units}")
        self.configure()

    def configure(self, more="", query="SELECT * FROM claims", cursor="changed", top='timezone = "UTC"'):
        self.file.write_text(
            f'{top}\n[sources.units]\nkind = "units"\npath = "units.csv"\n'
            f'[sources.claims]\nkind = "warranty"\nurl_env = "CLAIMS_URL"\nquery = """{query}"""\n'
            + f'cursor = "{cursor}"\n' * bool(cursor)
            + more
        )
        self.config = load_config(self.file)

    def ingest(self, refused=False):
        result = ingest_sources(self.config)
        assert bool(result.refused) == refused, result.refused
        assert result.read == result.loaded + result.duplicate + result.ignored + result.quarantined
        return result

    def ask(self, query):
        with Warehouse(self.config.warehouse_path).connect() as db:
            return fetch(db, query)

    def events(self) -> pl.DataFrame:
        """The claims that a model would count."""
        return self.ask(
            f"""SELECT event_id::INT AS event_id, unit_id, date, cost FROM records
            WHERE source = 'claims' AND {CURRENT} AND {SOUND} ORDER BY ALL"""
        )
