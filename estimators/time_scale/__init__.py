"""Time scales: which blend of days, miles or starts really ages a part (Duchesne, 1999)."""

from prefect_reliability.estimators.time_scale.fit import fit_time_scale
from prefect_reliability.estimators.time_scale.result import TimeScaleFit
from prefect_reliability.estimators.time_scale.simulate import simulate_time_scale

__all__ = ["TimeScaleFit", "fit_time_scale", "simulate_time_scale"]
