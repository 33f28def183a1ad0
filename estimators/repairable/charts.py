"""The plots of a competing-risks fit."""

from collections.abc import Sequence

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.chart import Chart, Layer, layer
from prefect_reliability.estimators.repairable.curves import Curves

_MOST_MODES = 6


def curve_charts(curves: Curves, modes: Sequence[str | None], scale: str) -> dict[str, Chart]:
    """Counts, counts by mode, the Duane plot, and cost. `modes` has the largest first."""
    found = {
        key: np.array([curves.ages, band.estimate, band.lower, band.upper])
        for key, band in curves.bands.items()
    }
    shown, axis = list(modes[:_MOST_MODES]) if len(modes) > 1 else [], f"Age ({scale})" if scale else "Age"

    def pair(curve: str) -> tuple[Layer, ...]:
        fitted = found.get((None, f"fitted_{curve}"))
        observed = layer("step", "Observed", *found[None, curve])
        return (
            (observed,)
            if fitted is None
            else (observed, layer("line", "Fitted", fitted[0], fitted[1], series=1))
        )

    def duane(ages: Floats, counts: Floats) -> tuple[Floats, Floats]:
        return ages[counts > 1e-200], ages[counts > 1e-200] / counts[counts > 1e-200]

    by_mode, on_paper = [], []
    for series, mode in enumerate([None, *shown]):
        observed, fitted = found[mode, "mcf"][:2], found[mode, "fitted_mcf"][:2]
        rose = np.diff(observed[1], prepend=0.0) > 0
        on_paper.append(layer("points", mode or "All failures", *duane(*observed[:, rose]), series=series))
        on_paper.append(layer("line", None, *duane(*fitted), series=series))
        if mode is not None:
            by_mode += [
                layer("step", mode, observed[0], observed[1], series=series),
                layer("dashed", None, fitted[0], fitted[1], series=series),
            ]

    caption = "The fitted line should stay within the band. A curve that bends upward means wear."
    charts = {"mcf": Chart("Failures by age", axis, "Failures per unit", pair("mcf"), caption)}
    if by_mode:
        caption = "Steps are observed and dashes fitted. Masked failures are shared among their candidates."
        caption += f" Only the {_MOST_MODES} largest modes are drawn." if len(modes) > _MOST_MODES else ""
        charts["modes"] = Chart("Failures by mode", axis, "Failures per unit", tuple(by_mode), caption)
    caption = (
        "Points should follow their line. It rises where failures slow down with age, and falls with wear."
    )
    charts["duane"] = Chart(
        "Duane plot", axis, "Cumulative MTBF", tuple(on_paper), caption, x_log=True, y_log=True
    )
    if (None, "cost_mcf") in found:
        caption = "What the average unit has cost in failures by each age."
        charts["cost"] = Chart("Cost by age", axis, "Cost per unit", pair("cost_mcf"), caption)
    return charts
