"""Work is seldom ordered for parts that do not wear, even from few failures."""

import numpy as np
from known_states import renewal
from scipy.special import ndtri

from prefect_reliability.planning.policies.decide import decide
from prefect_reliability.planning.policies.rule import Terms

TERMS = Terms(planned_cost=1.0, failure_cost=np.full((1, 1), 100.0))


def test_a_shape_from_few_failures_needs_more_than_its_wald_interval():
    # With n events the fitted shape is n/Gamma(n) times the truth, so from 9 it passes 2.19 one time in 40.
    assert np.log(2.1) > ndtri(0.975) / 3
    assert decide(renewal(2.1, 100, error=1 / 3), TERMS).interval is None
    assert decide(renewal(3.0, 100, error=1 / 3), TERMS).interval is not None


def test_the_margin_fades_with_many_failures():
    assert decide(renewal(1.15, 100, error=0.05), TERMS).interval is not None
