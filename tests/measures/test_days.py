from datetime import date

import numpy as np
import pytest

from prefect_reliability.measures.days import anniversary, as_dates
from prefect_reliability.schemas.dates import add_months, day_number


@pytest.mark.parametrize(
    ("day", "same_day", "period_end"),
    [
        (date(2023, 1, 15), date(2023, 2, 15), date(2023, 2, 15)),
        (date(2024, 1, 31), date(2024, 2, 29), date(2024, 2, 29)),
        (date(2023, 2, 28), date(2023, 3, 28), date(2023, 3, 31)),
        (date(1969, 11, 30), date(1969, 12, 30), date(1969, 12, 31)),
    ],
)
def test_a_month_in_service_keeps_its_day_and_a_period_keeps_the_end_of_the_month(day, same_day, period_end):
    assert as_dates(anniversary(np.array([day_number(day)]), 1)).item() == same_day
    assert add_months(day, 1) == period_end
