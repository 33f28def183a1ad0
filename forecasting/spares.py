"""The demand for parts over a lead time."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.forecasting.adaptation import Adaptation, Adapted, Horizon
from prefect_reliability.forecasting.expectation import ExpectedEvents
from prefect_reliability.forecasting.inputs import generator
from prefect_reliability.forecasting.prediction import Prediction, draw_counts
from prefect_reliability.models.common import floats
from prefect_reliability.models.costs import mode_shares
from prefect_reliability.models.findings import Findings
from prefect_reliability.models.fitted import FittedGroup
from prefect_reliability.schemas.config.spares import SparesConfig
from prefect_reliability.schemas.tables import TABLES

_SAMPLED_ROWS = 48
"""Fewer than a forecast takes, since one period needs no profile over time."""

SAMPLES = 20_000


def demand(
    expected: ExpectedEvents, used: Floats, rng: np.random.Generator, factors: Floats
) -> list[Prediction]:
    """The demand in the first period for each part.

    `used[mode, part]` counts the recorded failures of each mode that took each part. Failures to come take
    parts in those shares, which are themselves uncertain. A mode with no record takes the overall shares.
    `factors` scales the rate in each sample.
    """
    mean, excess = expected.mean[:, :, 0], expected.excess[:, :, 0]
    overall = used.sum(axis=0) / used.sum()
    used = np.where(used.sum(axis=1, keepdims=True) > 0, used, overall)
    shares = rng.standard_gamma(np.broadcast_to(used, (len(mean), *used.shape))) + 1e-12 * used
    shares[0] = used
    by_part = np.einsum("dk,dkp->pd", mean[:, :-1], shares / shares.sum(axis=2, keepdims=True))
    # Thinning a count keeps the ratio of its excess variance to its squared mean.
    relative = np.divide(excess, mean**2, out=np.zeros_like(mean), where=mean > 1e-100)
    predictions = []
    for part, means in enumerate(by_part):
        modes = np.flatnonzero(used[:, part])
        draw = rng.permutation(np.arange(SAMPLES) % len(mean))
        excesses = means**2 * relative[:, modes[0] if len(modes) == 1 else -1]
        predictions.append(Prediction(means[0], draw_counts(means[draw], excesses[draw], rng, factors)))
    return predictions


Part = tuple[str | None, str | None]
"""A component, or else a mode where no event names a component."""


def add_spares(
    found: Findings,
    name: str,
    settings: SparesConfig,
    groups: list[FittedGroup],
    seed: int,
    adaptation: Adaptation,
) -> None:
    """Adds rows of `spares` and `alerts`."""
    what, left_out = f"The spares plan {name!r}", []
    stores: dict[tuple[str | None, Part], Prediction] = {}
    normals = generator(seed, name).standard_normal(SAMPLES)
    horizon = Horizon(np.array([settings.lead_time_days]), False, _SAMPLED_ROWS, normals)
    for group in groups:
        try:
            parts = list(
                _demands(group, settings, generator(seed, name, group.data.group), adaptation, horizon)
            )
        except Exception as error:
            left_out.append((group, found.why_not(what, group, error)))
            continue
        for part, wanted in parts:
            key = (None if settings.pool_groups else group.data.group, part)
            stores[key] = stores[key] + wanted if key in stores else wanted
    rows = []
    for (store, part), wanted in stores.items():
        stock, achieved = wanted.enough(settings.service_level)
        terms = (settings.lead_time_days, settings.service_level)
        rows.append((name, store, *part, *terms, float(wanted.expected), int(stock), float(achieved), None))
    found.tables["spares"].append(pl.DataFrame(rows, schema=TABLES["spares"], orient="row"))
    found.left_out("no_spares", name, what, left_out)


def _demands(
    group: FittedGroup,
    settings: SparesConfig,
    rng: np.random.Generator,
    adaptation: Adaptation,
    horizon: Horizon,
) -> Iterator[tuple[Part, Prediction]]:
    data, fleet = group.data, adaptation.cover(group, beyond_cover=not settings.within_cover)
    installed = data.running["component"]
    if data.model.windows() == "lives" and installed.null_count() < len(installed):
        for component in installed.unique().sort():
            fitted = installed.eq_missing(component).to_numpy()
            adapted = adaptation.expect(group, replace(fleet, quantity=fleet.quantity * fitted), horizon)
            modes = np.ones((len(adapted.expected.modes), 1))
            yield (component, None), demand(adapted.expected, modes, rng, _first_period(adapted))[0]
        return
    adapted = adaptation.expect(group, fleet, horizon)
    expected = adapted.expected
    # A group that has had no failure will take parts as the others do.
    witnesses = [data] if data.events.height else [one.data for one in adaptation.groups]
    failures = pl.concat(one.events.select("action", "mode", "component", "quantity") for one in witnesses)
    failures = failures.filter(pl.col("action") == "failure")
    if failures["component"].null_count() == failures.height:
        parts: list[Part] = [(None, mode if len(expected.modes) > 1 else None) for mode in expected.modes]
        used = np.eye(len(parts))
    else:
        tally = failures.group_by("component", "mode").agg(pl.sum("quantity")).sort("component", "mode")
        counts = floats(tally, "quantity")
        index, shares = mode_shares(tally["mode"], counts, expected.modes, adapted.state.members)
        parts = [(component, None) for component in tally["component"].unique(maintain_order=True)]
        used = np.zeros((len(parts), len(expected.modes)))
        np.add.at(used, tally["component"].rle_id().to_numpy(), shares[index] * counts[:, None])
        used = used.T
    yield from zip(parts, demand(expected, used, rng, _first_period(adapted)), strict=True)


def _first_period(adapted: Adapted) -> Floats:
    return np.ones(SAMPLES) if adapted.factors is None else adapted.factors[0]
