import json
from dataclasses import replace
from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from group_data import TODAY, group_data

from prefect_reliability.estimators import InvalidDataError, fit_life, fit_pooled_srp, fit_srp, simulate_srp
from prefect_reliability.models.delay import reporting_delay
from prefect_reliability.models.registry import model_kind
from prefect_reliability.pipeline.stages import run_pipeline
from prefect_reliability.schemas.config import parse_config
from prefect_reliability.schemas.errors import ConfigError
from prefect_reliability.schemas.tables import conform

SOURCES = """
[sources.units]
kind = "units"
[sources.log]
kind = "maintenance"
"""


def fitted(data):
    kind = model_kind(data.model.kind)
    fit = kind.fit(data, seed=0, delay=reporting_delay([data]))
    for name, table in fit.tables.items():
        conform(name, table)
    return fit, kind.fleet_state(replace(fit, state=json.loads(json.dumps(fit.state))), data)


def column(fit, name="estimate"):
    return fit.tables["parameters"][name].to_numpy()[:2]


def days_ago(days):
    return pl.Series([TODAY - timedelta(int(day)) for day in days], dtype=pl.Date)


def dated_fleet(size, slots, shape, scale, *, use=0.0, delay=0.0, known=0.0, seed=0):
    """Units up to 700 days old. With `use`, the spread of log daily miles, parts age in miles, read only at events."""
    rng = np.random.default_rng(seed)
    age, rate = rng.integers(30, 700, size), rng.lognormal(np.log(40), use, size) if use else np.ones(size)
    events, _ = simulate_srp(age * rate, slots, shape, scale, positions_known=known, seed=rng)
    unit = events["unit_id"].to_numpy()
    ago = age[unit] - np.maximum(np.rint(events["age"].to_numpy() / rate[unit]), 1)
    log = events.select("unit_id", "position", miles="age").with_columns(
        date=days_ago(ago), component=pl.lit("pump")
    )
    if delay:
        log = log.with_columns(reported_date=days_ago(ago - np.rint(rng.exponential(delay, len(ago)))))
    units = pl.DataFrame({"unit_id": np.arange(size), "in_service_date": days_ago(age), "Slots": slots})
    return {"units": units, "log": log if use else log.drop("miles")}


def test_cylinders_and_shock_absorbers_from_config_alone(public_data, tmp_path):
    (tmp_path / "reliability.toml").write_text(f"""
        [sources.engines]
        kind = "maintenance"
        path = '{public_data / "cylinder.csv"}'
        columns = {{ unit_id = "Engine Number", quantity = "Count", action = "Event" }}
        actions = {{ failure = ["Replacement"], end = ["End"] }}
        meters = {{ days = "Days" }}
        [sources.shocks]
        kind = "maintenance"
        path = '{public_data / "shock_absorber.csv"}'
        columns = {{ mode = "Failure Mode", action = "Censoring Indicator" }}
        actions = {{ failure = ["Failed"], end = ["Censored"] }}
        meters = {{ km = "Kilometers" }}
        [models.cylinders]
        kind = "srp"
        where = {{ source = "engines" }}
        slots = 16
        [models.shocks]
        kind = "life"
        scale = "km"
        where = {{ source = "shocks" }}
        distribution = "auto"
        by_mode = true
    """)
    result = run_pipeline(tmp_path / "reliability.toml", TODAY)
    tables = result.tables
    assert (result.exit_status, result.problems) == (0, ())
    assert tables["fits"].select("units", "events").rows() == [(120, 206), (38, 11)]

    def estimates(model, mode=None):
        return tables["parameters"].filter(pl.col("mode").eq_missing(mode), model=model)["estimate"].to_list()

    # Independent maximisations.
    assert estimates("cylinders") == pytest.approx([4.2144, 2708.8], rel=2e-5)
    assert estimates("shocks") == pytest.approx([3.1605, 27718.7], rel=2e-5)
    assert estimates("shocks", "Mode1") == pytest.approx([3.3839, 31205.8], rel=2e-5)
    b10 = (
        tables["metrics"].filter(model="cylinders", metric="b10").select("estimate", "lower", "upper").row(0)
    )
    assert b10 == pytest.approx((1588.1, 1537.7, 1641.8), abs=0.05)
    assert tables["distributions"].filter(model="shocks")["chosen"].to_list() == [True, False, False]
    assert set(tables["curves"]["curve"]) == {
        "reliability",
        "kaplan_meier",
        "cumulative_incidence",
        "mcf",
        "fitted_mcf",
    }


@pytest.mark.parametrize(("kind", "slots"), [("life", 1), ("srp", 4)])
@pytest.mark.parametrize(("use", "delay"), [(0, 40), (0.5, 40)])
def test_unknown_usage_and_late_reports_leave_no_bias(kind, slots, use, delay):
    scale = (50_000 if use else 1200) * slots**0.5
    sources = dated_fleet(12_000, slots, 2, scale, use=use, delay=delay)
    text = SOURCES + 'meters = { miles = "miles" }\n' * bool(use) + f'[models.m]\nkind = "{kind}"\n'
    data = group_data(text + 'scale = "miles"\n' * bool(use) + "slots = 4" * (kind == "srp"), **sources)
    fit, fleet_state = fitted(data)
    assert (np.abs(column(fit) - [2, scale]) < 2.5 * column(fit, "std_error")).all()
    assert (fit.units, fit.warnings) == (12_000, ())
    assert np.bincount(fleet_state.part_row, fleet_state.part_count) == pytest.approx(slots, abs=1e-4)
    assert fleet_state.life.mu[1:].std() == pytest.approx(
        column(fit, "std_error")[1] / column(fit)[1], rel=0.15
    )
    if use:
        assert (
            fit.unknown_usage_units
            == (~data.units["usage_known"]).sum()
            == np.isnan(fleet_state.age).sum()
            > 10_000
        )
        assert fleet_state.usage_rates.usage[0] == pytest.approx([np.log(40), 0.5], abs=0.06)
    else:
        naive = model_kind(kind).fit(data, seed=0, delay=None)
        assert column(naive)[1] > scale + 2.5 * column(naive, "std_error")[1]


def test_known_positions_give_one_life_for_each_installation():
    sources = dated_fleet(60, 3, 3, 400, known=1)
    life, parts = fitted(group_data(SOURCES + '[models.m]\nkind = "life"\npositions = [1, 2, 3]', **sources))
    srp, systems = fitted(group_data(SOURCES + '[models.m]\nkind = "srp"\nslots = 3', **sources))
    assert column(life) == pytest.approx(column(srp), rel=1e-5)
    assert sorted(parts.part_age) == sorted(
        np.repeat(systems.part_age, systems.part_count.round().astype(int))
    )
    assert (parts.action, systems.action) == ("replace", "replace_all")


def test_slots_from_a_column_late_entry_and_a_limit():
    slots = np.resize([2, 6], 150)
    sources = dated_fleet(150, slots, 3, 600)
    text = '[models.m]\nkind = "srp"\nslots = "Slots"\nlimit = { days = 500 }\n'
    text += f"observed_from = {TODAY - timedelta(600)}"
    data = group_data(SOURCES + text, **sources)
    fit, fleet_state = fitted(data)

    units = sources["units"].with_columns(old=(TODAY - pl.col("in_service_date")).dt.total_days())
    kept = units.filter(pl.col("old") <= 600).with_columns(end=pl.col("old").clip(upper_bound=500))
    events = (
        sources["log"]
        .join(kept, on="unit_id")
        .with_columns(age=(pl.col("date") - pl.col("in_service_date")).dt.total_days())
    )
    assert column(fit) == pytest.approx(
        fit_srp(events.filter(pl.col("age") <= 500), kept, "Slots").parameters["estimate"].to_numpy()
    )
    assert fit.units == kept.height
    assert fit.warnings[0].startswith(f"{150 - kept.height} systems")
    assert fleet_state.slots.tolist() == slots[data.running["unit_id"].cast(int)].tolist()
    assert np.bincount(fleet_state.part_row, fleet_state.part_count) == pytest.approx(
        fleet_state.slots, abs=1e-4
    )
    assert (fleet_state.part_age <= fleet_state.age[fleet_state.part_row]).all()


def test_a_data_fault_names_the_unit_and_a_held_fit_still_has_a_fleet_state():
    sources, text = dated_fleet(40, 2, 3, 400), SOURCES + '[models.m]\nkind = "srp"\nslots = 2'
    good, _ = fitted(group_data(text, **sources))
    twice = pl.concat([sources["log"], sources["log"][:1], sources["log"][:1]])
    data = group_data(text, units=sources["units"], log=twice)
    with pytest.raises(InvalidDataError, match=f"Unit {twice['unit_id'][0]} has 3 replacements"):
        fitted(data)
    fleet_state = model_kind("srp").fleet_state(good, data)
    assert np.bincount(fleet_state.part_row, fleet_state.part_count) == pytest.approx(2)


def test_events_with_no_unit_need_the_pooled_method():
    events, units = simulate_srp(np.linspace(600, 1000, 5), 8, 3, 1000, seed=1)
    text = (
        SOURCES.replace('"\n', '"\nmeters = { hours = "hours" }\n')
        + '[models.m]\nkind = "srp"\nscale = "hours"\nslots = 8\n'
    )
    sources = {"units": units.select("unit_id", hours="end"), "log": events.select(hours="age")}
    with pytest.raises(InvalidDataError, match="pooled"):
        fitted(group_data(text, **sources))
    fit, _ = fitted(group_data(text + 'method = "pooled"', **sources))
    expected = fit_pooled_srp(events["age"], units, 8, replicates=10)
    assert (fit.units, fit.notes) == (5, ("The replacements were pooled and fitted by deconvolution.",))
    assert column(fit) == pytest.approx(expected.parameters["estimate"].to_numpy())

    ends = units.select(hours="end", action=pl.lit("end"))
    one_file = pl.concat([sources["log"].with_columns(action=pl.lit("failure")), ends])
    text = text[text.index("[sources.log]") :] + 'method = "deconvolution"'
    assert column(fitted(group_data(text, log=one_file))[0]) == pytest.approx(column(fit))


def test_modes_share_out_the_masked_failures():
    rng = np.random.default_rng(0)
    lives = 100 * rng.weibull(2, (300, 2)) * [1, 1.5]
    hours, mode = lives.min(axis=1), np.array(["wear", "leak"])[lives.argmin(axis=1)]
    text = '[sources.log]\nkind = "maintenance"\nmeters = { hours = "hours" }\n'
    text += '[models.m]\nkind = "life"\nscale = "hours"\nby_mode = true'
    log = pl.DataFrame({"hours": hours, "mode": [*mode[:240], *[None] * 60]})
    fit, fleet_state = fitted(group_data(text, log=log))
    assert any(warning.startswith("60 failures have no mode") for warning in fit.warnings)
    assert tuple(fleet_state.causes) == ("wear", "leak")
    assert np.exp(fleet_state.causes["wear"].mu[0]) == pytest.approx(
        fit_life(hours, mode == "wear").estimate("scale"), rel=0.03
    )


@pytest.mark.parametrize("slots", ["0", "2.5", "true", '""'])
def test_slots_must_be_a_count_or_a_column(slots, tmp_path):
    with pytest.raises(ConfigError, match="whole number above zero"):
        parse_config(f'{SOURCES}[models.m]\nkind = "srp"\nslots = {slots}', tmp_path / "reliability.toml")
