"""What age and block replacement share: a life distribution, and the search for the cheapest interval."""

import numpy as np
from numpy.typing import ArrayLike

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.models.life import Life
from prefect_reliability.models.state import RenewalState
from prefect_reliability.planning.policies.mode_mix import ModeMix
from prefect_reliability.planning.policies.rule import (
    Rule,
    Terms,
    scale_words,
    shown_above_one,
    why_no_wear_out,
)
from prefect_reliability.wording import brief

_SHAPE_LEAN = 2.5
"""In simulation, this keeps false findings of wear-out near their nominal rate down to ten failures."""


class LifeRule(Rule):
    """A policy for parts that are as good as new once replaced."""

    subject = "part"

    def __init__(self, state: RenewalState, terms: Terms) -> None:
        super().__init__(terms)
        self.state, self.life = state, state.life.take(slice(1))
        self.log_survival = self.life.log_survival
        self.mix = ModeMix.of(state, terms.failure_cost)
        self.failure = self.mix.mean_costs[:, -1]
        """The mean cost of a failure over a whole life."""
        self.slots = float(state.slots.max(initial=1))
        endless = self.life.shape is None and np.isinf(self.life.mean()[0])
        self.horizon = (terms.service_life or terms.oldest_seen or np.inf) if endless else np.inf
        """Where some parts never fail, every slot ends up with one, and the long run costs nothing. Running to
        failure is then costed up to this age."""

    def blocked_reason(self) -> str | None:
        shapes = self.state.life.shape
        if self.state.wear_doubt:
            return self.state.wear_doubt
        if shapes is None or shown_above_one(shapes, self.terms.level, lean=_SHAPE_LEAN):
            return None
        return why_no_wear_out(float(shapes[0]))

    def blocked_reason_at(self, interval: float) -> str | None:
        if self.life.monotone_hazard:
            return None
        # These hazards can fall as well as rise. Renewal helps only while a new part is a better bet than the old.
        new = self.state.life.log_survival(interval)
        old = self.state.life.log_survival(2 * interval) - new
        with np.errstate(divide="ignore", invalid="ignore"):
            # Where new parts hardly fail, as below a threshold, the ratio is too wild to project its tail.
            if (old < new).all() or shown_above_one(old / new, self.terms.level):
                return None
        return (
            f"wear-out is not credibly shown: a part aged {brief(interval)} {scale_words(self.state.usage_rates.scale)} "
            "may be no more likely to fail than a new one"
        )

    def earliest(self, interval: float) -> float:
        return interval * float(self.state.life.stretch(np.arange(len(self.state.age))).min(initial=1.0))

    def cheapest(self) -> float:
        ages = self.life.quantile(np.concatenate([[1e-12], np.linspace(0.005, 0.995, 100), [1 - 1e-6]]))
        # Even steps in the log age could stride over a steep wear-out that follows early failures.
        logs = np.log(np.clip(ages, 1e-300, min(self.horizon, 1e300)))
        logs = np.unique(np.append(logs, np.linspace(logs[0], logs[-1], 256)).round(9))
        best = int(np.argmin(self.estimated_cost_rates(np.exp(logs))))
        if best == len(logs) - 1:
            return np.inf
        for _ in range(4):
            logs = np.linspace(logs[max(best - 1, 0)], logs[min(best + 1, len(logs) - 1)], 33)
            best = int(np.argmin(self.estimated_cost_rates(np.exp(logs))))
        return float(np.exp(logs[best]))

    def at_reliability(self, target: float) -> float:
        return float(self.life.quantile(-np.expm1(np.log(target) / self.slots))[0])

    def run_to_failure(self, interval: float | None) -> tuple[Floats, float | None]:
        if self.horizon < np.inf:
            failures = self.discount.worth(self.state.life.renewals, self.horizon)
            return self.failure * failures / self.discount.annuity(self.horizon), self.horizon
        if self.discount.force:
            life = self.state.life
            end = np.minimum(life.quantile(1 - 1e-9), 1e300)
            return self._failures(slice(None), end) / self._working(life, end), None
        with np.errstate(over="ignore"):
            return self.failure / self.state.life.mean(), None

    def _hurdle(self, interval: float) -> float:
        """What waiting must cost for a job to be due: the long-run rate, and the interest on the outlay."""
        return float(self.estimated_cost_rates(np.array([interval]))[0]) + self.discount.force * self.planned

    def _failures(self, draws: slice, end: ArrayLike) -> Floats:
        """What a new part's failure before `end` is expected to cost, discounted."""
        life = self.state.life.take(draws)
        return self.discount.worth(lambda age: life.cdf(age) * self.mix.mean_cost(draws, age), end)

    def _working(self, life: Life, end: ArrayLike) -> Floats:
        """The time that a new part works before `end`, discounted."""
        if not self.discount.force:
            return life.mean_to(end)
        return self.discount.stream(lambda age: np.exp(life.log_survival(age)), end)

    def log_no_event(self, start: Floats, end: Floats) -> Floats:
        return self.slots * (self.log_survival(end) - self.log_survival(start))
