"""When a forecast doubts its own costs."""

import numpy as np
import pytest

from prefect_reliability.models.costs import Cost
from prefect_reliability.models.pricing import cost_warnings


@pytest.mark.parametrize(
    ("counts", "warning"),
    [([5, 500], "too narrow"), ([30], "a little narrow"), ([40, 40], None), ([0], None)],
)
def test_few_recorded_costs_are_doubted(counts, warning):
    costs = tuple(Cost(np.ones(1), np.ones(1), count, "") for count in counts)
    assert [warning in one for one in cost_warnings(None, [], [costs])] == [True] * bool(warning)
