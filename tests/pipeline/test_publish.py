"""The publish folder."""

import csv
import hashlib
import json
import shutil

import polars as pl
import pytest
from small_project import AS_OF, Project

import prefect_reliability.report
from prefect_reliability import __version__
from prefect_reliability.outputs.run_folders import write_table
from prefect_reliability.schemas.config import load_config, parse_config
from prefect_reliability.schemas.tables import TABLES


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path, top="seed = 7\nkeep_runs = 2")


def test_a_run_holds_every_table_and_what_would_reproduce_it(project):
    result = project.run()
    assert project.latest.resolve() == result.folder
    for name, columns in TABLES.items():
        assert project.table(name).schema == pl.Schema(columns)
        assert pl.read_csv(project.latest / f"{name}.csv").columns == list(columns)
    manifest = json.loads((project.latest / "manifest.json").read_text())
    files = sorted((project.folder / "inbox").rglob("*.csv"))
    assert {one["sha256"] for one in manifest["inputs"]} == {
        hashlib.sha256(f.read_bytes()).hexdigest() for f in files
    }
    assert (manifest["as_of"], manifest["seed"]) == (str(AS_OF), 7)
    assert manifest["versions"]["prefect-reliability"] == __version__
    assert manifest["config"] == load_config(project.file).model_dump(mode="json")


def test_csv_cells_cannot_run_as_formulas_and_parquet_is_exact(tmp_path):
    texts = ["=1+1", "+x", "-x", "@SUM(A1)", "\t=1", "  =1", "a=b", 'say "hi",\nthere', None]
    frame = pl.DataFrame({"text": texts, "more": "x", "number": -1 / 3})
    write_table(tmp_path, "t", frame)
    assert pl.read_parquet(tmp_path / "t.parquet").equals(frame)
    with (tmp_path / "t.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["text"] for row in rows] == [*(f"'{text}" for text in texts[:6]), *texts[6:8], ""]
    assert {float(row["number"]) for row in rows} == {-1 / 3}


def test_old_runs_are_pruned_and_nothing_else_is(project):
    project.run()
    mine = project.folder / "published" / "runs" / "1 keep for the audit"
    mine.mkdir()
    kept = [project.run().folder for _ in range(2)]
    assert project.runs() == [mine, *kept]


def test_a_project_that_was_copied_without_its_links_still_publishes(project, tmp_path_factory):
    project.run()
    copy = Project(tmp_path_factory.mktemp("copy") / "a [b]*", filled=False)
    shutil.copytree(project.folder, copy.folder, dirs_exist_ok=True)
    assert copy.run().folder == copy.latest.resolve()
    assert copy.run().tables["fits"]["reused"].all()


def test_a_fault_in_the_report_does_not_keep_the_tables_back(project, monkeypatch):
    monkeypatch.setattr(prefect_reliability.report, "render_report", lambda content: content.no_such_field)
    result = project.run()
    assert result.exit_status == 1
    assert "could not be drawn" in result.report.read_text()
    assert len(project.rates()) == 2


def test_a_project_is_named_after_its_folder_in_letters_that_prefect_allows(tmp_path):
    def slug(folder, top=""):
        return parse_config(
            top + "\n[sources.s]\nkind = 'units'", tmp_path / folder / "reliability.toml"
        ).slug

    assert slug("North Fleet") == "north-fleet"
    assert slug("x", "name = 'Mains (2024)'") == "mains-2024"
    assert slug("车队") != slug("车间")
