"""Masking, pooling, covariates and intervals, on fleets with a known truth."""

import numpy as np
import polars as pl
import pytest
from pytest import approx
from repairable_data import ends, row
from scipy.special import ndtr, ndtri

from prefect_reliability.estimators import InvalidDataError, NotIdentifiableError, fit_competing_risks
from prefect_reliability.estimators.core.bootstrap import bias_corrected_interval
from prefect_reliability.estimators.repairable import simulate_fleet
from prefect_reliability.estimators.repairable.resample import resample

RATE, SHAPE = np.array([0.3, 0.02]), np.array([0.7, 2.0])


def fleet(units=400, seed=0, **options):
    rng = np.random.default_rng(seed)
    options = {"frailty_variance": 0.5, "modes": ["pump", "valve"], **options}
    return simulate_fleet(rng.uniform(4, 10, units), RATE, SHAPE, seed=rng, **options)


def relabel(events, labels):
    """Give the first few events other labels."""
    return events.with_columns(mode=pl.Series([*labels, *events["mode"][len(labels) :]]))


def holds(found, truth):
    return found["lower"] < truth < found["upper"]


def test_blanking_35_percent_of_causes_gives_back_shapes_and_totals():
    events, units = fleet(5000)
    blank = np.random.default_rng(1).random(len(events)) < 0.35
    fit = fit_competing_risks(events.with_columns(pl.when(~pl.Series(blank)).then("mode")), units)
    assert fit.shape == approx(SHAPE, rel=0.03)
    assert fit.expected_events([10])[0] == approx(units["frailty"].mean() * RATE @ 10**SHAPE, rel=0.03)
    assert fit.expected_events([10], "valve")[0] == approx(2, rel=0.05)
    assert fit.frailties()["expected_events"].sum() == approx(len(events), rel=0.01)

    causes = fit.masked_events()
    assert causes["event"].to_list() == np.flatnonzero(blank).tolist()
    right = causes["mode"] == events["mode"].filter(blank)
    assert right.mean() == approx(causes["probability"].mean(), abs=0.02)
    intensities = fit.rate * fit.shape * causes["age"][0] ** (fit.shape - 1)
    assert causes["probability"][0] == approx(intensities.max() / intensities.sum(), abs=0.01)
    curves = fit.curves().filter(curve="mcf").group_by("mode").last()
    assert row(curves, mode="valve")["estimate"] == approx(2, rel=0.06)


@pytest.mark.parametrize("label", [None, " ", "pump|valve"])
def test_with_every_cause_masked_there_is_one_mode(label):
    events, units = fleet()
    fit = fit_competing_risks(events.with_columns(mode=pl.lit(label, pl.String)), units)
    whole = fit_competing_risks(events.drop("mode"), units)
    assert fit.modes == ((label or "").strip() or None,)
    assert (fit.rate, fit.shape) == (approx(whole.rate), approx(whole.shape))
    assert ("No event names 'pump', 'valve' alone" in " ".join(fit.notes)) == ("|" in (label or ""))


def test_a_mode_with_one_event_borrows_its_shape_and_one_with_none_is_noted():
    events, units = fleet()
    fit = fit_competing_risks(relabel(events, ["seal"]), units, modes={"Motor": ["M1"]})
    assert fit.modes == ("pump", "seal", "valve")
    shape = row(fit.parameters, mode="seal", parameter="shape")
    assert (shape["method"], shape["lower"]) == ("assumed", None)
    assert shape["estimate"] == approx(fit_competing_risks(events.drop("mode"), units).shape[0])
    assert fit.expected_events(units["end"], "seal").sum() == approx(1, rel=0.05)
    assert "'seal' has too few events" in fit.notes[1] and "No event has the mode 'Motor'" in fit.notes[0]
    assert fit.checks().height and fit.contrasts().height == 2 and fit.metrics()["upper"].is_finite().all()


def test_a_mode_bunched_at_the_end_warns_and_leaves_the_others_alone():
    events, units = simulate_fleet(np.full(100, 10.0), RATE, SHAPE, modes=["pump", "valve"])
    expiry = pl.DataFrame({"unit_id": np.arange(8), "age": 9.99, "mode": "expiry"})
    fit = fit_competing_risks(pl.concat([events, expiry]), units)
    assert "mode 'expiry' all lie at the very end" in fit.warnings[0]
    assert fit.shape[1:] == approx(fit_competing_risks(events, units).shape, rel=1e-5)


def test_codes_are_mapped_and_the_rare_ones_pooled():
    events, units = fleet()
    events = relabel(events, ["x1", "x2", "x2", "x3", "x3", "x3", "P 7", "P 7|valve", "x1|x3"])
    fit = fit_competing_risks(events, units, modes={"pump": ["p7"]})
    assert fit.modes == ("other", "pump", "valve")
    pumps = events.filter(mode="pump").height
    expected = [
        ("other", "x1", 1),
        ("other", "x2", 2),
        ("other", "x3", 3),
        ("pump", "P 7", 1),
        ("pump", "pump", pumps),
    ]
    assert fit.members().rows() == expected
    assert fit.masked_events()["candidates"].to_list() == ["P 7|valve"]


def test_grouping_by_shape_finds_the_families():
    shapes = np.array([0.5, 2.0, 0.5, 1.0, 2.0, 1.0])
    events, units = simulate_fleet(np.ones(500), np.full(6, 0.6), shapes, modes=list("abcdef"), seed=3)
    fit = fit_competing_risks(events, units, shape_groups=3)
    assert "".join(fit.members()["code"]) == "acdfbe"
    assert fit.shape == approx([0.5, 1.0, 2.0], rel=0.12)


def with_covariates(units=3000):
    rng = np.random.default_rng(7)
    load, steel, length = rng.normal(20_000, 10, units), rng.random(units) < 0.3, rng.lognormal(0, 0.5, units)
    events, table = fleet(units, exposure=length * np.exp(0.03 * (load - 20_000) - 0.5 * steel))
    return events, table.with_columns(load=load, length=length, material=np.where(steel, "steel", "iron"))


def test_covariates_near_20_000_categories_and_exposure_are_recovered():
    events, units = with_covariates()
    fit = fit_competing_risks(events, units, covariates=["load", "material"], exposure="length", level=0.999)
    for mode, rate in zip(fit.modes, RATE, strict=True):
        assert holds(row(fit.parameters, mode=mode, parameter="coef:load"), 0.03)
        assert holds(row(fit.parameters, mode=mode, parameter="coef:material=steel"), -0.5)
        assert holds(row(fit.parameters, mode=mode, parameter="rate"), rate)
    assert fit.estimate("centre:load") == approx(units["load"].mean())
    final = fit.curves().filter(pl.col("mode").is_null() & (pl.col("at") < 8)).group_by("curve").last()
    assert row(final, curve="fitted_mcf")["estimate"] == approx(row(final, curve="mcf")["estimate"], rel=0.02)


def test_constant_and_redundant_covariates_are_left_out_with_a_reason():
    events, units = with_covariates(300)
    units = units.with_columns(year=2020.1, plant=pl.lit("A"), twice=2 * pl.col("load"))
    fit = fit_competing_risks(events, units, covariates=["year", "plant", "load", "twice"])
    assert fit.log_likelihood == approx(fit_competing_risks(events, units, covariates="load").log_likelihood)
    assert [note.split()[2] for note in fit.notes] == ["year", "plant", "twice"]


def test_a_category_with_no_failure_gets_only_an_upper_limit():
    events, units = fleet()
    quiet = ~pl.col("unit_id").is_in(events["unit_id"].implode()) & (pl.col("unit_id") < 100)
    units = units.with_columns(material=pl.when(quiet).then(pl.lit("PVC")).otherwise(pl.lit("iron")))
    fit = fit_competing_risks(events.drop("mode"), units, covariates=["material"])
    coef = row(fit.parameters, parameter="coef:material=PVC")
    assert coef["lower"] == -np.inf and coef["upper"] < -1
    assert "No failure has 'material=PVC'" in fit.notes[-1]


def test_a_category_that_has_hardly_run_is_taken_for_average():
    events, units = fleet()
    new = pl.DataFrame({"unit_id": [-1], "end": [1e-3], "material": ["PVC"]})
    units = pl.concat([units.with_columns(material=pl.lit("iron")), new], how="diagonal")
    fit = fit_competing_risks(events, units, covariates=["material"])
    assert fit.estimate("coef:material=PVC", "pump") == approx(0, abs=0.01)
    assert fit.log_likelihood == approx(fit_competing_risks(events, units).log_likelihood, abs=1e-3)


def test_too_few_units_for_their_frailty_warn():
    assert "4 units are too few" in fit_competing_risks(*fleet(4, exposure=5), interval="wald").warnings[0]
    assert fit_competing_risks(*fleet(4, exposure=5), interval="wald", frailty=False).warnings == ()


def test_missing_covariates_and_exposures_warn():
    events, units = with_covariates(300)
    units = units.with_columns(pl.when(pl.col("unit_id") > 4).then(pl.col("load", "length")))
    fit = fit_competing_risks(events, units, covariates=["load"], exposure="length")
    assert [warning[:16] for warning in fit.warnings] == ["5 units have no "] * 2


def test_alike_units_have_no_frailty_and_an_interval_that_starts_there():
    events = pl.DataFrame({"unit_id": np.repeat(np.arange(50), 2), "age": np.linspace(0.1, 9.9, 100)})
    fit = fit_competing_risks(events, {"unit_id": np.arange(50), "end": np.full(50, 10.0)})
    frailty = row(fit.parameters, parameter="frailty_variance")
    assert frailty["estimate"] == frailty["lower"] == 0 and 0 < frailty["upper"] < 0.5
    assert row(fit.checks(), check="frailty")["p_value"] == 1
    assert fit.draws(400, np.random.default_rng(0)).frailty_variance.max() > 0.05


def test_a_batch_with_no_event_is_the_same_as_its_members():
    events, units = fleet(60)
    spare = pl.DataFrame({"unit_id": np.arange(100, 140), "end": 6.0})
    listed = fit_competing_risks(
        events, pl.concat([units, spare], how="diagonal"), interval="bootstrap", replicates=100
    )
    batch = pl.concat([units, spare[:1].with_columns(quantity=40)], how="diagonal")
    folded = fit_competing_risks(events, batch, interval="bootstrap", replicates=100)
    assert folded.units == 100
    for ours, theirs in ((folded.parameters, listed.parameters), (folded.curves(), listed.curves())):
        numbers = pl.col("estimate", "std_error", "upper")
        assert ours.select(numbers).to_numpy() == approx(theirs.select(numbers).to_numpy(), rel=1e-5)


def test_the_bootstrap_is_the_default_for_few_units_and_ignores_order_and_threads():
    events, units = fleet(25)
    fit = fit_competing_risks(events, units, replicates=200)
    assert set(fit.parameters["method"]) == {"bootstrap", "likelihood_ratio"}
    again = fit_competing_risks(events.reverse(), units.reverse(), replicates=200)
    assert again.parameters["upper"].to_numpy() == approx(fit.parameters["upper"].to_numpy(), rel=1e-6)
    theta = fit._uncertainty.optimum.theta
    assert np.array_equal(
        resample(fit._model, theta, 200, 0, threads=1), resample(fit._model, theta, 200, 0, threads=2)
    )


def test_the_bootstrap_agrees_with_the_information_on_a_masked_fleet():
    events, units = fleet(300, start=1.0)
    events = events.with_columns(pl.when(pl.int_range(pl.len()) % 3 > 0).then("mode"))
    wald, drawn = (
        fit_competing_risks(events, units, interval=i, replicates=400) for i in ("wald", "bootstrap")
    )
    spread = drawn._uncertainty.replicates[:, drawn._model.slots[:, 0]].std(axis=0)
    assert spread == approx(wald.parameters.filter(parameter="shape")["std_error"].to_numpy(), rel=0.12)


def test_metrics_follow_their_closed_forms():
    events, units = simulate_fleet(np.full(200, 10.0), RATE, SHAPE, modes=["pump", "valve"], seed=2)
    price = pl.col("mode").replace_strict({"pump": 100.0, "valve": 500.0})
    fit = fit_competing_risks(events.with_columns(cost=price), units, frailty=False, interval="wald")
    metrics, total, valves = fit.metrics([10]), len(events), events.filter(mode="valve").height
    counted = row(metrics, mode=None, metric="expected_events")
    assert ends(counted) == approx(total / 200 * np.exp(np.array([-1.959964, 1.959964]) / np.sqrt(total)))
    assert row(metrics, mode=None, metric="cumulative_mtbf")["estimate"] == approx(2000 / total)
    assert row(metrics, mode="valve", metric="share")["estimate"] == approx(valves / total)
    assert row(metrics, mode="valve", metric="mtbf")["estimate"] == approx(2000 / valves / fit.shape[1])
    assert row(metrics, mode=None, metric="expected_cost")["estimate"] == approx(
        (100 * total + 400 * valves) / 200
    )


def test_draws_spread_as_the_closed_form_posterior_does():
    events, units = simulate_fleet(np.full(40, 1000.0), 0.3 / 1000**2, 2.0, seed=1)
    fit = fit_competing_risks(events, units, frailty=False)
    draws, count = fit.draws(4001, np.random.default_rng(0)), len(events)
    assert (draws.rate[0], draws.shape[0]) == (approx(fit.rate), approx(fit.shape))
    assert draws.shape.min() > 0 and draws.shape.std() == approx(fit.shape[0] / np.sqrt(count), rel=0.06)
    assert np.log(draws.rate * 1000**draws.shape).std() == approx(1 / np.sqrt(count), rel=0.06)


def test_failures_that_slow_faster_than_any_power_law_warn():
    events = {"unit_id": np.arange(40), "age": 10 + np.linspace(0.1, 10, 40)}
    fit = fit_competing_risks(
        events, {"unit_id": np.arange(40), "start": np.full(40, 10), "end": np.full(40, 100)}
    )
    assert "faster than any power law" in fit.warnings[0]
    assert fit.frailties()["expected_events"].sum() == approx(40, rel=1e-4)


UNITS = {"unit_id": [1, 2], "end": [10, 10]}


@pytest.mark.parametrize(
    ("events", "units", "error", "words"),
    [
        ({"unit_id": [], "age": []}, UNITS, NotIdentifiableError, "are none"),
        ({"unit_id": [1], "age": [3]}, UNITS, NotIdentifiableError, "is one"),
        ({"unit_id": [1, 2], "age": [10, 10]}, UNITS, NotIdentifiableError, "very end"),
        ({"unit_id": [1, 3], "age": [3, 4]}, UNITS, InvalidDataError, "unit 3"),
        ({"unit_id": [1, 2], "age": [3, 11]}, UNITS, InvalidDataError, "outside"),
        ({"unit_id": [1, 2], "age": [3, -1]}, UNITS, InvalidDataError, "outside"),
        ({"unit_id": [1, 2], "age": [3, None]}, UNITS, InvalidDataError, "missing"),
        ({"unit_id": [1, 2]}, UNITS, InvalidDataError, "lacks the column age"),
        (
            {"unit_id": [1, 1], "age": [3, 4]},
            {"unit_id": [1, 1], "end": [9, 9]},
            InvalidDataError,
            "listed twice",
        ),
        ({"unit_id": [1, 2], "age": [3, 4]}, {**UNITS, "start": [0, 11]}, InvalidDataError, "from 11 to 10"),
        ({"unit_id": [1, 2], "age": [3, 4], "quantity": [1, 0.5]}, UNITS, InvalidDataError, "whole numbers"),
    ],
)
def test_bad_data_gets_a_reason(events, units, error, words):
    with pytest.raises(error, match=words):
        fit_competing_risks(events, units)


@pytest.mark.parametrize(
    "option", [{"interval": "profile"}, {"level": 95}, {"shapes": "one"}, {"replicates": 5}]
)
def test_bad_options_are_named(option):
    with pytest.raises(InvalidDataError, match=next(iter(option))):
        fit_competing_risks(*fleet(20), **option)


def test_the_bias_correction_is_efrons():
    replicates = np.random.default_rng(0).gamma(2, size=(999, 2))
    bias = ndtri((replicates < 2).mean(axis=0))
    expected = [
        np.quantile(column, ndtr([2 * b - 1.959964, 2 * b + 1.959964]))
        for column, b in zip(replicates.T, bias, strict=True)
    ]
    assert (
        approx(np.array(expected)) == np.array(bias_corrected_interval(replicates, np.full(2, 2.0), 0.95)).T
    )
