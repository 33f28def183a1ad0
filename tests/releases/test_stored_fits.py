"""A fit of any kind that a release stored is still held, and gives the decisions that the release drew from it."""

import json
import lzma
import re
from pathlib import Path

import pytest

from prefect_reliability.pipeline.stages import run_pipeline

HERE = Path(__file__).parent


@pytest.mark.parametrize("stored", sorted(HERE.glob("*.duckdb.xz")), ids=lambda path: path.name[:7])
def test_each_kind_is_held_and_planned_from(tmp_path, stored):
    (tmp_path / "reliability.duckdb").write_bytes(lzma.decompress(stored.read_bytes()))
    (tmp_path / "orders_empty.csv").write_text("")  # A refused file holds every model.
    plain = re.sub(r"(?m)^\[models\..*$", r"\g<0>\nadapt = false", (HERE / "fits.toml").read_text())
    (tmp_path / "fits.toml").write_text(plain)
    tables = run_pipeline(tmp_path / "fits.toml", "2022-09-27").tables
    then = json.loads((HERE / f"{stored.name[:7]}.json").read_text())
    assert tables["fits"]["status"].to_list() == ["held"] * 4
    intervals = dict(tables["policies"].select("policy", "interval").rows())
    assert intervals == pytest.approx(then["intervals"], rel=0.01)
    events = dict(tables["forecast_total"].select("forecast", "cumulative_events").rows())
    assert events == pytest.approx(then["events"], rel=0.01)
