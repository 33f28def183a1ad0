"""Reuse, held fits and large moves, on a model whose answer is failures over exposure."""

import subprocess
import sys
from datetime import timedelta

import polars as pl
import pytest
from small_project import AS_OF, EXPOSURE, HEADER, RATE, Project, claims

from prefect_reliability.pipeline import fit_keys
from prefect_reliability.schemas.errors import ConfigError

FIRST = {"A": 20 / EXPOSURE, "B": 30 / EXPOSURE}
FRAGILE = RATE + "options = { fail_above = 35 }\n"


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


def test_stages_do_not_import_prefect():
    code = "import sys, prefect_reliability.pipeline.stages; sys.exit('prefect' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_only_the_group_that_changed_is_refitted(project):
    assert project.run().exit_status == 0
    assert project.rates() == FIRST
    assert project.by_group("reused") == {"A": False, "B": False}

    project.deliver("second.csv", claims("B", 2, first=30))
    project.run()
    assert project.by_group("reused") == {"A": True, "B": False}
    assert project.rates() == {**FIRST, "B": 32 / EXPOSURE}


@pytest.mark.parametrize("change", ["seed", "settings", "window", "version"])
def test_whatever_could_change_a_fit_prevents_its_reuse(project, monkeypatch, change):
    project.run()
    project.configure("seed = 1" if change == "seed" else "", RATE + "level = 0.9" * (change == "settings"))
    if change == "version":
        monkeypatch.setattr(fit_keys, "numerical_versions", lambda: {"prefect-reliability": "99"})
    project.run(days_later=change == "window")
    assert project.by_group("reused") == {"A": False, "B": False}


def test_a_built_in_fit_of_undated_data_is_reused_on_later_dates_only(tmp_path, printed_data):
    project = Project(tmp_path, filled=False)
    project.file.write_text(
        f"[sources.s]\nkind = 'maintenance'\npath = '{printed_data / 'steel.csv'}'\n"
        "meters = { cycles = 'low_cycles' }\n[models.m]\nkind = 'life'\nscale = 'cycles'"
    )
    fresh, later, earlier = (project.run(days).tables for days in (0, 1, -1))
    assert [tables["fits"]["reused"].item() for tables in (fresh, later, earlier)] == [False, True, False]
    for name in ("parameters", "metrics", "curves", "checks"):
        assert later[name].equals(fresh[name])


def test_a_failed_fit_is_held_while_other_groups_go_on(tmp_path):
    project = Project(tmp_path, models=FRAGILE)
    project.run()
    project.deliver("second.csv", claims("B", 10, first=30))
    for days in (3, 10):
        result = project.run(days)
        assert result.exit_status == 1
        assert project.by_group("status") == {"A": "ok", "B": "held"}
        assert project.by_group("age_days") == {"A": 0, "B": days}
        assert project.by_group("fitted_as_of")["B"] == AS_OF
        assert "too many events" in project.by_group("reason")["B"]
        assert project.rates() == {"A": 20 / (EXPOSURE + 10 * days), "B": FIRST["B"]}


def test_a_fit_is_not_held_for_an_earlier_date_or_other_settings(tmp_path):
    project = Project(tmp_path, models=FRAGILE)
    project.run()
    project.deliver("second.csv", claims("B", 10, first=30))
    project.run(days_later=-1)
    assert project.by_group("status")["B"] == "failed"
    project.configure(models=FRAGILE + "observed_from = 2020-01-02")
    project.run()
    assert project.by_group("status")["B"] == "failed"
    assert set(project.rates()) == {"A"}


def test_a_fit_whose_claims_were_all_cancelled_never_comes_back(project):
    project.run()
    project.deliver("second.csv", [row.replace("failure", "ignore") for row in claims("A", 20)])
    assert project.run().exit_status == 0
    assert project.by_group("status") == {"A": "skipped", "B": "ok"}
    project.deliver("third.csv", ["nonsense"], header="what")
    project.run()
    assert project.by_group("status") == {"A": "failed", "B": "held"}


def break_by_missing_file(project):
    project.file.write_text(project.file.read_text().replace("inbox/claims/*", "inbox/gone.csv"))
    return "gone.csv"


def break_by_missing_column(project):
    project.deliver("bad.csv", ["X1,failure"], header="event_id,action")
    return "bad.csv"


def break_by_empty_file(project):
    project.deliver("bad.csv", []).write_bytes(b"")
    return "empty"


def break_by_unparsable_date(project):
    project.deliver("bad.csv", ["X1,A1,the other day,failure"])
    return "the other day"


@pytest.mark.parametrize(
    "damage", [break_by_missing_file, break_by_missing_column, break_by_empty_file, break_by_unparsable_date]
)
def test_a_refused_source_leaves_the_published_figures_standing(project, damage):
    first = project.run()
    before = {path.name: path.read_bytes() for path in first.folder.iterdir()}
    cause = damage(project)
    result = project.run(days_later=2)
    assert result.exit_status == 1
    assert cause in result.problems[0]
    assert project.by_group("status") == {"A": "held", "B": "held"}
    assert project.rates() == FIRST
    assert {path.name: path.read_bytes() for path in first.folder.iterdir()} == before

    project.configure()
    (project.folder / "inbox/claims/bad.csv").unlink(missing_ok=True)
    assert project.run().exit_status == 0
    assert project.rates() == FIRST


def test_a_first_run_gives_no_figure_from_part_of_a_source_but_other_models_go_on(tmp_path):
    other = (
        '[sources.orders]\nkind = "maintenance"\npath = "orders.csv"\n'
        '[models.orders]\nkind = "rate_kind:Rate"\nwhere = { source = "orders" }\n'
    )
    project = Project(tmp_path, models=RATE + other)
    (tmp_path / "orders.csv").write_text("\n".join([HEADER, *claims("A", 4, first=100)]))
    break_by_unparsable_date(project)
    assert project.run().exit_status == 1
    assert set(project.by_group("status").values()) == {"failed"}
    assert project.table("parameters").select("model", "estimate").rows() == [("orders", 4 / (2 * EXPOSURE))]


@pytest.mark.parametrize(
    "mistake", [RATE.replace("plant", "plnt"), RATE.replace("rate_kind", "no_such_module")]
)
def test_a_mistake_in_the_config_publishes_nothing(project, mistake):
    first = project.run()
    project.configure(models=mistake)
    with pytest.raises(ConfigError, match=r"plnt|no_such_module"):
        project.run()
    assert project.runs() == [first.folder]


def test_a_large_move_raises_one_alert_that_a_rerun_does_not_clear(project):
    project.run()
    project.deliver("second.csv", claims("A", 6, first=20) + claims("B", 30, first=30))
    moved, rerun, next_day = project.run(), project.run(), project.run(days_later=1)

    def moves(alerts):
        return alerts.filter(alert="large_move").select("group", "reason").rows()

    # A rose by 30%, but to within its earlier interval.
    [(group, reason)] = moves(moved.tables["alerts"])
    assert group == "B"
    assert "rate rose by 100%, from 0.003" in reason
    assert moves(moved.new_alerts) == moves(rerun.tables["alerts"]) == [(group, reason)]
    assert moves(rerun.new_alerts) == moves(next_day.tables["alerts"]) == []


def test_a_doubled_claim_rate_is_a_large_move_though_the_shape_stands(tmp_path):
    project = Project(tmp_path, models="[models.claims]\nkind = 'competing_risks'\nfrailty = false")
    project.run()
    project.deliver("second.csv", [f"again-{row}" for row in claims("A", 20) + claims("B", 30)])
    reasons = project.run(days_later=1).tables["alerts"].filter(alert="large_move")["reason"]
    assert reasons.len() == 1
    assert reasons.str.contains(r"^expected_events at [\d,]+ rose by (99|100)%").all()


def test_a_run_for_an_earlier_date_is_no_baseline_for_later_ones_nor_they_for_it(project):
    project.deliver("second.csv", [f"L{n},B{n % 10},{AS_OF - timedelta(days=n)},failure" for n in range(60)])
    for days in (0, -100, 1):
        alerts = project.run(days).tables["alerts"]
        assert alerts.filter(pl.col("alert") == "large_move").is_empty()
