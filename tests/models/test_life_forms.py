"""The forms of life from config, through to forecasts and policies. All data is simulated."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from group_data import TODAY, group_data
from life_reference import survival_and_density
from scipy import integrate

from prefect_reliability.estimators import fit_life, fit_probability_plot, simulate_lives
from prefect_reliability.models.delay import reporting_delay
from prefect_reliability.models.registry import model_kind
from prefect_reliability.pipeline.stages import run_pipeline
from prefect_reliability.planning.policies.decide import decide, next_jobs
from prefect_reliability.planning.policies.rule import Terms
from prefect_reliability.schemas.config import parse_config
from prefect_reliability.schemas.errors import ConfigError

DAY = np.datetime64(TODAY)
SOURCES = """
[sources.units]
kind = "units"
path = "units.csv"
[sources.log]
kind = "maintenance"
path = "log.csv"
"""
MODEL = '[models.m]\nkind = "life"\n'
TRUTHS = {
    "mixture": {"shape": [1.0, 5], "scale": [30, 500], "population": "mixture", "share": 0.15},
    "competing": {"shape": [0.6, 5], "scale": [5000, 500], "population": "competing"},
    "limited": {"shape": 5, "scale": 400, "population": "limited", "share": 0.9},
    "threshold": {"shape": 1.6, "scale": 300, "threshold": 200},
}


def case(name, folder, as_of="2026-12-24", more=""):
    shutil.copytree(Path(__file__).parents[1] / "cases/models" / name, folder / name)
    config = folder / name / "reliability.toml"
    config.write_text(config.read_text().replace('kind = "life"\n', f'kind = "life"\n{more}\n'))
    result = run_pipeline(config, as_of)
    assert result.problems == ()
    return result.tables


def figures(table, name):
    return dict(table.filter(pl.col("mode").is_null()).select(name, "estimate").iter_rows())


def fleet(truth, size, seed=0, renewed=True, oldest=900, effect=0.0, **columns):
    """A fleet's sources, and the failures that it then had in the next 365 days."""
    rng = np.random.default_rng(seed)
    age = rng.integers(30, oldest, size)
    lives = [
        simulate_lives(np.full(size, 1e9), **truth, effect=effect, seed=rng)
        for _ in range(12 if renewed else 1)
    ]
    at = np.cumsum([np.maximum(np.rint(one["time"].to_numpy()), 1) for one in lives], axis=0).astype(np.int64)
    turn, unit = np.nonzero(at <= age)
    log = pl.DataFrame({"unit_id": unit, "date": DAY - age[unit] + at[turn, unit], "component": "part"})
    if "mode" in lives[0]:
        log = log.with_columns(mode=pl.concat(lives)["mode"].gather(turn * size + unit))
    units = pl.DataFrame({"unit_id": np.arange(size), "in_service_date": DAY - age, **columns})
    return {"units": units, "log": log}, ((at > age) & (at <= age + 365)).sum(axis=0)


def fitted(text, sources):
    data = group_data(SOURCES.replace("path", "# path") + text, **sources)
    fit = model_kind("life").fit(data, seed=0, delay=reporting_delay([data]))
    return (
        fit,
        model_kind("life").fleet_state(replace(fit, state=json.loads(json.dumps(fit.state))), data),
        data,
    )


def published(folder, text, sources):
    for name, frame in sources.items():
        frame.write_csv(folder / f"{name}.csv")
    (folder / "reliability.toml").write_text(SOURCES + text)
    result = run_pipeline(folder / "reliability.toml", TODAY)
    assert result.problems == ()
    return result.tables


def test_only_a_fraction_fails(tmp_path):
    tables = case("only-a-fraction-fails", tmp_path)
    fit, parameters = tables["fits"].row(0, named=True), figures(tables["parameters"], "parameter")
    assert fit["form"].startswith("limited") and fit["log_likelihood"] == pytest.approx(-306.9, abs=0.05)
    assert [parameters[f"defective_{name}"] for name in ("share", "shape", "scale")] == pytest.approx(
        [0.006, 0.51, 20], rel=0.01
    )
    assert set(figures(tables["metrics"], "metric").values()) == {None}
    assert tables["effects"].select("effect", "used").rows() == [("defective_share", True)]


def test_without_adapt_that_fraction_is_a_warning_and_an_extrapolation(tmp_path):
    tables = case("only-a-fraction-fails", tmp_path, more="adapt = false")
    assert tables["fits"].select("form", "status").row(0) == ("Weibull", "warning")
    assert tables["fits"]["log_likelihood"][0] == pytest.approx(-322.0, abs=0.05)
    assert tables["metrics"]["extrapolated"].all()


def test_the_total_follows_from_the_modes(tmp_path):
    tables = case("by-mode-total-ignores-modes", tmp_path)
    assert figures(tables["metrics"], "metric")["mean_life"] == pytest.approx(396, abs=0.5)
    assert figures(tables["parameters"], "parameter")["shape"] == pytest.approx(1.10, abs=0.005)
    assert "age 406 hours, for the least cost. It costs 26% less" in tables["policies"]["reason"][0]
    last = tables["curves"].filter(pl.col("at") == pl.col("at").max())
    lost = last.filter(curve="cumulative_incidence")["estimate"].sum()
    assert lost == pytest.approx(
        1 - last.filter(pl.col("mode").is_null(), curve="reliability")["estimate"].item()
    )


@pytest.mark.parametrize("adapt", ["true", "false"])
def test_a_triangle_is_checked(tmp_path, adapt):
    tables = case("triangle-never-checked", tmp_path, "2024-01-31", f"adapt = {adapt}")
    assert tables["fits"]["status"][0] == "warning"
    assert tables["checks"].filter(check="distribution")["passed"].to_list() == [False]
    if adapt == "true":
        months = tables["forecast_total"]
        assert figures(tables["metrics"], "metric")["b10"] == pytest.approx(837, rel=0.02)
        assert months["events"][0] == pytest.approx(116, rel=0.1)
        assert months["cumulative_events"][-1] == pytest.approx(3452, rel=0.2)
        assert months["cumulative_lower"][-1] < 3452 < months["cumulative_upper"][-1]


def test_a_bound_from_config_is_published_and_orders_no_work(tmp_path):
    sources, _ = fleet(TRUTHS["threshold"], 50, oldest=150)
    sources["log"] = sources["units"][:1].select("unit_id", date=TODAY, action=pl.lit("inspection"))
    text = 'assumed_shape = 2\n[forecasts.f]\nmodel = "m"\n[policies.p]\nmodel = "m"\nreliability = 0.9'
    tables = published(tmp_path, MODEL + text, sources)
    ages = (DAY - sources["units"]["in_service_date"].to_numpy()).astype(float)
    bound = tables["parameters"].filter(parameter="scale").select("estimate", "lower").row(0)
    assert bound == (None, pytest.approx(np.sqrt(ages @ ages / -np.log(0.05))))
    assert "Weibayes" in tables["fits"]["form"][0] and tables["schedule"].is_empty()


@pytest.mark.parametrize("form", TRUTHS)
def test_a_policy_simulated_under_the_true_life_costs_what_it_says(form):
    text = "threshold = true" if form == "threshold" else f'population = "{form}"'
    _, state, _ = fitted(MODEL + text, fleet(TRUTHS[form], 5000)[0])
    policy = decide(state, Terms(planned_cost=1.0, failure_cost=np.array(5.0), oldest_seen=900.0))
    lives = simulate_lives(np.full(200_000, 1e9), **TRUTHS[form], seed=1)["time"].to_numpy()

    def simulated(interval):
        return np.where(lives < interval, 5, 1).sum() / np.minimum(lives, interval).sum()

    assert policy.cost_rate.estimate == pytest.approx(simulated(policy.interval), rel=0.04)
    assert simulated(policy.interval) < 1.005 * min(map(simulated, np.linspace(100, 600, 51)))

    renewals = (np.cumsum(lives.reshape(10, -1), axis=0) <= 900).sum(axis=0)
    life = state.life.take(slice(1))
    moments = [life.renewals(np.array([900.0]), variance)[0] for variance in (False, True)]
    assert moments == [pytest.approx(renewals.mean(), rel=0.03), pytest.approx(renewals.var(), rel=0.1)]
    unplanned = 5 * renewals.mean() / 900 if form == "limited" else 5 / lives.mean()
    assert policy.run_to_failure_cost_rate == pytest.approx(unplanned, rel=0.03)


def test_early_failures_alone_order_no_work():
    _, state, _ = fitted(
        MODEL, fleet({"shape": 2, "scale": 60, "population": "limited", "share": 0.05}, 3000)[0]
    )
    assert (
        decide(state, Terms(planned_cost=1.0, failure_cost=np.array(50.0), oldest_seen=900.0)).interval
        is None
    )


@pytest.mark.parametrize("more", ["", "by_mode = true"])
def test_each_unit_has_its_own_risk_and_due_date(tmp_path, more):
    rng = np.random.default_rng(5)
    load, plant = rng.uniform(1, 9, 2000).round(1), rng.choice(["North", "South"], 2000)
    effect = -0.1 * (load - 5) + 0.4 * (plant == "South")
    sources, ahead = fleet(TRUTHS["competing"], 2000, effect=effect, Load=load, Plant=plant)
    text = f'covariates = ["Load", "Plant"]\n{more}\n'
    fit, state, data = fitted(MODEL + text, sources)
    assert "competing" in fit.form and "covariates" in fit.form

    policy = decide(state, Terms(planned_cost=1.0, failure_cost=np.array(5.0)))
    brief_service = replace(policy.rule.terms, service_life=0.9 * policy.interval)
    assert "reference unit" in policy.reason and decide(state, brief_service).interval == policy.interval
    standing, needs, _ = next_jobs(state, policy, 90)
    unit, grid = data.running["unit_id"].cast(int).to_numpy(), np.linspace(1e-6, 600, 3000)

    def alive(age):
        return survival_and_density("weibull", "competing", [0.6, 5000, 5, 500], age)[0]

    costs = (5 - 4 * alive(grid[1:])) / integrate.cumulative_trapezoid(alive(grid), grid)
    stretch = np.exp(effect[unit])
    assert needs.interval == pytest.approx(grid[costs.argmin()] * stretch, rel=0.08)
    risk = 1 - alive((standing.age + 90) / stretch) / alive(standing.age / stretch)
    assert np.abs(needs.failure_probability - risk).mean() < 0.015

    tables = published(tmp_path, MODEL + text + '[forecasts.f]\nmodel = "m"', sources)
    assert tables["forecast_total"]["cumulative_events"][-1] == pytest.approx(ahead.sum(), rel=0.06)


def test_a_limited_population_under_late_reports_and_unknown_usage():
    rng = np.random.default_rng(0)
    age, rate = rng.integers(30, 700, 8000), rng.lognormal(np.log(40), 0.4, 8000)
    lives = simulate_lives(age * rate, 2, 4000, population="limited", share=0.1, seed=rng)
    unit = lives["failed"].arg_true().to_numpy()
    miles = lives["time"].to_numpy()[unit]
    date = DAY - age[unit] + np.rint(miles / rate[unit]).clip(1).astype(int)
    reported = date + np.rint(rng.exponential(20, len(unit))).astype(int)
    sources = {
        "units": pl.DataFrame({"unit_id": np.arange(8000), "in_service_date": DAY - age}),
        "log": pl.DataFrame({"unit_id": unit, "date": date, "reported_date": reported, "miles": miles}),
    }
    text = 'meters = { miles = "miles" }\n' + MODEL + 'scale = "miles"\nfirst_failure_only = true'
    fit, state, _ = fitted(text, sources)
    rows = fit.tables["parameters"].filter(pl.col("parameter").str.starts_with("defective_"))
    assert (np.abs(rows["estimate"].to_numpy() - [0.1, 2, 4000]) < 2.5 * rows["std_error"].to_numpy()).all()
    assert state.usage_rates.usage[0] == pytest.approx([np.log(40), 0.4], abs=0.05)


def test_a_line_through_the_probability_plot_from_config():
    sources, _ = fleet({"shape": 2, "scale": 600}, 60, renewed=False)
    fit, state, data = fitted(MODEL + 'method = "mls"\nfirst_failure_only = true', sources)
    lives = data.windows["end:days"], data.windows["failed"]
    line = fit_probability_plot(*lives, method="mls", interval="wald")
    assert fit.tables["parameters"]["estimate"].to_list() == pytest.approx(
        line.parameters["estimate"].to_list()
    )
    assert state.life.shape[0] == pytest.approx(line.estimate("shape")) != fit_life(*lives).estimate("shape")
    assert "probability plot" in fit.form


@pytest.mark.parametrize(
    "keys",
    [
        'assumed_shape = 2\npopulation = "mixture"',
        'threshold = true\ncovariates = "Load"',
        'method = "ols"\ndistribution = "auto"',
    ],
)
def test_keys_that_conflict_are_refused(keys):
    with pytest.raises(ConfigError, match="needs a"):
        parse_config(SOURCES + MODEL + keys, Path("reliability.toml"))


def test_each_mode_is_charged_at_the_ages_at_which_it_strikes():
    _, state, _ = fitted(MODEL + "by_mode = true", fleet(TRUTHS["competing"], 4000)[0])
    costs = {"early": 2.0, "late": 20.0}
    policy = decide(
        state, Terms(planned_cost=1.0, failure_cost=np.array([costs[mode] for mode in state.modes]))
    )
    lives = simulate_lives(np.full(200_000, 1e9), **TRUTHS["competing"], seed=1)
    age, cost = lives["time"].to_numpy(), lives["mode"].replace_strict(costs).to_numpy()

    def simulated(interval):
        return np.where(age < interval, cost, 1).sum() / np.minimum(age, interval).sum()

    assert policy.cost_rate.estimate == pytest.approx(simulated(policy.interval), rel=0.03)
    assert policy.run_to_failure_cost_rate == pytest.approx(simulated(np.inf), rel=0.03)
    assert simulated(policy.interval) < 1.005 * min(map(simulated, np.linspace(100, 400, 31)))


def test_with_no_wear_past_a_threshold_parts_are_replaced_at_it():
    truth = {"shape": 0.9, "scale": 300, "threshold": 200}
    _, state, _ = fitted(MODEL + "threshold = true", fleet(truth, 400)[0])
    assert decide(state, Terms(planned_cost=1.0, failure_cost=np.array(20.0))).interval == pytest.approx(
        200, rel=0.02
    )
