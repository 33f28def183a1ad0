"""The walk-through from claims to a reserve, followed word for word."""

import json
import re
from datetime import date

import polars as pl
import pytest
from walk_through import DOCS, follow

from prefect_reliability.examples import simulated_warranty as truth
from prefect_reliability.outputs.summary import summarise
from prefect_reliability.wording import figure

PAGE = "warranty-tutorial.md"


@pytest.fixture(scope="module")
def run(tmp_path_factory, prefect_server):
    (only,) = follow(PAGE, tmp_path_factory.mktemp("warranty"))
    return only


def test_the_figures_are_about_those_on_the_page(run):
    table = (DOCS / PAGE).read_text(encoding="utf-8").partition("| Figure | About |")[2].partition("\n\n")[0]
    cells = " ".join(row.split("|")[2] for row in table.splitlines()[2:])
    quoted = [float(one.replace(",", "")) for one in re.findall(r"[\d,]+", cells)]
    published = [
        *run.reserve_total.select("cost", "cost_lower", "cost_upper", "unreported_cost").row(0),
        run.reserve.filter(mode="Engine")["cost"].item(),
        run.forecast_total["cumulative_cost"][-1],
        run.warranty_rates.filter(pl.col("cohort").is_null(), pl.col("mode").is_null(), months_in_service=12)[
            "claims_per_thousand"
        ].item(),
    ]
    assert published == pytest.approx(quoted, rel=0.08)
    assert run.fits["status"].to_list() == ["ok"]


def test_the_reserve_holds_the_claims_that_followed(run):
    future = truth.simulate_warranty_files(date.today())["future_claims.csv"]
    unreported = future.filter(pl.col("Repaired") <= date.today())
    reserve = run.reserve_total.row(0, named=True)
    assert reserve["lower"] < future.height < reserve["upper"]
    assert reserve["cost_lower"] < future["Cost"].sum() < reserve["cost_upper"]
    assert reserve["unreported_cost_lower"] < unreported["Cost"].sum() < reserve["unreported_cost_upper"]


def test_the_summary_and_the_report_show_the_reserve(run):
    total, engine = figure(run.reserve_total["cost"].item()), run.reserve.filter(mode="Engine")["cost"].item()
    last = summarise(json.loads((run.folder / "manifest.json").read_text()), vars(run))[-1]
    assert last.title == "Warranty reserve"
    assert last.rows[0][last.header.index("cost")].startswith(total)
    report = (run.folder / "report.html").read_text(encoding="utf-8")
    assert f"<b>${total}</b>" in report
    assert f">${figure(engine)}</td>" in report
