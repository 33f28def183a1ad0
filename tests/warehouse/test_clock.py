"""Events are put in order by one packed integer where that is exact, and by their keys otherwise."""

import numpy as np
import pytest

from prefect_reliability.warehouse.exposure.clock import _by_unit_and_time


@pytest.mark.parametrize("step", [0.5, 0.1, -1.0, 1e17], ids=["half days", "fractions", "negative", "huge"])
@pytest.mark.parametrize("rows", [0, 1, 64])
def test_the_order_and_the_ties_are_those_of_a_plain_sort(rows, step):
    rng = np.random.default_rng(0)
    unit, time = rng.integers(0, 5, rows, dtype=np.int32), step * rng.integers(1, 9, rows)
    places, same = _by_unit_and_time(unit, time)
    expected = sorted(zip(unit, time, strict=True))
    assert list(zip(unit[places], time[places], strict=True)) == expected
    assert same.tolist() == [expected[at] == expected[at + 1] for at in range(rows - 1)]
