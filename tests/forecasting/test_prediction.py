import numpy as np
import pytest
from scipy import stats

from prefect_reliability.forecasting.overdispersion import price_drift
from prefect_reliability.forecasting.prediction import predict
from prefect_reliability.forecasting.scores import interval_score, on_top_tenth
from prefect_reliability.models.costs import Cost


def predicted(mean, excess, costs=None):
    by_draw = np.broadcast_to(np.reshape(mean, (-1, 1, 1)), (400, 2, 1))
    return predict(by_draw, np.full_like(by_draw, excess), costs, np.random.default_rng(0), 40_000)


@pytest.mark.parametrize(
    ("excess", "law"), [(0, stats.poisson(40)), (160, stats.nbinom(10, 0.2)), (-32, stats.binom(50, 0.8))]
)
def test_a_count_has_the_quantiles_of_its_law(excess, law):
    events, _ = predicted(40.0, excess)
    assert np.ravel(events.interval(0.95)) == pytest.approx(law.ppf([0.025, 0.975]), abs=1)


def test_uncertain_parameters_widen_the_interval_as_a_gamma_mixture_does():
    events, _ = predicted(stats.gamma(10, scale=4).ppf((np.arange(400) + 0.5)[np.r_[200:400, :200]] / 400), 0)
    assert np.ravel(events.interval(0.95)) == pytest.approx(stats.nbinom(10, 0.2).ppf([0.025, 0.975]), abs=1)


def test_cost_carries_the_count_the_spread_of_costs_and_the_doubt_about_their_mean():
    cost = Cost(np.array([100.0, 900.0]), np.array([60.0, 20.0]), 80, "")
    _, spent = predicted(50.0, 0, [cost])
    assert spent.expected == pytest.approx(50 * 300)
    assert spent.samples.var() == pytest.approx(
        50 * (300**2 + cost.std**2) + 50**2 * cost.std**2 / 81, rel=0.07
    )


def test_scores_worked_by_hand():
    assert interval_score(np.array([0, 0]), np.array([10, 10]), np.array([5, 12]), 0.9) == pytest.approx(30)
    rank, events = np.array([9.0, 5, 5, *[0] * 17]), np.array([3.0, 4, 0, *[1] * 17])
    assert on_top_tenth(rank, np.ones(20), events) == 5


def test_prices_drift_only_by_what_chance_does_not_explain():
    error = np.full(4, 3.0)
    assert price_drift(np.array([100.0, 103, 98, 101]), error) == 0
    assert price_drift(100 * 1.3 ** np.arange(4), error) == pytest.approx(np.log(1.3), rel=0.02)
