"""A test's history as stages: the running between one fix and the next."""

from dataclasses import dataclass

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.errors import InvalidDataError, NotIdentifiableError
from prefect_reliability.estimators.repairable.fleet import Fleet

LEAST_FAILURES = 3


@dataclass(frozen=True, eq=False)
class Stages:
    """Stage `number` ran for `length`. Each window counts its own stages from 1. `failed` is 0 or 1."""

    number: Floats
    length: Floats
    failed: Floats

    @property
    def current(self) -> float:
        """The latest stage that has been run."""
        return float(self.number.max())


def read_stages(fleet: Fleet, *, discrete: bool) -> Stages:
    windows, events = fleet.windows, fleet.events
    if windows.start.any():
        raise NotIdentifiableError(
            "The piecewise exponential model counts fixes from the start of the test, and some units were not "
            'watched from then. Use method = "crow_amsaa".'
        )
    if (fleet.quantity > 1).any():
        raise NotIdentifiableError(
            'A batch of units has no one sequence of fixes. Use method = "crow_amsaa".'
        )
    order = np.lexsort((events.age, events.window))
    rows = np.repeat(order, events.quantity[order].astype(np.int64))
    window, age = events.window[rows], events.age[rows]
    number = np.arange(len(rows)) - np.searchsorted(window, window) + 1.0
    if number.max(initial=0) < LEAST_FAILURES:
        raise NotIdentifiableError(
            f"Growth cannot be estimated until one system has had {LEAST_FAILURES} failures."
        )
    gaps = np.where(number > 1, np.diff(age, prepend=0.0), age)
    last = np.zeros(len(windows.end))
    np.maximum.at(last, window, age)
    running = windows.end > last
    stages = Stages(
        np.r_[number, np.bincount(window, minlength=len(last))[running] + 1],
        np.r_[gaps, (windows.end - last)[running]],
        np.r_[np.ones(len(rows)), np.zeros(running.sum())],
    )
    if discrete and ((stages.length < 1) | (stages.length != np.round(stages.length))).any():
        raise InvalidDataError(
            "For pass/fail trials, each age is the number of a trial, and a trial fails only once."
        )
    return stages
