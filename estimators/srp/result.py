"""What a fit to a replacement log offers."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats, as_ages
from prefect_reliability.estimators.core.chart import Chart, layer
from prefect_reliability.estimators.core.errors import InvalidDataError
from prefect_reliability.estimators.core.folding import even_places
from prefect_reliability.estimators.core.intervals import delta_method, normal_quantile
from prefect_reliability.estimators.core.renewal import Renewals, typical_life
from prefect_reliability.estimators.core.result import Check, check_frame
from prefect_reliability.estimators.life.adequacy import Bands, clear_of_ties, equal_shares, expected_by
from prefect_reliability.estimators.life.charts import (
    banded,
    event_chart,
    probability_chart,
    reliability_chart,
    shown_rows,
)
from prefect_reliability.estimators.life.estimate import DistributionFit
from prefect_reliability.estimators.life.likelihood import location_spread
from prefect_reliability.estimators.repairable import mean_cumulative
from prefect_reliability.estimators.srp.pooled import Pool, deconvolved
from prefect_reliability.estimators.srp.renewals import replacements_ahead
from prefect_reliability.estimators.srp.systems import Systems

_MCF_POINTS = 1_000


@dataclass(frozen=True, kw_only=True, eq=False)
class PooledSrpFit(DistributionFit):
    """A part's life, from replacements whose slot, and perhaps system, is unknown."""

    method: str
    _pool: Pool = field(repr=False)
    _slots: float = field(repr=False)
    """The slots of an average system."""

    def renewal_function(self, ages: Any = None) -> pl.DataFrame:
        """The replacements that one slot expects by each age: at, estimate, std_error, lower, upper (Wald)."""
        ages = np.linspace(0, self._pool.end[-1], 101) if ages is None else as_ages(ages)
        life = self._life
        typical = typical_life(life.distribution, self.mu, self.sigma)

        def expected(theta: Floats) -> Floats:
            mu, sigma = location_spread(life.centre, theta)
            oldest = ages.max(initial=0.0) or typical
            return Renewals.solve(
                lambda age: life.distribution.cdf(age, mu, sigma), oldest, typical
            ).expected(ages)

        estimate, error = delta_method(life.optimum, expected)
        with np.errstate(over="ignore"):
            factor = np.exp(normal_quantile(life.level) * error / np.maximum(estimate, 1e-300))
        columns = [ages, estimate, error, estimate / factor, estimate * factor]
        return pl.DataFrame(columns, schema=["at", "estimate", "std_error", "lower", "upper"])

    def mean_cumulative(self) -> pl.DataFrame:
        """The replacements of one slot as observed, with the columns of `renewal_function`."""
        return self._observed

    @cached_property
    def _observed(self) -> pl.DataFrame:
        return self._counted()

    def _counted(self) -> pl.DataFrame:
        ages = np.unique(self._pool.age)
        ages = ages[even_places(len(ages), _MCF_POINTS)]
        # With the system unknown, nothing shows how systems differ, so there is no honest standard error.
        blank = {name: pl.lit(None, pl.Float64) for name in ("std_error", "lower", "upper")}
        return pl.DataFrame({"at": ages, "estimate": self._pool.per_slot(ages)}).with_columns(**blank)

    def checks(self) -> pl.DataFrame:
        """How the fit was made, and the replacements seen against those expected, by band of the system's age."""
        return check_frame([self._method(), self._adequacy])

    def _test(self) -> Check:
        pool = self._pool
        renewals = Renewals.of(self._life.distribution, self.mu, self.sigma, pool.end[-1])
        ends, slots = np.append(pool.end, pool.start), np.append(pool.slots, -pool.slots)
        grid = np.union1d(np.linspace(0, 1, 200), np.geomspace(1e-6, 1, 100)) * pool.end[-1]
        running_total = np.maximum.accumulate(expected_by(grid, ends, slots, renewals.expected))
        edges = np.interp(equal_shares(len(pool.age)) * running_total[-1], running_total, grid)
        ages, count = np.unique(pool.age, return_counts=True)
        edges = clear_of_ties(edges, ages, count.astype(float))
        limits = np.append(edges, pool.end[-1])
        seen, expected = (
            np.searchsorted(pool.age, limits, "right"),
            expected_by(limits, ends, slots, renewals.expected),
        )
        bands = Bands.of_counts(edges, np.diff(seen, prepend=0.0), np.diff(expected, prepend=0.0))
        return replace(bands, deviance=bands.deviance / self._clustering()).check()

    def _clustering(self) -> float:
        """How many times the Poisson's variance a band's count has, through replacements that come together."""
        return 1.0

    def _method(self) -> Check:
        way = "as a Poisson process" if self.method == "poisson" else "by deconvolution"
        return Check(None, "method", None, None, None, f"The replacements were pooled and fitted {way}.")

    def charts(self) -> dict[str, Chart]:
        observed, fitted = self.mean_cumulative(), self.renewal_function()
        first = self._pool.start.min()
        missed = float(np.interp(first, fitted["at"], fitted["estimate"]))
        steps = layer(
            "step",
            "Observed",
            [first, *observed["at"]],
            missed + np.append(0, observed["estimate"]),
            series=1,
        )
        points = deconvolved(self._pool) if first == 0 and len(self._pool.age) else (np.empty(0), np.empty(0))
        return {
            "renewal": Chart(
                "Replacements in one slot",
                "Age of the system",
                "Mean replacements",
                (banded("Fitted", fitted), steps),
                "Steps that follow the line mean that the fitted life accounts for the replacements seen.",
            ),
            "probability": probability_chart(
                self._life.distribution,
                *points,
                self.reliability(),
                "Age of the part",
                "The points are worked back from the replacements with no distribution assumed, and grow noisy "
                "towards the top. The band is the fit's interval.",
            ),
            "reliability": reliability_chart(self.reliability()),
        }


@dataclass(frozen=True, kw_only=True, eq=False)
class SrpFit(PooledSrpFit):
    """A part's life, from each system's replacements. `method` is "exact", "monte_carlo" or "mixed"."""

    systems: pl.DataFrame
    """unit_id, events, and the method by which that system's likelihood was found (null where left out)."""
    monte_carlo_error: float
    """As a share of the standard error, for whichever quantity it is largest. Zero for an exact fit."""
    _systems: Systems = field(repr=False)
    _compared: Systems = field(repr=False)
    """The histories up to any preventive work, which the renewal function describes."""
    _seed: int = field(repr=False)

    @cached_property
    def _observed(self) -> pl.DataFrame:
        systems, pool = self._compared, self._pool
        if pool.slots.sum() > systems.slots[systems.end > 0].sum() + 0.5 or not len(pool.age):
            return self._counted()  # Some exposure is estimated, which the robust error cannot allow for.
        events = {"unit_id": systems.system, "age": systems.age}
        idle = systems.counts == 0  # Units that share one log count as one system, but idle ones as many.
        copies = np.where(idle, systems.quantity, 1)
        units = {
            "unit_id": np.arange(len(idle)),
            "end": systems.end,
            "quantity": copies,
            "exposure": systems.slots / copies,
        }
        curve = mean_cumulative(
            pl.DataFrame(events), pl.DataFrame(units).filter(pl.col("end") > 0), level=self._life.level
        ).curve
        return curve.select("at", "estimate", "std_error", "lower", "upper")[
            even_places(curve.height, _MCF_POINTS)
        ]

    def _clustering(self) -> float:
        systems = self._compared
        alone = systems.quantity[systems.system] == 1
        sizes = np.unique(systems.system[alone] + 1j * systems.age[alone], return_counts=True)[1]
        return float(sizes @ sizes + np.count_nonzero(~alone)) / len(alone) if len(alone) else 1.0

    def _method(self) -> Check:
        exact, sampled = ((self.systems["method"] == name).sum() for name in ("exact", "monte_carlo"))
        finding = (
            f"The likelihood is exact for {exact:,} systems and found by Monte Carlo for {sampled:,}, with an error of "
            f"{self.monte_carlo_error:.1%} of the standard error."
        )
        return Check(
            None,
            "method",
            self.monte_carlo_error,
            None,
            None,
            finding if sampled else "The likelihood is exact.",
        )

    def expected_replacements(self, period: float) -> pl.DataFrame:
        """The failures that each unit can expect over `period` from its end, given its own history."""
        from prefect_reliability.estimators.srp.part_ages import part_ages

        if not 0 < period < np.inf:
            raise InvalidDataError(f"`period` must be above zero, not {period}.")
        latest = self._systems.only(self._systems.unit_id.is_last_distinct().to_numpy())
        law = self._life.distribution
        row, age, count = part_ages(latest, law, self.mu, self.sigma, self._seed)
        expected = np.bincount(
            row, count * replacements_ahead(law, self.mu, self.sigma, age, period), len(latest.end)
        )
        return pl.DataFrame({"unit_id": latest.unit_id, "expected_events": expected})

    def charts(self) -> dict[str, Chart]:
        systems = self._systems
        rows = shown_rows(systems.end)
        rows = rows[:: int(systems.counts[rows].sum() // 1500 + 1)]
        line = np.full(len(systems.end), -1)
        line[rows] = np.arange(len(rows))
        shown = (line[systems.system] >= 0) & systems.failed
        events = event_chart(
            systems.start[rows],
            systems.end[rows],
            line[systems.system[shown]],
            systems.age[shown],
            "system",
            len(line),
        )
        return {**super().charts(), "events": events}


def before_preventive_work(systems: Systems) -> Systems:
    """Each history, ended at its first preventive renewal of a single slot."""
    if systems.failed.all():
        return systems
    end = systems.end.copy()
    np.minimum.at(end, systems.system[~systems.failed], systems.age[~systems.failed])
    kept = systems.failed & (systems.age <= end[systems.system])
    first = np.concatenate([[0], np.cumsum(kept)])[systems.first]
    return replace(
        systems,
        end=end,
        first=first,
        age=systems.age[kept],
        failed=systems.failed[kept],
        position=systems.position[kept],
    )
