"""Reliability growth under test, fix and retest: the piecewise exponential model, and Crow-AMSAA."""

from prefect_reliability.estimators.growth.fit import fit_growth
from prefect_reliability.estimators.growth.result import GrowthFit
from prefect_reliability.estimators.growth.simulate import simulate_growth

__all__ = ["GrowthFit", "fit_growth", "simulate_growth"]
