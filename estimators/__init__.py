"""Statistics: arrays or frames in, frozen results out. The names here are the public ones."""

from prefect_reliability.estimators.core.errors import (
    ConvergenceError,
    EstimationError,
    InvalidDataError,
    NotIdentifiableError,
)
from prefect_reliability.estimators.core.result import Fit, Parameter
from prefect_reliability.estimators.growth import GrowthFit, fit_growth, simulate_growth
from prefect_reliability.estimators.life import (
    KaplanMeier,
    LifeFit,
    fit_life,
    fit_probability_plot,
    kaplan_meier,
    simulate_lives,
)
from prefect_reliability.estimators.repairable import (
    CompetingRisksFit,
    MeanCumulative,
    fit_competing_risks,
    mean_cumulative,
    simulate_fleet,
)
from prefect_reliability.estimators.srp import PooledSrpFit, SrpFit, fit_pooled_srp, fit_srp, simulate_srp
from prefect_reliability.estimators.time_scale import TimeScaleFit, fit_time_scale, simulate_time_scale

__all__ = [
    "CompetingRisksFit",
    "ConvergenceError",
    "EstimationError",
    "Fit",
    "GrowthFit",
    "InvalidDataError",
    "KaplanMeier",
    "LifeFit",
    "MeanCumulative",
    "NotIdentifiableError",
    "Parameter",
    "PooledSrpFit",
    "SrpFit",
    "TimeScaleFit",
    "fit_competing_risks",
    "fit_growth",
    "fit_life",
    "fit_pooled_srp",
    "fit_probability_plot",
    "fit_srp",
    "fit_time_scale",
    "kaplan_meier",
    "mean_cumulative",
    "simulate_fleet",
    "simulate_growth",
    "simulate_lives",
    "simulate_srp",
    "simulate_time_scale",
]
