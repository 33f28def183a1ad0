"""Made-up exports that mislead a reader of headers alone. Beside each is a config that reads it wrongly."""

import shutil
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from starting import accept, counts, questions, run, start

from prefect_reliability.cli.check import check
from prefect_reliability.schemas.config import load_config
from prefect_reliability.schemas.errors import ConfigError

CASES = Path(__file__).parents[1] / "cases"
AS_OF = date(2026, 12, 24)


@pytest.fixture(autouse=True)
def _today(monkeypatch):
    monkeypatch.setattr("prefect_reliability.sources.starter.period.today", lambda: AS_OF)


@pytest.fixture
def begin(tmp_path):
    return lambda case, *names: start(tmp_path, *(CASES / case / name for name in names))


def shape(tables):
    return tables["parameters"].filter(parameter="shape").select("lower", "estimate", "upper").row(0)


def test_a_log_alone_is_given_no_dates_and_keeps_its_constant_rate(begin, tmp_path):
    tables = run(begin("init/day-one-failure", "failures.csv"), AS_OF, forecast=True)
    assert pl.read_csv(tmp_path / "units_of_failures.csv").columns == ["unit_id"]
    lower, _, upper = shape(tables)
    assert lower < 1 < upper
    assert tables["fits"].select("units", "events", "status").row(0) == (6, 35, "warning")
    year = tables["forecast"].filter(pl.col("mode").is_null())["events"].sum()
    assert 15 * 0.8 < year < 15 * 1.6  # The six pumps had 17.5 a year, against a true 15.


@pytest.mark.parametrize("staggered", [False, True])
def test_constant_rate_fleets_come_out_with_a_shape_of_one(staggered, tmp_path):
    shapes = []
    for seed in range(3):
        rng, folder = np.random.default_rng(seed), tmp_path / str(seed)
        folder.mkdir()
        joined = rng.uniform(0, 700, 30) * staggered
        rows = [
            f"P{unit},{AS_OF - timedelta(int(day))}"
            for unit, late in enumerate(joined)
            for day in rng.uniform(0, 1100 - late, rng.poisson(3 * (1100 - late) / 365))
        ]
        (folder / "log.csv").write_text("\n".join(["Asset,Date", *rows]))
        shapes.append(shape(run(start(folder, folder / "log.csv"), AS_OF))[1])
    assert np.mean(shapes) == pytest.approx(1, abs=0.12)  # Three standard errors.


def test_a_data_dictionary_is_left_out_and_an_odorant_is_no_odometer(begin):
    config = begin("init/dictionary-sheet", "incidents.xlsx")
    (source,) = load_config(config).sources.values()
    assert (source.sheet, source.meters) == ("Data", {})
    assert "'Fields' of incidents.xlsx: it is a data dictionary" in config.read_text()
    assert counts(config, AS_OF).units == 24


def test_a_few_orders_dated_far_ahead_do_not_stretch_the_records(begin):
    config = begin("init/future-orders", "orders.csv")
    assert load_config(config).models["orders"].observed_to == date(2023, 5, 31)
    assert all(f"row {row}" in config.read_text() for row in (1184, 1185, 1186))
    group = counts(config, AS_OF)
    assert (group.units, group.failures) == (20, 1182)
    assert 20 * group.rate == pytest.approx(600, rel=0.03)


def test_one_row_a_drive_is_a_life_table(begin):
    tables = run(begin("init/lifetime-table", "drives.csv"), AS_OF)
    assert tables["fits"].select("kind", "units", "events").row(0) == ("life", 200, 32)
    lower, _, upper = shape(tables)
    assert 1 < lower < 2 < upper


def test_order_types_are_asked_about_and_the_actual_cost_is_taken(begin):
    config = begin("init/order-type", "iw39.csv")
    with pytest.raises(ConfigError, match=r"'Order Type' are failures\? It holds 'PRM' .* 'CRM' .* 'PDM'"):
        run(config, AS_OF)
    assert load_config(config).sources["iw39"].columns["cost"] == "Total actual costs"
    assert counts(accept(config), AS_OF).failures == 98


@pytest.mark.parametrize(("name", "units", "failures"), [("by_mode", 20, 5), ("end_rows", 3, 4)])
def test_survivors_are_no_failures(name, units, failures, begin):
    group = counts(begin("init/survivors-as-failures", f"{name}.csv"), AS_OF)
    assert (group.units, group.failures) == (units, failures)


def test_a_time_of_day_is_no_date(begin):
    group = counts(begin("init/time-of-day-as-date", "delays.xlsx"), AS_OF)
    assert (group.failures, group.dates[0]) == (159, date(2024, 12, 20))


def test_units_without_dates_get_a_model_and_no_false_advice(begin):
    config = begin("init/units-without-dates", "machines.csv", "failures.csv")
    assert "max_rejected" not in config.read_text()
    config.write_text(config.read_text().replace('# group_by = ["model"]', 'group_by = ["model"]'))
    fits = run(config, AS_OF)["fits"]
    assert (fits["group"].to_list(), fits["units"].sum(), fits["events"].sum()) == (
        ["model0", "model1"],
        20,
        125,
    )


@pytest.mark.parametrize(
    ("case", "names", "asked", "units", "failures"),
    [
        ("exports/composite-unit-id", ["faults.csv"], ["sources.faults.columns.unit_id"], 30, 135),
        ("exports/date-in-parts", ["units.csv", "faults.csv"], [], 30, 54),
        ("exports/no-header", ["units.csv", "complaints.txt"], [], 30, 54),
        ("exports/sheet-per-month", ["units.csv", "log.xlsx"], [], 12, 45),
        ("exports/single-asset-log", ["pump.csv"], ["sources.pump.derive.unit_id"], 1, 21),
        ("exports/repeat-installs", ["stints.csv"], ["sources.stints_failures.actions"], 60, 35),
        ("records/claim-lines", ["units.csv", "claims.csv"], [], 30, 45),
        ("records/triangle-running-totals", ["returns.csv"], ["sources.returns.cumulative"], 60_000, 1086),
    ],
)
def test_exports_of_other_shapes(case, names, asked, units, failures, begin):
    config = begin(case, *names)
    assert list(questions(config)) == asked
    group = counts(accept(config), AS_OF)
    assert (group.units, group.failures) == (units, failures)


def test_the_parts_of_a_cost_are_added(begin):
    source = load_config(begin("exports/cost-in-two-columns", "units.csv", "orders.csv")).sources["orders"]
    assert source.columns["cost"] == ["Labour cost", "Material cost"]


@pytest.mark.parametrize(
    ("case", "warnings"),
    [
        ("day-one-failure", ["100% of the units fail within a day of entering service"]),
        ("lifetime-table", ["only some have a date in 'first_fail'"]),
        ("order-type", ["'Order Type' holds 'PRM' (243)", "'Total actual costs' is not used"]),
    ],
)
def test_check_does_not_call_a_wrong_config_ready(case, warnings, tmp_path, capsys):
    folder = shutil.copytree(CASES / "init" / case, tmp_path / case)
    assert check(config=folder / "reliability.toml", as_of=str(AS_OF)) == 0
    printed = capsys.readouterr().out
    assert all(warning in printed for warning in warnings), printed
    assert "ready" not in printed
