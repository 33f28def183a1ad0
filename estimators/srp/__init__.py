"""Superimposed renewal processes: the life of a part that fills several slots of a system."""

from prefect_reliability.estimators.srp.fit import fit_pooled_srp, fit_srp
from prefect_reliability.estimators.srp.result import PooledSrpFit, SrpFit
from prefect_reliability.estimators.srp.simulate import simulate_srp

__all__ = ["PooledSrpFit", "SrpFit", "fit_pooled_srp", "fit_srp", "simulate_srp"]
