"""The `time_scale` kind, from files and config to published tables and dates."""

import json
from dataclasses import replace
from datetime import timedelta

import claims_fleet
import numpy as np
import polars as pl
import pytest
from claims_fleet import TODAY
from group_data import group_data
from pytest import approx

from prefect_reliability.estimators import NotIdentifiableError
from prefect_reliability.models.kinds.time_scale import TimeScaleKind
from prefect_reliability.pipeline.stages import run_pipeline
from prefect_reliability.schemas.config import parse_config
from prefect_reliability.schemas.errors import ConfigError

BEARINGS = """
[sources.units]
kind = "units"
path = "units.csv"
[sources.work]
kind = "maintenance"
path = "work.csv"
meters = { distance = "distance" }
[sources.readings]
kind = "readings"
path = "readings.csv"
meters = { distance = "distance" }
[models.bearing]
kind = "time_scale"
scales = ["days", "distance"]
"""
POLICY = '[policies.renew]\nmodel = "bearing"\nplanned_cost = 100\nfailure_cost = 1000\n'


def run(folder, text, **files):
    folder.mkdir(exist_ok=True)
    for name, frame in files.items():
        frame.write_csv(folder / f"{name}.csv")
    (folder / "reliability.toml").write_text(text)
    result = run_pipeline(folder / "reliability.toml", TODAY)
    assert result.exit_status == 0, result.problems
    return result.tables


def value(tables, parameter):
    return tables["parameters"].filter(parameter=parameter).row(0, named=True)


def bearings(units=400, unit=1.0):
    """Parts that age by days + 0.02 × miles, renewed at each failure, on units that were all read today."""
    rng = np.random.default_rng(0)
    age, rate = rng.integers(100, 2500, units), rng.lognormal(3.8, 0.7, units)
    days = np.ceil(np.cumsum(2000 * rng.weibull(3, (12, units)), axis=0) / (1 + 0.02 * rate))
    row, owner = np.nonzero(days < age)

    def dates(ago):
        return [TODAY - timedelta(int(one)) for one in ago]

    work = {
        "unit_id": owner,
        "date": dates(age[owner] - days[row, owner]),
        "distance": (days * rate * unit)[row, owner],
    }
    return {
        "units": pl.DataFrame({"unit_id": np.arange(units), "in_service_date": dates(age)}),
        "work": pl.DataFrame(work),
        "readings": pl.DataFrame({"unit_id": np.arange(units), "date": TODAY, "distance": age * rate * unit}),
    }


def test_the_steel_from_config_alone(tmp_path, printed_data):
    text = f"""
    [sources.specimens]
    kind = "maintenance"
    path = "{printed_data / "steel.csv"}"
    meters = {{ low = "low_cycles", high = "high_cycles" }}
    [models.linear]
    kind = "time_scale"
    scales = ["low", "high"]
    [models.product]
    kind = "time_scale"
    scales = ["low", "high"]
    form = "multiplicative"
    """
    tables = run(tmp_path, text)
    rate = value(tables, "exchange_rate:high")
    assert (rate["estimate"], rate["lower"], rate["upper"]) == approx((6.6095, 5.244, 8.813), abs=6e-4)
    assert tables["parameters"].filter(parameter="weight:high")["estimate"].to_list() == approx(
        [0.8686, 0.7997], abs=1e-4
    )
    assert tables["fits"]["notes"][0].startswith(
        "Ages and life parameters are on the scale low + 6.61 × high."
    )
    assert tables["checks"].filter(model="linear").height == 6 and tables["age_curves"].height > 0


def test_the_rule_becomes_each_unit_s_date_in_miles_or_kilometres(tmp_path):
    miles, kilometres = (
        run(tmp_path / str(unit), BEARINGS + POLICY, **bearings(unit=unit)) for unit in (1.0, 1.609344)
    )
    rate = value(miles, "exchange_rate:distance")
    assert rate["lower"] < 0.02 < rate["upper"] and miles["fits"]["status"].item() == "ok"
    assert value(kilometres, "exchange_rate:distance")["estimate"] == approx(rate["estimate"] / 1.609344)
    one, other = (tables["schedule"].sort("unit_id") for tables in (miles, kilometres))
    assert one["due_date"].equals(other["due_date"])
    assert one["failure_probability"].to_list() == approx(other["failure_probability"].to_list(), rel=1e-4)
    assert one["scale"][0] == f"days + {rate['estimate']:.4g} × distance"

    files = bearings()
    rows = (
        files["units"]
        .join(files["readings"], on="unit_id")
        .join(files["work"].group_by("unit_id").agg(renewed=pl.col("date").max()), on="unit_id", how="left")
        .join(one.select(pl.col("unit_id").cast(pl.Int64), "ideal_date"), on="unit_id")
    )
    usage_rates = (
        1 + rate["estimate"] * rows["distance"] / (rows["date"] - rows["in_service_date"]).dt.total_days()
    )
    days = (rows["ideal_date"] - rows["renewed"].fill_null(rows["in_service_date"])).dt.total_days()
    assert (
        rows.height == 400 and ((miles["policies"]["interval"].item() / usage_rates - days).abs() <= 1).all()
    )


def test_the_public_vehicles_from_config_alone(tmp_path, public_data):
    text = f"""
    [sources.cars]
    kind = "warranty"
    path = "{public_data / "vehicle_field_data.csv"}"
    columns = {{ unit_id = "vin", action = "status" }}
    actions = {{ failure = ["1"], end = ["0"] }}
    meters = {{ days = "dis", miles = "mileage" }}
    [models.part]
    kind = "time_scale"
    scales = ["days", "miles"]
    """
    tables = run(tmp_path, text)
    fit = tables["fits"].row(0, named=True)
    assert (fit["units"], fit["events"], fit["unknown_usage_units"]) == (10_684, 684, 10_000)
    assert fit["status"] == "warning" and "lognormal" in fit["reason"]


def test_mileage_known_only_at_claims_and_late_reports(tmp_path):
    files = claims_fleet.simulate("time_scale", 15_000, 0, delay=60)
    files["claims"] = files["claims"].with_columns(cost=250.0)
    given = "usage_rate = { miles = { median = 35, sigma = 0.6 } }"
    tables = run(tmp_path, claims_fleet.config_text("time_scale", given, files=True), **files)
    rate = value(tables, "exchange_rate:miles")
    assert abs(rate["estimate"] - 0.03) < 3 * rate["std_error"] < 0.01
    metrics = dict(tables["metrics"].select("metric", "estimate").rows())
    assert metrics["b10:days"] == approx(claims_fleet.TRUTH["time_scale"]["b10:days"], rel=0.025)
    rates = np.random.default_rng(0).lognormal(np.log(35), 0.6, 100_000)
    truth = -np.expm1(-((np.minimum(1095, 36000 / rates) * (1 + 0.03 * rates) / 3000) ** 2.5)).mean()
    assert metrics["warranty_failure_probability"] == approx(truth, rel=0.06)
    assert metrics["warranty_cost"] == approx(250 * metrics["warranty_failures"])
    unread = 15_000 - files["claims"]["unit_id"].n_unique()
    assert tables["fits"]["unknown_usage_units"].item() == unread


@pytest.mark.parametrize("form", ["linear", "multiplicative"])
def test_the_fleet_state_is_on_the_published_rule(form):
    data, kind = group_data(f'{BEARINGS}form = "{form}"', **bearings(200)), TimeScaleKind()
    fit = kind.fit(data, seed=0, delay=None)
    fleet_state = kind.fleet_state(
        replace(fit, state=json.loads(json.dumps(fit.state, allow_nan=False))), data
    )
    rule = fleet_state.usage_rates.scale.replace("×", "*").replace("^", "**")
    ages = {name: data.running[f"age:{name}"].to_numpy() for name in ("days", "distance")}
    assert fleet_state.age == approx(eval(rule, ages), rel=1e-3)
    assert fleet_state.usage_rates.per_day(
        0, fleet_state.usage_rates.rates
    ) * fleet_state.usage_rates.age_days == approx(fleet_state.age)
    assert np.exp(fleet_state.life.mu[0]) == approx(value(fit.tables, "scale")["estimate"])
    typical = np.median(fleet_state.usage_rates.rates, keepdims=True)
    paces = np.array(
        [fleet_state.usage_rates.per_day(draw, typical)[0] for draw in range(len(fleet_state.life.mu))]
    )
    b10 = np.exp(fleet_state.life.mu + fleet_state.life.sigma * np.log(-np.log(0.9))) / paces
    published = fit.tables["metrics"].filter(metric="b10:days").select("lower", "upper").row(0)
    assert np.quantile(b10, [0.025, 0.975]) == approx(published, rel=0.03)


def test_a_few_new_units_with_no_reading_do_not_stop_a_rank_fit():
    files, text = bearings(200), f'{BEARINGS}method = "rank"'

    def with_unread(count):
        new = pl.DataFrame({"unit_id": 1000 + np.arange(count), "in_service_date": TODAY - timedelta(300)})
        return group_data(text, **{**files, "units": pl.concat([files["units"], new])})

    fit = TimeScaleKind().fit(with_unread(3), seed=0, delay=None)
    assert fit.unknown_usage_units == 3 and "median rate" in fit.notes[-1]
    with pytest.raises(NotIdentifiableError, match='method = "ml"'):
        TimeScaleKind().fit(with_unread(300), seed=0, delay=None)


@pytest.mark.parametrize(
    ("text", "words"),
    [(f'{BEARINGS}method = "ols"', "multiplicative"), (BEARINGS.replace('"days"', '"distance"'), "twice")],
)
def test_a_wrong_model_table_is_a_config_error(tmp_path, text, words):
    with pytest.raises(ConfigError, match=words):
        parse_config(text, tmp_path / "reliability.toml")
