"""The evidence for one raised cohort among healthy ones."""

import numpy as np
import pytest

from prefect_reliability.estimators.strata import StratumTally
from prefect_reliability.monitoring.evidence import compare, thresholds


@pytest.mark.parametrize("cohorts", [8, 13, 24])
@pytest.mark.parametrize("ratio", [5, 20, 50, 500])
def test_a_vast_excess_does_not_pass_for_a_wide_spread(cohorts, ratio):
    counts = np.random.default_rng(0).poisson(20 * np.append(ratio, np.ones(cohorts - 1))).astype(float)
    first = np.zeros(cohorts, dtype=int)
    tally = StratumTally(np.ones((cohorts, 1, 1)), first, np.arange(cohorts), first, counts, 1)
    alarms = compare(tally, 0.05).evidence[0] > thresholds(100, 0, 0.05)[0]
    assert np.flatnonzero(alarms).tolist() == [0]
