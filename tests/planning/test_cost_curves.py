"""Each policy's cost against its interval."""

import numpy as np
import pytest
from known_states import MONDAY, fitted_group, planning_config, renewal, repairable
from scipy.integrate import quad

from prefect_reliability.pipeline.plan import plan

POLICY = '[policies.p]\nmodel = "m"\nplanned_cost = 450\nfailure_cost = 5000\n'


def planned(state, text=POLICY):
    tables = plan(planning_config(text), [fitted_group(state)], MONDAY, None).tables
    return tables["policies"].row(0, named=True), *tables["cost_curves"].select(
        "interval", "cost_rate"
    ).to_numpy().T


def test_an_overhaul_follows_its_closed_form_and_reaches_the_present_interval():
    policy, intervals, rates = planned(repairable(1e-6, 2, [100]), POLICY + "current_interval = 2000\n")
    assert rates == pytest.approx(450 / intervals + 5000 * 1e-6 * intervals)
    assert (intervals[0], intervals[-1]) == pytest.approx((100, 2000))
    assert intervals[rates.argmin()] == policy["interval"]


def test_a_discounted_overhaul_is_cheapest_at_its_own_interval():
    policy, intervals, rates = planned(repairable(1e-6, 2, [100]), POLICY + "discount_rate = 0.1\n")
    assert (intervals[rates.argmin()], rates.min()) == (policy["interval"], policy["cost_rate"])


def test_age_replacement_follows_the_integral():
    _, intervals, rates = planned(renewal(3, 1000, [100]))

    def survival(age):
        return np.exp(-((age / 1000) ** 3))

    truth = [(5000 - 4550 * survival(one)) / quad(survival, 0, one)[0] for one in intervals]
    assert len(intervals) > 20
    assert rates == pytest.approx(truth, rel=1e-3)


def test_without_wear_out_every_interval_costs_more_than_running_to_failure():
    policy, intervals, rates = planned(repairable(1e-2, 0.8, [100]), POLICY + "service_life = 3000\n")
    assert policy["interval"] is None
    assert intervals[-1] == pytest.approx(3000)
    assert (rates > policy["run_to_failure_cost_rate"]).all()


def test_a_policy_without_costs_has_no_curve():
    policy, intervals, _ = planned(renewal(3, 1000, [100]), '[policies.p]\nmodel = "m"\nreliability = 0.9\n')
    assert policy["interval"] is not None
    assert len(intervals) == 0
