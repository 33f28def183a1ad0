"""A life of any form under many draws of its parameters: survival, quantiles and mean, found numerically."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.distributions import life_distribution
from prefect_reliability.estimators.core.folding import even_places
from prefect_reliability.estimators.life.forms import LifeForm

_KNOT_HAZARDS = np.concatenate([np.geomspace(1e-10, 0.01, 12, endpoint=False), np.geomspace(0.01, 40, 36)])
_MOST_KNOTS = 192
_FEWEST_TABULATED = 20
_GAUSS = np.polynomial.legendre.leggauss(3)
_NONE_LEFT = -90.0
"""A log survival under this counts as none, since a form's own tail is cut off a little farther out."""
_FAR = np.geomspace(0.02, 80, 28)
"""How far, in log age, the knots reach past those of the estimate: other draws may lie far from it."""


@dataclass(frozen=True, eq=False)
class DrawnLife:
    """The first of independent causes to strike, each a form with draws of its theta: (parameters, draws).

    The first axis of each argument and answer is the draw, and draw 0 is the estimate. With one draw, any shape will
    do.
    """

    causes: tuple[tuple[LifeForm, Floats], ...]

    @property
    def draws(self) -> int:
        return int(self.causes[0][1].shape[1])

    def take(self, draws: Ints | slice) -> "DrawnLife":
        some = DrawnLife(tuple((form, theta[:, draws]) for form, theta in self.causes))
        vars(some)["knots"] = self.knots
        return some

    def of_unit(self, design: Floats) -> "DrawnLife":
        """The life of a unit with these covariates."""
        causes = []
        for form, theta in self.causes:
            levels, own = slice(0, 2 * len(form.centres), 2), theta.copy()
            own[levels] -= np.exp(theta[1:][levels]) * (design @ theta[form.own : form.size])
            causes.append((form, own))
        return DrawnLife(tuple(causes))

    def log_survival(self, age: ArrayLike) -> Floats:
        with np.errstate(divide="ignore"):
            return self.at_log_age(np.log(np.asarray(age, dtype=float)))

    def at_log_age(self, log_age: Floats) -> Floats:
        """`log_survival`, from log ages."""
        shape = (-1,) + (1,) * (np.ndim(log_age) - 1)
        with np.errstate(over="ignore"):
            total = sum(
                form.log_survival(theta.reshape(len(theta), *shape), log_age) for form, theta in self.causes
            )
        return np.where(log_age == -np.inf, 0.0, np.minimum(total, 0.0))

    @cached_property
    def knots(self) -> Floats:
        """Log ages that are close together wherever the estimate's survival bends."""
        logs = []
        for form, theta in self.causes:
            for which in range(len(form.centres)):
                mu, sigma = form.component(theta[:, 0], which)
                log_ages = np.clip(mu + sigma * form.law.z_at_log_sf(-_KNOT_HAZARDS), mu - 200, mu + 200)
                if form.first_failure is not None:
                    log_ages = np.log(np.exp(log_ages) + form.threshold(theta[form.own - 1, 0]))
                logs.append(log_ages)
        every = np.unique(logs)
        inner = np.append(every[even_places(len(every), _MOST_KNOTS)], np.linspace(every[0], every[-1], 40))
        return np.unique(np.concatenate([every[0] - _FAR, inner, every[-1] + _FAR]))

    @cached_property
    def _log_hazards(self) -> Floats:
        """The log cumulative hazard at the knots: (draws, knots)."""
        return self._log_hazard(self.knots[None])

    def _log_hazard(self, log_age: Floats) -> Floats:
        return np.log(np.maximum(-self.at_log_age(log_age), 1e-300))

    def age_at(self, log_survival: Floats, refinements: int = 3) -> Floats:
        """The age at which survival falls to each value: infinite where it never does."""
        shape = np.broadcast_shapes(
            np.shape(log_survival), (self.draws,) + (1,) * (np.ndim(log_survival) - 1)
        )
        hazard = -np.broadcast_to(log_survival, shape).reshape(self.draws, -1)
        wanted, size = np.log(np.clip(hazard, 1e-299, 1e299)), len(self.knots)
        # Halving among the knots. For a few values a draw, a table of all of them would cost more than it saves.
        first_of_draw = size * np.arange(self.draws)[:, None]

        def at_knot(place: Ints) -> Floats:
            if hazard.shape[1] < _FEWEST_TABULATED:
                return self._log_hazard(self.knots[place])
            return self._log_hazards.take(first_of_draw + place)

        below = np.zeros(wanted.shape, dtype=np.int64)
        for stride in 2 ** np.arange(size.bit_length())[::-1]:
            onward = np.minimum(below + stride, size - 2)
            below = np.where(at_knot(onward) < wanted, onward, below)
        low, high = self.knots[below], self.knots[below + 1]
        under, over = at_knot(below) - wanted, at_knot(below + 1) - wanted
        reached = over >= 0

        def crossing() -> Floats:
            return low + (high - low) * np.clip(under / np.minimum(under - over, -1e-300), 0.0, 1.0)

        with np.errstate(over="ignore"):
            for step in range(refinements):
                # False position, with halving between: it stalls where the hazard sets in or levels off.
                middle = (low + high) / 2 if step % 2 else crossing()
                miss = self._log_hazard(middle) - wanted
                low, under = np.where(miss < 0, middle, low), np.where(miss < 0, miss, under)
                high, over = np.where(miss < 0, high, middle), np.where(miss < 0, over, miss)
            age = np.where(reached, np.exp(crossing()), np.inf)
        return np.where(hazard > 0, age, 0 * hazard).reshape(shape)

    def _area(self, low: Floats, high: Floats) -> Floats:
        """Under the survival curve, between log ages that are no farther apart than two knots."""
        nodes, weights = _GAUSS
        log_age = low[..., None] + (high - low)[..., None] * (nodes + 1) / 2
        log_survival = self.at_log_age(log_age)
        return (
            np.where(log_survival > _NONE_LEFT, np.exp(log_survival + log_age), 0.0)
            @ weights
            * (high - low)
            / 2
        )

    @cached_property
    def _areas(self) -> Floats:
        """From zero to each knot: (draws, knots)."""
        steps = self._area(self.knots[None, :-1], self.knots[None, 1:])
        return np.exp(self.knots[0]) + np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0)))

    def mean_to(self, age: ArrayLike) -> Floats:
        """The mean time that a new part works before `age`."""
        log_age = np.clip(np.log(np.maximum(np.atleast_1d(age), 1e-300)), self.knots[0], self.knots[-1])
        below = np.searchsorted(self.knots, log_age, side="right") - 1
        draw = np.arange(self.draws).reshape((-1,) + (1,) * (log_age.ndim - 1))
        return np.minimum(self._areas[draw, below] + self._area(self.knots[below], log_age), age)

    def mean(self) -> Floats:
        """Infinite where some parts never fail, or the tail is too long."""
        before, last = self.at_log_age(self.knots[None, -2:]).T
        falling = (last <= _NONE_LEFT) | (last - before < self.knots[-2] - self.knots[-1])
        return np.where(falling, self._areas[:, -1], np.inf)

    def to_json(self) -> list[dict[str, Any]]:
        return [
            {**vars(form), "law": form.law.name, "theta": theta[: form.size].tolist()}
            for form, theta in self.causes
        ]

    @classmethod
    def from_json(cls, stored: Iterable[dict[str, Any]]) -> "DrawnLife":
        def cause(
            law: str, centres: list[float], theta: list[list[float]], **rest: Any
        ) -> tuple[LifeForm, Floats]:
            return LifeForm(life_distribution(law), centres=tuple(centres), **rest), np.array(theta)

        return cls(tuple(cause(**one) for one in stored))
