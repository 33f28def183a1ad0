"""One claims file, saved every way, gives the same rows and the same parameters."""

import random

import polars as pl
import pytest
from saved_forms import CLAIMS, FORMS, IN_SERVICE, SOURCE, UNITS, frame, save, text

from prefect_reliability.estimators import fit_competing_risks
from prefect_reliability.pipeline.stages import run_pipeline
from prefect_reliability.schemas.config.sources import SourceConfig
from prefect_reliability.sources import read_file, read_frame

FIELDS = ["event_id", "unit_id", "date", "mode", "action", "cost", "meter:miles"]
EXPECTED = [(*row[:4], {"Paid out": "failure", "Cancelled": "ignore"}[row[4]], *row[5:]) for row in CLAIMS]
CONFIG = """
[sources.cars]
kind = "units"
path = "cars.csv"
[sources.claims]
kind = "warranty"
path = "claims"
columns = { event_id = "Claim No", unit_id = "VIN", date = "Repair Date", mode = "Fault", action = "Status" }
actions = { failure = ["Paid out"], ignore = ["Cancelled"] }
[models.claims]
kind = "competing_risks"
frailty = false
"""


def fitted(rows):
    events = rows.filter(action="failure").select(
        "unit_id", "mode", age=(pl.col("date") - IN_SERVICE).dt.total_days()
    )
    units = pl.DataFrame({"unit_id": UNITS, "end": 730.0})
    return fit_competing_risks(events, units, frailty=False, interval="wald").parameters


@pytest.fixture(scope="module")
def parameters():
    return fitted(pl.DataFrame(EXPECTED, schema=[*FIELDS, "dealer"], orient="row"))


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_rows_and_parameters(form, tmp_path, parameters):
    rows = read_file(save(tmp_path / "claims", FORMS[form]()), SourceConfig(**SOURCE)).rows
    assert rows["problem"].drop_nulls().to_list() == []
    assert rows.select(*FIELDS, "^attr:.*$").rows() == EXPECTED
    assert fitted(rows).equals(parameters)


@pytest.mark.parametrize(
    "convert", [lambda f: f, pl.DataFrame.lazy, lambda f: f.to_pandas().set_index("Claim No")]
)
def test_frames_give_the_same_rows(convert):
    assert (
        read_frame(convert(frame()), SourceConfig(**SOURCE)).rows.select(*FIELDS, "attr:Dealer").rows()
        == EXPECTED
    )


def test_a_whole_run_takes_modes_in_any_case_and_a_config_saved_by_notepad(tmp_path, parameters):
    spell = random.Random(1).choice
    save(
        tmp_path / "claims", text(";", mode=lambda mode: spell([mode, mode.upper(), mode.replace(" ", "  ")]))
    )
    save(
        tmp_path / "cars.csv",
        "unit_id,in_service_date\n" + "".join(f"{unit},{IN_SERVICE}\n" for unit in UNITS),
    )
    config = save(tmp_path / "reliability.toml", CONFIG.replace("\n", "\r\n").encode("utf-8-sig"))
    published = run_pipeline(config, "2024-01-01").tables["parameters"]
    for name in ("shape", "rate"):
        estimates = [sorted(table.filter(parameter=name)["estimate"]) for table in (published, parameters)]
        assert estimates[0] == pytest.approx(estimates[1], rel=1e-5)
