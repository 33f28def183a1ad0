"""Every kind of model on a meter, on simulated fleets whose mileage is seen only at claims."""

from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from claims_fleet import MEDIAN, SIGMA, TODAY, TRUTH, config_text, estimates, simulate
from group_data import group_data
from pytest import approx

from prefect_reliability.models.common import usage_model
from prefect_reliability.models.registry import model_kind


@pytest.mark.parametrize(
    ("kind", "hidden"),
    [
        ("life", {"other": 1.0}),
        ("life", {"unread": 0.33}),
        ("srp", {}),
        ("competing_risks", {"unread": 0.33}),
    ],
)
def test_the_truth_comes_back(kind, hidden):
    data = group_data(config_text(kind), TODAY, **simulate(kind, 8000, 1, **hidden))
    fit = model_kind(kind).fit(data, seed=0, delay=None)
    for name, (estimate, lower, upper) in estimates(fit, kind).items():
        assert abs(np.log(estimate / TRUTH[kind][name])) < 0.8 * np.log(upper / lower), name
    median = fit.tables["parameters"].filter(parameter="usage_median:miles")
    assert median["estimate"][0] == approx(MEDIAN, rel=0.1)
    assert fit.unknown_usage_units == (~data.units["usage_known"]).sum()


def test_units_seen_through_other_claims_are_not_taken_for_a_fair_sample():
    given = f"usage_rate = {{ miles = {{ median = {MEDIAN}, sigma = {SIGMA} }} }}"
    data = group_data(config_text("life", given), TODAY, **simulate("life", 4000, 0, other=1.0))
    usage = usage_model(data)
    assert len(usage.seen_rates) == (data.units["usage_known"] & ~data.units["other_claims"]).sum()
    assert usage.distribution(usage.start)[0] < np.log(MEDIAN) - 0.05
    assert usage.fleet(usage.start) == approx((np.log(MEDIAN), SIGMA))


def test_nor_are_units_seen_through_claims_from_before_the_records_begin():
    files = simulate("competing_risks", 2000, 0)
    data = group_data(config_text("competing_risks", "observed_from = 2024-01-01"), TODAY, **files)
    early = files["claims"].filter(files["claims"]["date"].dt.year() < 2024)["unit_id"].cast(str)
    assert set(data.units.filter("other_claims")["unit_id"]) == set(early) != set()


def test_claims_from_before_the_records_begin_do_not_bias_the_frailty():
    text = config_text("competing_risks", "observed_from = 2024-01-01")
    data = group_data(text, TODAY, **simulate("competing_risks", 80_000, 1))
    fit = model_kind("competing_risks").fit(data, seed=0, delay=None)
    assert (fit.warnings, fit.form) == ((), "power law")
    for name, (_, lower, upper) in estimates(fit, "competing_risks").items():
        assert lower < TRUTH["competing_risks"][name] < upper, name
    # The units that are still unread are the lighter users.
    assert np.exp(fit.state["usage"][0][0]) < 0.97 * MEDIAN


def test_late_entrants_that_had_to_survive_are_the_lighter_users():
    files, began = simulate("life", 20_000, 0, scale=25_000), TODAY - timedelta(365)
    first, early = files["claims"].sort("date").unique("unit_id", keep="first"), pl.col("date") < began
    files = {
        "cars": files["cars"].join(first.filter(early), on="unit_id", how="anti"),
        "claims": first.filter(~early),
    }
    data = group_data(
        config_text("life", f"first_failure_only = true\nobserved_from = {began}"), TODAY, **files
    )
    found = model_kind("life").fit(data, seed=0, delay=None).tables["parameters"]
    assert (
        (found["estimate"] - pl.Series([2.5, 25_000, MEDIAN, SIGMA])).abs() < 3 * found["std_error"]
    ).all()


GIVEN = f"usage_rate = {{ miles = {{ median = {MEDIAN}, sigma = {SIGMA} }} }}\n"
LATE = "first_failure_only = true\nobserved_from = 2024-01-01\n"


@pytest.mark.parametrize(
    ("kind", "settings", "other"),
    [
        ("time_scale", GIVEN, 1.0),
        ("time_scale", LATE, 1.0),
        ("time_scale", LATE + GIVEN, 0.0),
        ("life", LATE, 0.0),
    ],
)
def test_other_claims_and_late_entry_bias_no_figure(kind, settings, other):
    data = group_data(config_text(kind, settings), TODAY, **simulate(kind, 60_000, 2, other=other))
    for name, (estimate, lower, upper) in estimates(
        model_kind(kind).fit(data, seed=0, delay=None), kind
    ).items():
        assert abs(np.log(estimate / TRUTH[kind][name])) < 0.7 * np.log(upper / lower), name


@pytest.mark.parametrize("kind", ["time_scale", "life"])
def test_with_given_rates_and_late_entry_other_claims_move_the_unread_usage_and_no_figure(kind):
    files, text = simulate(kind, 6000, 0, other=1.0), config_text(kind, LATE + GIVEN)
    own = files | {"claims": files["claims"].filter(component="part")}
    fit, alone = (
        model_kind(kind).fit(group_data(text, TODAY, **given), seed=0, delay=None) for given in (files, own)
    )
    for name, figures in estimates(fit, kind).items():
        assert figures == approx(estimates(alone, kind)[name], rel=0.01), name
    assert np.exp(fit.state["usage"][0][0]) < 0.95 * MEDIAN


def test_systems_left_out_of_an_srp_do_not_count_towards_its_usage():
    files, since = simulate("srp", 4000, 0, other=1.0), TODAY - timedelta(700)
    young = files["cars"].filter(pl.col("in_service_date") >= since)
    alone = {"cars": young, "claims": files["claims"].join(young, on="unit_id", how="semi")}
    one, other = (
        model_kind("srp").fit(
            group_data(config_text("srp", f"observed_from = {since}"), TODAY, **given), seed=0, delay=None
        )
        for given in (files, alone)
    )
    assert one.tables["parameters"]["estimate"].to_list() == approx(
        other.tables["parameters"]["estimate"].to_list(), rel=1e-3
    )
