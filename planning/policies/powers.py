"""Solves sums of power laws."""

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats

_LOG_RANGE = 80.0
_CHUNK = 16_384


def solve_powers(weights: Floats, powers: Floats, goal: float | Floats) -> Floats:
    """For each row of `weights`, the T at which Σ weight·T^power reaches `goal`, or infinity.

    Every negative weight must have a lower power than every positive one, so that there is one root.
    Newton's method runs on the logs, where one power is a straight line, inside a shrinking bracket.
    """
    roots, goals = np.empty(len(weights)), np.broadcast_to(goal, len(weights))
    for start in range(0, len(weights), _CHUNK):
        rows = slice(start, start + _CHUNK)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            x = _log_roots(np.ascontiguousarray(weights[rows].T), powers, goals[rows])
        roots[rows] = np.where(x < _LOG_RANGE - 1, np.exp(x), np.inf)
    return roots


def _log_roots(weights: Floats, powers: Floats, goals: Floats) -> Floats:
    logs, up, column = np.log(np.abs(weights)), weights > 0, powers[:, None]
    x = np.where(up, (np.log(goals) - logs) / column, np.inf).min(axis=0, initial=_LOG_RANGE)
    low, high = np.where(x < _LOG_RANGE, -np.inf, x), np.full_like(x, _LOG_RANGE)
    for _ in range(100):
        terms = np.exp(logs + x * column)
        gains = np.where(up, terms, 0.0)
        losses = terms - gains
        gain, loss = gains.sum(axis=0), goals + losses.sum(axis=0)
        miss = np.log(gain / loss)
        low, high = np.where(miss < 0, x, low), np.where(miss < 0, high, x)
        step = x - miss / (powers @ gains / gain - powers @ losses / loss)
        step = np.where((step >= low) & (step <= high), step, (np.maximum(low, high - 20) + high) / 2)
        moved, x = np.abs(step - x).max(), step
        if moved < 1e-9:
            break
    return x
