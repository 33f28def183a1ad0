"""Imperfect maintenance, the bathtub and calendar levels, against a plain maximisation and known truths."""

from math import exp, lgamma, log

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from repairable_data import ends, row
from scipy.optimize import minimize

from prefect_reliability.estimators import (
    InvalidDataError,
    NotIdentifiableError,
    fit_competing_risks,
    fit_life,
    simulate_fleet,
)
from prefect_reliability.estimators.core.optimise import jacobian
from prefect_reliability.estimators.repairable.fit import fit_fleet
from prefect_reliability.estimators.repairable.fleet import read_fleet
from prefect_reliability.estimators.repairable.forms.virtual_age import Interventions, Marks
from prefect_reliability.estimators.repairable.options import Options


def overhauls_of(rng, units):
    ages = np.cumsum(rng.uniform(3, 9, (units, 3)), axis=1)
    return pl.DataFrame({"unit_id": np.repeat(np.arange(units), 3), "age": ages.ravel()})


def walk(work, effects, kijima):
    """The virtual age after each (age, is_overhaul), from the definition."""
    virtual = last = after_work = after_overhaul = 0.0
    for age, overhaul in work:
        virtual, last = virtual + age - last, age
        spared = 0.0 if kijima == 2 else after_overhaul if overhaul else after_work
        after_work = virtual = virtual - effects[0 if overhaul else 1] * (virtual - spared)
        after_overhaul = virtual if overhaul else after_overhaul
        yield virtual


def by_hand(events, units, overhauls, kijima):
    """The log-likelihood, unit by unit. A law is (mode, rate, shape), and `level(unit, age)` is a step function."""
    histories = []
    for unit in units.to_dicts():
        marks = [
            (age, "failure", mode)
            for age, mode in events.filter(unit_id=unit["unit_id"])["age", "mode"].rows()
        ]
        marks += [(age, "overhaul", None) for age in overhauls.filter(unit_id=unit["unit_id"])["age"]]
        marks += [(age, "step", None) for age in (unit["start"], unit["end"], *unit.get("steps", []))]
        histories.append(
            (unit, sorted((one for one in marks if 0 <= one[0] <= unit["end"]), key=lambda one: one[0]))
        )

    def value(laws, effects, variance, coef=0.0, level=lambda unit, age: 1.0):
        total = 0.0
        for unit, marks in histories:
            after = walk(
                [(age, what == "overhaul") for age, what, _ in marks if what != "step"], effects, kijima
            )
            risk, virtual, last, mean, count = exp(coef * unit.get("x", 0.0)), 0.0, 0.0, 0.0, 0
            for age, what, mode in marks:
                then, factor = virtual + age - last, risk * level(unit, (age + last) / 2)
                if age > unit["start"]:
                    mean += factor * sum(rate * (then**shape - virtual**shape) for _, rate, shape in laws)
                if what == "failure":
                    own = [law for law in laws if mode in (None, law[0])]
                    total += log(factor * sum(rate * shape * then ** (shape - 1) for _, rate, shape in own))
                    count += 1
                virtual, last = then if what == "step" else next(after), age
            total += lgamma(count + 1 / variance) - lgamma(1 / variance) + count * log(variance)
            total -= (count + 1 / variance) * log(1 + variance * mean)
        return total

    return value


def agree(fit, names, value):
    """A general optimiser, started some way off, finds the same top and the same curvature."""
    rows = [row(fit.parameters, mode=mode, parameter=name) for mode, name in names]
    ours, errors = (np.array([one[column] for one in rows]) for column in ("estimate", "std_error"))
    assert value(*ours) == approx(fit.log_likelihood, abs=1e-6)
    found = minimize(lambda at: -value(*ours * np.exp(at)), np.resize([0.03, -0.03], len(ours)), method="SLSQP",
                     bounds=[(-0.5, 0.1)] * len(ours), tol=1e-10)  # fmt: skip
    assert (np.abs(ours * np.expm1(found.x)) < 0.01 * errors).all()


@pytest.mark.parametrize("kijima", [1, 2])
def test_imperfect_work_with_masked_modes_and_frailty_matches_a_plain_maximisation(kijima):
    rng = np.random.default_rng(kijima)
    work, truth = (
        overhauls_of(rng, 30),
        {"overhaul_effect": 0.5, "repair_effect": 0.3, "frailty_variance": 0.5},
    )
    events, units = simulate_fleet(
        rng.uniform(8, 20, 30), [0.02, 0.1], [2.6, 1.5], overhauls=work, kijima=kijima, seed=rng, **truth
    )
    events = events.with_columns(pl.when(pl.int_range(pl.len()) % 5 > 0).then("mode"))
    fit = fit_competing_risks(
        events,
        units,
        overhauls=work,
        overhaul="imperfect",
        repair="imperfect",
        kijima=kijima,
        interval="wald",
    )
    assert fit.form == f"power law, imperfect overhauls and repairs (Kijima {'I' * kijima})"
    value = by_hand(events, units, work, kijima)
    names = [(mode, f"form_{name}") for mode in "12" for name in ("rate", "shape")]
    names += [(None, name) for name in ("overhaul_effect", "repair_effect", "form_frailty_variance")]
    agree(
        fit, names, lambda a, b, c, d, one, other, eta: value([("1", a, b), ("2", c, d)], (one, other), eta)
    )


def test_a_bathtub_with_late_entry_overhauls_and_a_covariate_matches_a_plain_maximisation():
    rng = np.random.default_rng(0)
    work, end, x = overhauls_of(rng, 50), rng.uniform(8, 20, 50), np.linspace(-1, 1, 50)
    events, units = simulate_fleet(
        end, [1.0, 2e-4], [0.5, 4], start=end * np.resize([0, 0, 0.5], 50), exposure=np.exp(x / 2), modes=["a", "a"],
        overhauls=work, overhaul_effect=0.4, frailty_variance=0.4, seed=rng,
    )  # fmt: skip
    units = units.with_columns(x=x)
    fit = fit_competing_risks(
        events,
        units,
        overhauls=work,
        overhaul="imperfect",
        kijima=2,
        intensity="bathtub",
        covariates="x",
        interval="wald",
    )
    value = by_hand(events, units, work, 2)
    names = [("a", name) for name in ("early_rate", "early_shape", "wear_rate", "wear_shape", "form_coef:x")]
    names += [(None, "overhaul_effect"), (None, "form_frailty_variance")]
    agree(
        fit, names, lambda a, b, c, d, coef, one, eta: value([("a", a, b), ("a", c, d)], (one, 0), eta, coef)
    )


def stepped(seed, units, shape, before, after, days=548, ages=(200, 2000), scale=500.0):
    """A dated fleet whose level changed so many `days` ago."""
    end = np.random.default_rng(seed).uniform(*ages, units)

    def level(unit, age):
        return np.where(end[unit] - age < days, after, before)

    events, table = simulate_fleet(end, scale**-shape, shape, level=level, frailty_variance=0.3, seed=seed)
    return events, table.with_columns(day=-end)


def test_calendar_levels_match_a_plain_maximisation():
    events, units = stepped(0, 25, 1.8, 1.0, 0.5)
    fit = fit_competing_risks(events, units, dates="day", calendar=True, interval="wald")
    edges = np.array(fit._findings.choice.solved.form.periods.edges)
    units = units.with_columns(steps=pl.Series([end - edges for end in units["end"]]))
    value = by_hand(events, units, pl.DataFrame(schema={"unit_id": int, "age": float}), 2)

    def negative(at):
        levels = np.exp(np.r_[0.0, at[3:]])
        laws = [(None, exp(at[0]) * 500 ** -at[1], at[1])]
        return -value(
            laws, (1, 0), exp(at[2]), level=lambda unit, age: levels[(edges <= unit["end"] - age).sum()]
        )

    found = minimize(negative, np.r_[0, 1.5, -1, 0 * edges], method="BFGS")
    assert (-found.fun, found.x[1]) == approx((fit.log_likelihood, fit.estimate("form_shape")), abs=1e-3)


@pytest.mark.parametrize("kijima", [1, 2])
def test_the_derivatives_of_every_form_at_once_are_those_of_its_value(kijima):
    rng = np.random.default_rng(1)
    work, end = overhauls_of(rng, 80).with_columns(pl.col("age") * 100), rng.uniform(800, 2000, 80)
    truth = {"overhaul_effect": 0.5, "repair_effect": 0.3, "frailty_variance": 0.4, "kijima": kijima}
    events, units = simulate_fleet(
        end, [0.1, 500.0**-4], [0.5, 4], modes=["a", "a"], overhauls=work, seed=rng, **truth
    )
    form = {
        "overhaul": "imperfect",
        "repair": "imperfect",
        "kijima": kijima,
        "intensity": "bathtub",
        "calendar": True,
    }
    units = units.with_columns(day=-end, x=rng.random(80))
    fit = fit_competing_risks(
        events, units, overhauls=work, dates="day", covariates="x", interval="wald", **form
    )
    optimum = fit._findings.choice.solved.optimum
    likelihood, bounds = optimum.likelihood, optimum.likelihood.bounds(len(optimum.theta))
    theta, free = np.clip(optimum.theta + 0.02, *bounds), np.not_equal(*bounds)
    _, gradient, hessian = likelihood.derivatives(theta)
    assert gradient[free] == approx(jacobian(likelihood.value, theta, *bounds)[free], abs=1e-4)
    numeric = jacobian(lambda at: likelihood.derivatives(at)[1], theta, *bounds)
    assert hessian[np.ix_(free, free)] == approx(numeric[np.ix_(free, free)], rel=1e-4, abs=1e-4)


@given(
    work=st.lists(st.tuples(st.integers(1, 9), st.booleans()), max_size=8),
    effects=st.tuples(st.floats(0, 1), st.floats(0, 1)),
    kijima=st.sampled_from([1, 2]),
)
def test_virtual_ages_follow_their_definition(work, effects, kijima):
    ages, overhaul = (
        np.cumsum([gap for gap, _ in work]) * 1.0,
        np.array([kind for _, kind in work], dtype=bool),
    )
    origins, unit = np.maximum.accumulate(ages * overhaul), np.zeros(len(work) + 1, dtype=int)
    cycles, repairs = (
        Marks(unit, np.r_[0.0, origins], 0.0 * unit),
        Marks(unit[1:], origins, ages - origins).take(~overhaul),
    )
    found = Interventions.of(cycles, repairs).virtual_ages(np.array(effects), kijima).age
    assert found == approx([0, *walk(zip(ages, overhaul, strict=True), effects, kijima)], abs=1e-9)


def test_perfect_repair_is_a_weibull_renewal_process():
    events, units = simulate_fleet(np.full(150, 6.0), 1.0, 2.0, repair_effect=1.0, seed=4)
    fit = fit_competing_risks(events, units, repair="imperfect", frailty=False, interval="wald")
    gaps = events.select(pl.col("age").diff().over("unit_id").fill_null(pl.col("age")))["age"]
    running = 6 - events.group_by("unit_id").max()["age"]
    life = fit_life(np.r_[gaps, running], np.arange(len(gaps) + 150) < len(gaps))
    assert fit.estimate("repair_effect") > 0.97
    assert fit.estimate("form_shape") == approx(life.estimate("shape"), rel=0.03)
    # The renewal function's asymptote, for a Weibull life of shape 2 and scale 1.
    assert fit.expected_events([6.0]) == approx(6 / 0.8862 + 0.2146 / (2 * 0.8862**2) - 0.5, rel=0.04)


@pytest.mark.parametrize(
    ("truth", "form"),
    [
        ({}, "power law"),
        ({"overhaul_effect": 0.0}, "power law, imperfect overhauls (Kijima II)"),
        ({"overhaul_effect": 0.5, "kijima": 1}, "power law, imperfect overhauls (Kijima I)"),
        ({"repair_effect": 0.5}, "power law, imperfect repairs (Kijima II)"),
    ],
)
def test_adapt_finds_the_form_and_leaves_the_plain_rows_alone(truth, form):
    rng = np.random.default_rng(0)
    work = overhauls_of(rng, 200)
    data = simulate_fleet(
        rng.uniform(8, 25, 200), 0.03, 2.5, overhauls=work, frailty_variance=0.2, seed=rng, **truth
    )
    plain, fit = (
        fit_competing_risks(*data, overhauls=work, adapt=adapt, interval="wald") for adapt in (False, True)
    )
    assert (plain.form, fit.form, fit.warnings) == ("power law", form, ())
    assert fit.parameters.head(plain.parameters.height).equals(plain.parameters)
    for name, default in (("overhaul", 1.0), ("repair", 0.0)):
        effect, value = row(fit.effects(), effect=name), truth.get(f"{name}_effect", default)
        assert (effect["estimate"], effect["used"]) == (approx(value, abs=0.07), value != default)
    observed, fitted = (fit.curves().filter(curve=name)["estimate"][70] for name in ("mcf", "fitted_mcf"))
    assert fitted == approx(observed, rel=0.05)


def test_a_bathtubs_figures_follow_it_and_a_named_power_law_is_kept_with_a_warning():
    rate, shape, ages = np.array([0.5, 5e-4]), np.array([0.5, 4.0]), np.array([1.0, 4.0, 10.0])
    events, units = simulate_fleet(np.linspace(5, 10, 500), rate, shape, seed=1)
    fit = fit_competing_risks(events.drop("mode"), units, adapt=True, interval="wald")
    assert (fit.form, fit.warnings) == ("bathtub", ())
    intensity = fit.metrics(ages).filter(metric="intensity")["estimate"].to_numpy()
    assert intensity == approx(ages[:, None] ** (shape - 1) @ (rate * shape), rel=0.1)
    assert row(fit.effects(), effect="age_curve")["at"] == approx((0.125 / 6e-3) ** (1 / 3.5), rel=0.1)
    kept = fit_competing_risks(
        events.drop("mode"), units, adapt=True, intensity="power_law", repair="minimal", interval="wald"
    )
    assert kept.form == "power law"
    assert "another form than `intensity`" in " ".join(kept.warnings)


def test_findings_give_each_age_with_its_scale():
    events, units = simulate_fleet(np.linspace(5, 10, 200), [0.5, 5e-4], [0.5, 4.0], seed=1)
    fleet = read_fleet(events.drop("mode"), units)
    plain = fit_fleet(fleet, Options(interval="wald"), "hours")
    assert " hours, where the model expects" in plain.warnings[0]
    bathtub = fit_fleet(fleet, Options(interval="wald", intensity="bathtub"), "hours")
    assert " hours (infant mortality)" in row(bathtub.effects(), effect="age_curve")["finding"]
    assert " hours, where" in row(bathtub.checks(), check="fitted_against_empirical")["finding"]


@pytest.mark.parametrize("days", [200, 548])
def test_the_present_level_follows_a_fix(days):
    fit = fit_competing_risks(*stepped(2, 900, 1.9, 1.0, 0.4, days), dates="day", adapt=True, interval="wald")
    assert fit.form == "power law, calendar levels"
    assert fit.expected_events([1000.0]) == approx(0.4 * 2**1.9, rel=0.15)


def test_a_season_is_no_change_of_level():
    end = np.random.default_rng(0).uniform(800, 2000, 500)
    events, units = simulate_fleet(
        end, 1e-5, 2.0, level=lambda unit, age: 0.6 + 0.4 * np.cos((end[unit] - age) / 58.13)
    )
    fit = fit_competing_risks(events, units.with_columns(day=-end), dates="day", adapt=True, interval="wald")
    assert fit.expected_events([1000.0]) == approx(6.0, rel=0.08)


def test_wear_out_must_survive_the_calendar_and_the_cohorts():
    def judged(events, units):
        fit = fit_competing_risks(events, units, dates="day", adapt=True, interval="wald")
        assert row(fit.parameters, parameter="shape")["lower"] > 1
        return bool(fit._findings.wear.survives[0]), " ".join(fit.notes)

    assert judged(*stepped(0, 400, 1.8, 1.0, 1.0)) == (True, "")
    assert not judged(*stepped(0, 600, 1.0, 0.4, 1.0, scale=250))[0]
    for before, survives in ((1.0, True), (0.25, False)):
        found, notes = judged(*stepped(0, 400, 1.5, before, 1.0, days=730, ages=(1990, 2000)))
        assert found == survives and "age and calendar time cannot be told apart" in notes
    end = np.random.default_rng(0).uniform(1, 900, 4000)
    events, units = simulate_fleet(end, 1 / 500, 1.0, exposure=np.where(end < 400, 0.25, 1.0))
    found, notes = judged(events, units.with_columns(day=-end))
    assert not found and "when they were built" in notes


def test_a_sample_of_a_large_fleet_gives_the_whole_fleets_answer(monkeypatch):
    end = np.random.default_rng(0).uniform(1, 10, 30_000)
    events, units = simulate_fleet(end, [0.02, 2e-5], [0.5, 4], modes=["a", "a"], frailty_variance=1)
    sampled = fit_competing_risks(events, units, adapt=True, interval="wald")
    monkeypatch.setattr("prefect_reliability.estimators.repairable.forms.record._LEAST_QUIET", 10**6)
    whole = fit_competing_risks(events, units, intensity="bathtub", interval="wald").parameters
    assert ((sampled.parameters["estimate"] - whole["estimate"]).abs() < 0.1 * whole["std_error"]).all()


def test_overhauls_cannot_be_measured_at_a_constant_rate():
    """Unless the shape seems by chance not to be 1, which happens to about one fleet in ten."""
    work, found = overhauls_of(np.random.default_rng(0), 40), []
    for seed in range(6):
        data = simulate_fleet(np.full(40, 20.0), 0.3, 1.0, seed=seed)
        fit = fit_competing_risks(*data, overhauls=work, adapt=True, interval="wald")
        assert fit.form == "power law"
        found.append(ends(row(fit.effects(), effect="overhaul")))
    assert found.count((0, 1)) >= 4


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"kijima": 3}, InvalidDataError, "1 or 2"),
        ({"repair": "good"}, InvalidDataError, "must be one of"),
        ({"calendar": True}, NotIdentifiableError, "need dates"),
        ({"dates": "sold"}, InvalidDataError, "lacks the column sold"),
        ({"overhauls": {"unit_id": [99], "age": [1]}}, InvalidDataError, "names the unit 99"),
        ({"overhauls": {"unit_id": [1], "age": [0]}}, InvalidDataError, "not above zero"),
    ],
)
def test_bad_input_is_refused(options, error, words):
    with pytest.raises(error, match=words):
        fit_competing_risks(*simulate_fleet(np.full(9, 5.0), 1, 1), interval="wald", **options)


def test_unknown_repairs_before_late_entry_do_not_bias_the_fit():
    end = np.random.default_rng(0).uniform(200, 2500, 500)
    truth = {"form_shape": 2.4, "repair_effect": 0.8, "form_frailty_variance": 0.3}
    data = simulate_fleet(
        end, 350**-2.4, 2.4, start=end / 2, repair_effect=0.8, kijima=1, frailty_variance=0.3
    )
    fit = fit_competing_risks(*data, repair="imperfect", kijima=1, interval="wald")
    for name, value in truth.items():
        found = row(fit.parameters, parameter=name)
        assert abs(found["estimate"] - value) < 2 * found["std_error"], name
    likelihood, theta = (
        fit._findings.choice.solved.optimum.likelihood,
        fit._findings.choice.solved.optimum.theta,
    )
    bounds = likelihood.bounds(len(theta))
    free = np.ix_(*[np.not_equal(*bounds)] * 2)
    numeric = jacobian(lambda at: likelihood.derivatives(at)[1], theta, *bounds)
    assert likelihood.derivatives(theta)[2][free] == approx(numeric[free], rel=1e-4)


def test_type_two_repairs_warn_where_no_unit_was_watched_from_new():
    data = simulate_fleet(np.linspace(12, 20, 40), 0.1, 2.4, start=8, repair_effect=0.4)
    assert "watched from new" in " ".join(
        fit_competing_risks(*data, repair="imperfect", kijima=2, interval="wald").warnings
    )


def test_failures_dated_to_the_month_do_not_pass_for_perfect_repairs():
    events, units = simulate_fleet(np.full(60, 36.0), 0.7, 1.0)
    events = events.with_columns(pl.col("age").ceil())
    assert fit_competing_risks(events, units, adapt=True, interval="wald").form == "power law"
    assert "rounding" in " ".join(
        fit_competing_risks(events, units, repair="imperfect", interval="wald").warnings
    )


def test_figures_far_outside_the_ages_observed_are_marked():
    def marked(start):
        fit = fit_competing_risks(*simulate_fleet(np.full(50, 10.0), 1, 1, start=start), interval="wald")
        metrics = fit.metrics([2, 10, 20]).filter(pl.col("metric").is_in(["expected_events", "mtbf"]))
        return fit.extrapolated(metrics).to_list()

    assert marked(0) == [False, False, True] * 2
    assert marked(6) == [True, True, True, True, False, True]
