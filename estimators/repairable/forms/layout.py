"""A form of the model, and where each of its parameters lies in `theta`."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.repairable.forms.segments import ONE_PERIOD, Periods, RecordSegments
from prefect_reliability.estimators.repairable.forms.virtual_age import PLAIN_EFFECTS
from prefect_reliability.estimators.repairable.model import LEAST_SHAPE, MOST_SHAPE

SHAPE, LEVEL = 0, 1
"""The first two columns of `coef`. The covariates follow."""
MOST_EFFECT = 1 - 1e-6
"""At a virtual age of exactly zero the likelihood has no derivative."""
MOST_WEAR_SHAPE = 12.0
_FARTHEST = 12.0
_LOWEST_LOG_LEVEL = -12.0
"""The log level of a period with no failure."""


class RepairableForm(NamedTuple):
    """The plain model by default. `overhaul` and `repair` say whether their effects are estimated."""

    overhaul: bool = False
    repair: bool = False
    kijima: int = 2
    bathtub: tuple[int, ...] = ()
    """The modes that have a second power law, for wear-out."""
    periods: Periods = ONE_PERIOD

    @property
    def name(self) -> str:
        work = " and ".join(["overhauls"] * self.overhaul + ["repairs"] * self.repair)
        parts = ["bathtub" if self.bathtub else "power law"]
        parts += [f"imperfect {work} (Kijima {'I' * self.kijima})"] * bool(work)
        return ", ".join(parts + ["calendar levels"] * bool(self.periods.edges))


class Values(NamedTuple):
    """One set of parameters or, with a further first axis, several."""

    coef: Floats
    """(power laws, 2 + covariates): one for each mode, and then one for each bathtub's wear-out."""
    effects: Floats
    log_levels: Floats
    variance: Floats


@dataclass(frozen=True, eq=False)
class Layout:
    """`theta` holds the distinct entries of `coef`, the two effects, the periods' levels, and log(1 + η)."""

    form: RepairableForm
    segments: RecordSegments
    plain: Floats
    """The plain fit's `coef`."""

    @cached_property
    def mode(self) -> Ints:
        """Of each power law."""
        return np.r_[np.arange(len(self.plain)), self.form.bathtub].astype(np.int64)

    @cached_property
    def slots(self) -> Ints:
        """Like `coef`. A bathtub's two power laws have shapes of their own, and share their covariates."""
        model, modes = self.segments.record.model, len(self.plain)
        slots = model.slots[self.mode]
        own = model.frailty_slot + np.arange(3 * len(self.form.bathtub)).reshape(3, -1)
        slots[list(self.form.bathtub), SHAPE], slots[modes:, SHAPE], slots[modes:, LEVEL] = own
        return np.unique(slots, return_inverse=True)[1].reshape(slots.shape)

    @cached_property
    def effect_slots(self) -> Ints:
        return self.slots.max() + 1 + np.arange(2)

    @cached_property
    def level_slots(self) -> Ints:
        return self.effect_slots[-1] + 1 + np.arange(self.segments.levels)

    @cached_property
    def size(self) -> int:
        return int(self.level_slots[-1]) + 2

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        model, slots, form = self.segments.record.model, self.slots, self.form
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)

        def limit(where: Ints, low: Floats | float, high: Floats | float) -> None:
            lower[where], upper[where] = low, high

        plain = self.plain[self.mode]
        limit(slots[:, SHAPE], LEAST_SHAPE, MOST_SHAPE)
        limit(slots[:, LEVEL + 1 :], plain[:, LEVEL + 1 :] - _FARTHEST, plain[:, LEVEL + 1 :] + _FARTHEST)
        # What the plain fit had to assume, and what this record has no failure to show, stays as it was.
        held = np.equal(*model.bounds)[model.slots]
        held[:, LEVEL + 1 :] |= model.empty
        held[~self.segments.record.allowed.any(axis=0), model.common_shape :] = True
        limit(slots[held[self.mode]], plain[held[self.mode]], plain[held[self.mode]])
        limit(slots[list(form.bathtub), SHAPE], LEAST_SHAPE, 1.0)
        limit(slots[len(held) :, SHAPE], 1.0, MOST_WEAR_SHAPE)
        free = np.array([form.overhaul, form.repair])
        limit(
            self.effect_slots, np.where(free, 0.0, PLAIN_EFFECTS), np.where(free, MOST_EFFECT, PLAIN_EFFECTS)
        )
        limit(self.level_slots, _LOWEST_LOG_LEVEL, np.inf)
        limit(self.level_slots[:1], 0.0, 0.0)
        lower[-1], upper[-1] = 0.0, model.bounds[1][model.frailty_slot]
        return lower, upper

    def split(self, theta: Floats) -> Values:
        coef, effects, levels = (theta[..., at] for at in (self.slots, self.effect_slots, self.level_slots))
        return Values(coef, effects, levels, np.expm1(theta[..., -1]))

    def join(self, values: Values) -> Floats:
        theta = np.empty(self.size)
        theta[self.slots], theta[self.effect_slots] = values.coef, values.effects
        theta[self.level_slots], theta[-1] = values.log_levels, np.log1p(values.variance)
        return np.clip(theta, *self.bounds)
