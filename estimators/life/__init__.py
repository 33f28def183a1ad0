"""The life of a part whose installations can be told apart."""

from prefect_reliability.estimators.life.choose import fit_life
from prefect_reliability.estimators.life.fit import LifeFit
from prefect_reliability.estimators.life.kaplan_meier import KaplanMeier, kaplan_meier
from prefect_reliability.estimators.life.plot_fit import fit_probability_plot
from prefect_reliability.estimators.life.simulate import simulate_lives

__all__ = ["KaplanMeier", "LifeFit", "fit_life", "fit_probability_plot", "kaplan_meier", "simulate_lives"]
