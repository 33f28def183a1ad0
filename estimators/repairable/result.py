"""A fitted competing-risks model, and what can be asked of it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
from numpy.typing import ArrayLike
from scipy.special import gammaincinv

from prefect_reliability.estimators.core.arrays import Floats, as_ages, as_floats
from prefect_reliability.estimators.core.chart import Chart
from prefect_reliability.estimators.core.errors import InvalidDataError, NotIdentifiableError
from prefect_reliability.estimators.core.result import (
    Check,
    Fit,
    MetricRow,
    check_frame,
    metric_frame,
    parameter_frame,
)
from prefect_reliability.estimators.repairable.charts import curve_charts
from prefect_reliability.estimators.repairable.checks import (
    band_edges,
    common_shape_check,
    fit_checks,
    frailty_check,
)
from prefect_reliability.estimators.repairable.curves import Curves, fitted_curves
from prefect_reliability.estimators.repairable.draws import Draws, draw_parameters
from prefect_reliability.estimators.repairable.expected import Expected
from prefect_reliability.estimators.repairable.forms.effects import FormFindings, effect_frame
from prefect_reliability.estimators.repairable.forms.figures import FormFigures
from prefect_reliability.estimators.repairable.forms.layout import RepairableForm
from prefect_reliability.estimators.repairable.masked_system import MaskedSystem
from prefect_reliability.estimators.repairable.metrics import Figures, system_metrics
from prefect_reliability.estimators.repairable.model import Model
from prefect_reliability.estimators.repairable.system import Prior, System, exact_system, why_not_exact
from prefect_reliability.estimators.repairable.trend import equal_shape_checks, trend_checks
from prefect_reliability.estimators.repairable.uncertainty import Uncertainty

_FAR = 1.5


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CompetingRisksFit(Fit):
    """Mode k of a unit has mean count frailty·exposure·exp(x·coef_k)·rate_k·age^shape_k."""

    _uncertainty: Uncertainty
    _expected: Expected
    _findings: FormFindings | None
    _seed: int
    _scale: str = ""

    def __repr__(self) -> str:
        return f"CompetingRisksFit({self.units:,} units, {self.events:,} events)\n{self.parameters}"

    @property
    def modes(self) -> tuple[str | None, ...]:
        """The fitted modes, after mapping and pooling. `rate` and `shape` follow this order."""
        return self._model.modes.names

    @property
    def form(self) -> str:
        """The model that the figures come from, such as "power law" or "bathtub"."""
        return (self._richer.solved.form if self._richer else RepairableForm()).name

    @property
    def rate(self) -> Floats:
        """The plain form's rate for each of `modes`."""
        return np.exp(self._uncertainty.log_rates(self._uncertainty.coef))

    @property
    def shape(self) -> Floats:
        """The plain form's shape for each of `modes`. Above 1 is wear-out."""
        return self._uncertainty.coef[:, 0]

    @property
    def frailty_variance(self) -> float:
        """How much units differ in the plain form. At 0 they are all alike."""
        return self._uncertainty.variance

    def members(self) -> pl.DataFrame:
        """The recorded codes that were mapped, pooled or grouped: each one's mode, and its events."""
        rows = sorted(
            (mode, code, round(events)) for code, (mode, events) in self._model.modes.members().items()
        )
        return pl.DataFrame(
            rows, schema={"mode": pl.String, "code": pl.String, "events": pl.Int64}, orient="row"
        )

    def draws(self, count: int, seed: int | np.random.Generator = 0) -> Draws:
        """Parameters of the plain form: the estimate, then `count − 1` random draws from its uncertainty."""
        return draw_parameters(self._uncertainty, self._expected, count, np.random.default_rng(seed))

    def expected_events(self, ages: ArrayLike, mode: str | None = None) -> Floats:
        """The mean count of the fleet's average unit from new to each age, of one mode or of all."""
        if self._richer is not None:
            counts = self._richer.expected_events(as_ages(ages))[0]
        else:
            counts = self._figures.expected_events(self._uncertainty.coef[None], as_ages(ages))[0]
        return np.asarray(counts.sum(axis=0) if mode is None else counts[self._place(mode)])

    def metrics(self, ages: ArrayLike | None = None, *, next_failures: int = 3) -> pl.DataFrame:
        """Expected events and cost, intensity, MTBF and shares at `ages`: by default, the oldest age observed.

        One system also gets the ages of so many `next_failures`.
        """
        wanted = as_floats(self._model.fleet.windows.end.max() if ages is None else ages, "ages")
        if not len(wanted) or (wanted <= 0).any():
            raise InvalidDataError("`ages` must be above zero.")
        if self._richer is not None:
            rows = self._richer.metrics(wanted, self._figures.costs)
        else:
            rows = self._figures.metrics(wanted)
            rows += [] if self._system is None else system_metrics(self._system)
            rows += [] if self._any_system is None else self._predictions(next_failures, None)
        return metric_frame(rows)

    def extrapolated(self, metrics: pl.DataFrame) -> pl.Series:
        """Which rows of `metrics` are far outside the ages observed."""
        pieces, age = self._expected.pieces, pl.col("at")
        youngest, oldest = float(pieces.start.min()), float(pieces.end.max())
        # A count from new rests on all the ages before it, of which late entry may hide many.
        from_new = ~pl.col("metric").is_in(["intensity", "mtbf"])
        outside = (
            (age > _FAR * oldest) | (age < youngest / _FAR) | (from_new & (youngest > (1 - 1 / _FAR) * age))
        )
        by_age = age.is_not_null() & ~pl.col("metric").str.ends_with("next_failure")
        return metrics.select(extrapolated=by_age & outside).to_series()

    def _predictions(self, count: int, prior: Prior | None) -> list[MetricRow]:
        name = "next_failure" if prior is None else "posterior_next_failure"
        return [
            (mode, name, number, *self._one_system().prediction(number, mode, self._seed, prior))
            for mode in (None, *self.modes[: len(self.modes) * (len(self.modes) > 1)])
            for number in range(1, count + 1)
        ]

    def effects(self) -> pl.DataFrame:
        """Each departure from the plain form that was looked for, its size, and whether it is in use."""
        return effect_frame(list(self._findings.effects.values()) if self._findings else [])

    def curves(self) -> pl.DataFrame:
        """The observed mean cumulative function beside the fitted one, for counts and cost, thinned."""
        return self._curves.frame()

    def contrasts(self) -> pl.DataFrame:
        """The difference in rate and in shape between each pair of the ten largest modes."""
        return self._figures.contrasts()

    def checks(self) -> pl.DataFrame:
        """Tests of fit, trend, frailty and equal shapes. `passed` is null for a test that only informs."""
        model = self._model
        return check_frame(
            [
                *self._age_checks,
                *self._frailty_check,
                *self._shape_check,
                *equal_shape_checks(model.fleet, model.modes),
                *trend_checks(model.fleet, model.modes),
            ]
        )

    def frailties(self, most: int | None = None) -> pl.DataFrame:
        """Each unit's posterior frailty, the worst first. A unit at 2 fails twice as often as similar units."""
        fleet, variance = self._model.fleet, self.frailty_variance
        means = self._expected.unit_means() * fleet.quantity
        weight, evidence = fleet.quantity + variance * fleet.counts, fleet.quantity + variance * means
        columns = {
            "unit_id": fleet.units["unit_id"],
            "events": fleet.counts.astype(np.int64),
            "expected_events": means,
        }
        table = pl.DataFrame({**columns, "frailty": weight / evidence, "weight": weight}).filter(
            fleet.observed
        )
        order = ["frailty", "events", "unit_id"]
        if most is not None and most < table.height:
            table = table.top_k(most, by=order, reverse=[False, False, True])
        table = table.sort(order, descending=[True, True, False])
        ends = np.ones((2, table.height))
        if variance > 0:
            degrees, row = np.unique(table["weight"].to_numpy() / variance, return_inverse=True)
            tails = 0.5 + np.array([[-0.5], [0.5]]) * self._uncertainty.level
            ends = (gammaincinv(degrees, tails) / degrees)[:, row]
        lower, upper = ends * table["frailty"].to_numpy()
        return table.drop("weight").with_columns(lower=lower, upper=upper)

    def masked_events(self) -> pl.DataFrame:
        """Each masked event's most probable cause. `event` is its row among the events that were fitted."""
        model, theta = self._model, self._uncertainty.optimum.theta
        rows, fleet = np.flatnonzero(model.modes.of_event < 0), model.fleet
        tops = [(shares.argmax(axis=0), shares.max(axis=0)) for _, shares in model.cause_shares(theta)]
        mode, chance = (
            np.concatenate([top[side] for top in tops] or [rows])[model.masked_row] for side in (0, 1)
        )
        columns = {
            "event": rows,
            "unit_id": fleet.units["unit_id"].gather(fleet.event_unit[rows]),
            "age": fleet.events.age[rows],
            "candidates": pl.Series(model.modes.labels.texts, dtype=pl.String).gather(
                model.modes.labels.of_event[rows]
            ),
            "mode": pl.Series(self.modes, dtype=pl.String).gather(mode),
            "probability": chance.astype(float),
        }
        return pl.DataFrame(columns)

    def next_failure(self, number: int = 1, mode: str | None = None) -> tuple[float, float, float]:
        """For one system: the median age at its `number`-th failure to come, then the lower and upper limits."""
        name = None if mode is None else self.modes[self._place(mode)]
        if self._richer is not None:
            raise NotIdentifiableError(
                f"Prediction limits need the plain power law, and the form is: {self.form}."
            )
        return self._one_system().prediction(number, name, self._seed)

    def posterior(
        self,
        *,
        shape_prior: tuple[float, float] = (0.0, 0.0),
        events_prior: tuple[float, float] = (0.0, 0.0),
        share_prior: float = 0.5,
    ) -> pl.DataFrame:
        """For one system: posterior medians and intervals under conjugate priors.

        Each prior is a gamma distribution as (degrees, inverse scale): one on the shape, and one on the events
        expected by the end of the test. Under a common shape, the modes' shares have a Dirichlet prior.
        """
        return parameter_frame(self._one_system().posterior(Prior(shape_prior, events_prior, share_prior)))

    def charts(self) -> dict[str, Chart]:
        return curve_charts(self._curves, [self.modes[k] for k in self._figures.largest], self._scale)

    @property
    def _model(self) -> Model:
        return self._uncertainty.model

    @cached_property
    def _richer(self) -> FormFigures | None:
        solved = None if self._findings is None else self._findings.choice.solved
        if solved is None or solved.form == RepairableForm():
            return None
        return FormFigures(solved, self._uncertainty.level, self._seed)

    @cached_property
    def _age_checks(self) -> list[Check]:
        if self._richer is not None:
            return self._richer.checks(band_edges(self._expected), self._scale)
        return fit_checks(self._expected, self._system, self._scale)

    @cached_property
    def _frailty_check(self) -> list[Check]:
        return frailty_check(self._model, self._uncertainty.optimum, self._expected)

    @cached_property
    def _shape_check(self) -> list[Check]:
        return common_shape_check(self._model, self._uncertainty.optimum)

    @property
    def _decisive_checks(self) -> list[Check]:
        """Those that can fail."""
        frailty = [] if self._model.frailty else self._frailty_check
        return [*frailty, *(self._shape_check if self._model.common_shape else []), *self._age_checks]

    @cached_property
    def _figures(self) -> Figures:
        return Figures(self._uncertainty, self._expected)

    @cached_property
    def _curves(self) -> Curves:
        return fitted_curves(self._figures, self._richer)

    @cached_property
    def _system(self) -> System | None:
        return None if why_not_exact(self._model) else exact_system(self._model, self._uncertainty.level)

    @cached_property
    def _any_system(self) -> System | MaskedSystem | None:
        if self._system is not None or why_not_exact(self._model, masked=True):
            return self._system
        return MaskedSystem(self._model, self.shape, self._uncertainty.level, self._seed)

    def _one_system(self) -> System | MaskedSystem:
        if self._any_system is None:
            reason = why_not_exact(self._model, masked=True)
            raise NotIdentifiableError(f"This needs one system's exact distributions, but {reason}.")
        return self._any_system

    def _place(self, mode: str) -> int:
        if str(mode) not in self.modes:
            raise InvalidDataError(f"There is no mode {mode!r}. The fitted modes are {self.modes}.")
        return self.modes.index(str(mode))
