"""Repairable systems: power-law failure modes under a shared frailty, and the mean cumulative function."""

from prefect_reliability.estimators.repairable.fit import fit_competing_risks
from prefect_reliability.estimators.repairable.mcf import MeanCumulative, mean_cumulative
from prefect_reliability.estimators.repairable.result import CompetingRisksFit
from prefect_reliability.estimators.repairable.simulate import simulate_fleet

__all__ = ["CompetingRisksFit", "MeanCumulative", "fit_competing_risks", "mean_cumulative", "simulate_fleet"]
