"""Statistics: arrays or frames in, frozen results out.

Each family is imported when first used, so that a life fit does not wait for the SRP's compiler.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "core.errors": ["ConvergenceError", "EstimationError", "InvalidDataError", "NotIdentifiableError"],
    "core.result": ["Fit"],
    "growth": ["fit_growth"],
    "life": ["fit_life", "fit_probability_plot", "kaplan_meier", "simulate_lives"],
    "repairable": ["fit_competing_risks", "mean_cumulative"],
    "srp": ["fit_pooled_srp", "fit_srp", "simulate_srp"],
    "time_scale": ["fit_time_scale", "simulate_time_scale"],
}
__all__ = sorted(name for names in _HOMES.values() for name in names)


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
