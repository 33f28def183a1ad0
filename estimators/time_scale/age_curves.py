"""Curves of equal reliability drawn with no form of scale assumed (Duchesne's algorithm 5.1)."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from prefect_reliability.estimators.time_scale.lives import Rows
from prefect_reliability.estimators.time_scale.paths import rate_groups, usage_rates, weighted_quantile
from prefect_reliability.estimators.time_scale.scale import Scale

_SCHEMA = {"path": pl.Int64(), "probability": pl.Float64(), "scale": pl.String(), "at": pl.Float64()}


def age_curves(
    rows: Rows, scale: Scale, clock: int, meter: int, probabilities: Sequence[float], paths: int
) -> pl.DataFrame:
    """Group lives by their rate of `meter`, and find on each group's median path where each share has failed.

    A life is moved onto that path at the same distance from the origin. Keeping its clock reading instead
    would blur the steepest group, whose clock readings say least. A share never reached gives no row.
    """
    group, found = rate_groups(rows, usage_rates(rows, clock)[meter], paths), []
    for number in np.unique(group):
        members = rows.take(group == number)
        start, end = (np.linalg.norm(scale.relative(point), axis=0) for point in (members.start, members.end))
        path = np.array(
            [weighted_quantile(one / end, members.count, 0.5) for one in scale.relative(members.end)]
        )
        path *= scale.centre / (np.linalg.norm(path) or 1.0)
        curve = members.kaplan_meier(start, end)
        for probability in probabilities:
            if len(reached := curve.age[curve.reliability <= 1 - probability + 1e-12]):
                points = zip(scale.names, path * reached[0], strict=True)
                found += [(int(number) + 1, probability, name, float(at)) for name, at in points]
    return pl.DataFrame(found, schema=_SCHEMA, orient="row")
