"""`init`, then a run, on other people's files as they are."""

import re
from datetime import date

import pytest
from starting import accept, counts, questions, run, start

from prefect_reliability.cli.init import init
from prefect_reliability.schemas.config import load_config
from prefect_reliability.schemas.errors import ConfigError
from prefect_reliability.sources import find_files


def test_kitchener_needs_the_one_edit_that_is_marked(public_data, tmp_path):
    config = start(tmp_path, public_data / "kitchener_breaks.csv", public_data / "kitchener_mains.csv")
    edited, edits = re.subn(r"(?m)^# (.*  # EDIT:)", r"\1", config.read_text())
    config.write_text(edited)
    assert (edits, load_config(config).sources["kitchener_breaks"].max_rejected) == (1, 0.4)
    assert load_config(config).models["kitchener_breaks"].observed_from.isoformat() == "1997-01-01"
    # Of the 2,766 breaks, 30 are cancelled, 421 name no main, 12 a main with no date, and 331 precede their main.
    loads = run(config)["loads"].filter(source="kitchener_breaks")
    assert loads.select("read", "ignored", "quarantined").row(0) == (2766, 30, 421 + 12 + 331)


@pytest.mark.parametrize(
    ("name", "kind", "units", "events"),
    [
        ("cylinder", "competing_risks", 120, 206),
        ("vehicle_field_data", "life", 10684, 684),
        ("proschan_aircon", "competing_risks", 13, 213),
    ],
)
def test_files_that_need_no_edit(name, kind, units, events, public_data, tmp_path):
    fits = run(start(tmp_path, public_data / f"{name}.csv"))["fits"]
    assert fits.select("kind", "units", "events").rows() == [(kind, units, events)]
    assert fits["status"][0] in ("ok", "warning")


@pytest.mark.parametrize(
    ("name", "units", "failures"),
    [("grampus", 1, 56), ("halfbeak", 1, 71), ("shock_absorber", 38, 11), ("valve_seat", 41, 48)],
)
def test_files_with_survivors_are_counted_as_published(name, units, failures, public_data, tmp_path):
    group = counts(start(tmp_path, public_data / f"{name}.csv"), date(2024, 1, 1))
    assert (group.units, group.failures) == (units, failures)


@pytest.mark.parametrize(
    ("name", "question"),
    [("kitchener_breaks", "others that never failed"), ("valve_seat_mcf", "'n_risk' holds")],
)
def test_files_that_cannot_be_fitted_alone_stop_at_a_question(name, question, public_data, tmp_path):
    with pytest.raises(ConfigError, match=question):
        run(start(tmp_path, public_data / f"{name}.csv"))


def test_the_excavators_ask_about_their_order_types(public_data, tmp_path):
    config = start(tmp_path, public_data / "excavators.csv")
    types, lines, _ = questions(config).values()
    assert all(word in types for word in ("'PMType'", "'PM01'", "'PM02'"))
    assert "lines of one repair" in lines
    config.write_text(re.sub(r"# columns.event_id.*\n# lines = true", "lines = false", config.read_text()))
    tables = run(accept(config))
    rows = [line.split(",") for line in (public_data / "excavators.csv").read_text().splitlines()[1:]]
    began = {unit: min(row[0] for row in rows if row[1] == unit) for unit in "ABCDE"}
    # The machines came at different times, so each is observed from its first record. One row is a year late.
    repairs = sum(row[-2] == "PM01" and began[row[1]] < row[0] < "2012" for row in rows)
    assert tables["fits"].select("units", "events").row(0) == (5, repairs)
    assert tables["quarantine"]["row"].to_list() == [3454]


def test_monthly_exports_become_one_source_and_ambiguous_dates_are_asked_about(tmp_path):
    for month in (1, 2):
        (tmp_path / f"claims 2024-0{month}.csv").write_text(
            f'"V""IN\\";Serial;Repaired\nx;a;03/0{month}/2024\nx;a;04/0{month}/2024\n'
        )
    config = start(tmp_path, *tmp_path.glob("claims*"))
    assert '# date_format = "%d/%m/%Y"  # EDIT' in config.read_text()
    assert [path.name for path in find_files(load_config(config), "claims")] == [
        "claims 2024-01.csv",
        "claims 2024-02.csv",
    ]


def test_one_row_a_car_with_a_blank_date_for_survivors(tmp_path):
    rows = [f"v{n},2020-01-{n + 1:02},{f'2021-{n % 12 + 1:02}-15' if n % 2 else ''}" for n in range(20)]
    (tmp_path / "cars.csv").write_text("\n".join(["VIN,Sold,Failed on", *rows]))
    assert run(start(tmp_path, tmp_path / "cars.csv"))["fits"].select("units", "events").row(0) == (20, 10)


def test_nothing_is_replaced_unasked(printed_data, tmp_path):
    config = start(tmp_path, printed_data / "steel.csv")
    assert {model.kind for model in load_config(config).models.values()} == {"life", "time_scale"}
    with pytest.raises(ConfigError, match="--force"):
        init(printed_data / "tank.csv", config=config)
    assert init(config=config, prefect_yaml=True) == 0
    assert "deployments:" in (tmp_path / "prefect.yaml").read_text()
    assert "steel" in load_config(config).sources


def test_an_opening_row_is_no_failure(public_data, tmp_path):
    source = load_config(start(tmp_path, public_data / "halfbeak.csv")).sources["halfbeak"]
    assert source.actions == {"failure": ["report"], "end": ["End"], "ignore": ["Start"]}


def test_a_folder_of_one_export_is_read_whole_so_that_later_ones_count(tmp_path):
    (tmp_path / "returns").mkdir()
    (tmp_path / "returns" / "2024-01.csv").write_text("unit_id,miles\nA,100\nB,250\n")
    start(tmp_path, tmp_path / "returns")
    assert load_config(tmp_path / "reliability.toml").sources["returns"].path == "returns/*"
