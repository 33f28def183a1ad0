"""`check` and `run` read a model's input alike."""

from datetime import date, timedelta

import numpy as np
import polars as pl

from prefect_reliability.cli import exit_status
from prefect_reliability.pipeline.stages import run_pipeline

START, AS_OF = date(2020, 1, 1), date(2022, 12, 31)
CONFIG = """
sources.units = { kind = "units", path = "units.csv" }
sources.dealers = { kind = "warranty", path = "dealers.csv" }
sources.depots = { kind = "warranty", path = "depots.csv" }
models.m = { kind = "competing_risks", interval = "wald", frailty = false }
"""


def test_check_counts_what_the_run_fits_and_names_the_feed_that_stopped_a_year_ago(tmp_path, capsys):
    rng, config, days = np.random.default_rng(0), tmp_path / "reliability.toml", {}
    config.write_text(CONFIG)
    pl.DataFrame({"unit_id": range(300), "in_service_date": START}).write_csv(tmp_path / "units.csv")
    for feed, last in (("dealers", 1095), ("depots", 730)):
        days[feed] = np.append(rng.integers(1, last, 899), last)
        dates = [START + timedelta(int(day)) for day in days[feed]]
        pl.DataFrame({"unit_id": rng.integers(0, 300, 900), "date": dates}).write_csv(
            tmp_path / f"{feed}.csv"
        )
    known = int(sum((some <= 730).sum() for some in days.values()))

    assert exit_status(["check", "--config", str(config), "--as-of", str(AS_OF)]) == 0
    said = " ".join(capsys.readouterr().out.split())
    tables = run_pipeline(config, AS_OF).tables
    assert tables["fits"]["events"].item() == known < 1800 and f"{known:,}" in said
    reason = tables["alerts"].filter(alert="stale_stream")["reason"].item()
    assert "depots" in reason and reason in said
