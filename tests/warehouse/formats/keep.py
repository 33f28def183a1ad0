"""Writes the kept warehouse of the current format, from simulated files. Run it once, before that format's release."""

import lzma
import shutil
import tempfile
from datetime import date, timedelta
from pathlib import Path

from prefect_reliability.pipeline.stages import run_pipeline
from prefect_reliability.warehouse.database import FORMAT

HERE = Path(__file__).parent
HEAD = "event_id,unit_id,date,miles,action\n"


def claim(number, unit, age):
    return f"{number},{unit},{date(2020, 1, 1) + timedelta(age)},{10 * age},\n"


def keep(folder):
    config = shutil.copy(HERE / f"{FORMAT}.toml", folder / "reliability.toml")
    (folder / "cars.csv").write_text(
        "unit_id,in_service_date,Plant\na,2020-01-01,North\nb,2020-01-01,South\n"
    )
    steady = "".join(claim(f"n{age}", "ab"[age % 2], age) for age in range(60, 100))
    (folder / "claims_1.csv").write_text(
        HEAD + claim(1, "a", 10) + claim(2, "b", 11) + claim(3, "z", 5) + steady
    )
    run_pipeline(config, "2020-04-01")
    (folder / "claims_2.csv").write_text(HEAD + claim(1, "a", 20) + "2,,,,ignore\n")
    assert not run_pipeline(config, "2020-04-10").problems
    (HERE / f"{FORMAT}.duckdb.xz").write_bytes(lzma.compress((folder / "reliability.duckdb").read_bytes()))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        keep(Path(name))
