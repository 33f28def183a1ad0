"""The small project with its sources, warehouse and publications in a bucket, run from empty folders."""

import io
import json
import tempfile
from pathlib import Path

import polars as pl
from small_project import AS_OF, HEADER, RATE, SOURCES, START, claims

from prefect_reliability.pipeline.stages import run_pipeline


class BucketProject:
    def __init__(self, bucket, folder, top="", more=""):
        self.bucket, self.folder = bucket, folder
        places = f'name = "fleet"\nwarehouse = "{bucket.url}/fleet.duckdb"\npublish = "{bucket.url}"\n'
        self.text = places + top + SOURCES.replace('"inbox/', f'"{bucket.url}/inbox/') + RATE + more
        rows = [f"{plant}{n},{START},{plant}" for plant in "AB" for n in range(10)]
        bucket.put("inbox/units.csv", "\n".join(["unit_id,in_service_date,plant", *rows, ""]))
        self.deliver("first.csv", claims("A", 20) + claims("B", 30))

    def deliver(self, name, rows):
        self.bucket.put(f"inbox/claims/{name}", "\n".join([HEADER, *rows, ""]))

    def worker(self):
        """The config, alone in a new folder."""
        config = Path(tempfile.mkdtemp(dir=self.folder), "reliability.toml")
        config.write_text(self.text)
        return config

    def run(self):
        return run_pipeline(self.worker(), AS_OF)

    def latest(self):
        return json.loads(self.bucket.get("latest.json"))["run_id"]

    def table(self, name, run_id=None):
        return pl.read_parquet(io.BytesIO(self.bucket.get(f"runs/{run_id or self.latest()}/{name}.parquet")))

    def events(self):
        return dict(self.table("fits").select("group", "events").rows())
