"""Exposure by cohort, class and age against a count made one day at a time."""

import numpy as np
import pytest

from prefect_reliability.estimators.core.incomplete import ReportingDelay
from prefect_reliability.estimators.strata import AgeRecord, Strata


def test_exposure_is_the_reported_share_of_each_day_at_risk():
    start, end, slack = np.array([0.0, 10, 0]), np.array([60.0, 45, 30]), np.array([0.0, 4, 50])
    quantity, failures = np.array([1.0, 1, 7]), [[5, 5, 40, 58], [44], [3, 9]]
    delay = ReportingDelay(np.array([0.0, 10.0]), np.array([0.25, 0.75]))
    window, age = np.array([(row, age) for row, ages in enumerate(failures) for age in ages]).T
    strata = Strata(
        AgeRecord(
            start=start,
            end=end,
            quantity=quantity,
            size=np.ones(3),
            slack_days=slack,
            per_day=np.ones(3),
            event_window=window,
            event_age=age.astype(float),
            event_mode=np.full(len(age), -1),
            event_count=np.ones(len(age)),
            modes=0,
            delay=delay,
            whole_days=True,
        )
    )
    cuts, cohort = np.array([7.0, 30.0]), np.array([0, 1, 1])
    cohorts, periods = strata.by_cohort(cohort, 2), strata.by_period(cuts, (end + slack)[window] - age)
    by_cohort, by_period = np.zeros_like(cohorts.exposure), np.zeros_like(periods.exposure)
    for row in range(3):
        for day in range(int(start[row]) + 1, int(end[row]) + 1):
            ago = end[row] + slack[row] - day
            earlier = sum(one < day for one in set(failures[row])) if quantity[row] == 1 else 0
            cell, reported = (earlier, np.searchsorted(strata.edges, day) - 1), 1 if ago >= 10 else 0.25
            by_cohort[cohort[row], *cell] += quantity[row] * reported
            by_period[np.sum(ago >= cuts), *cell] += quantity[row] * reported
    assert cohorts.exposure == pytest.approx(by_cohort)
    assert periods.exposure == pytest.approx(by_period)
    assert np.bincount(periods.cohort, periods.count).tolist() == [2, 1, 3]
