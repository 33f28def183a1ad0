"""What every kind of policy is given, and what it answers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from prefect_reliability.estimators.core.arrays import Bools, Floats
from prefect_reliability.planning.policies.discount import Discount


@dataclass(frozen=True, kw_only=True, eq=False)
class Terms:
    """The user's side of a decision. Costs are those of one part, or of one overhaul."""

    planned_cost: float | Floats | None = None
    """One value, or one for each draw. None where the policy has a `reliability` target and no costs."""
    failure_cost: Floats
    """Broadcasts to (draws, modes). With no `planned_cost` it only weighs one late job against another."""
    reliability: float | None = None
    current_interval: float | None = None
    service_life: float | None = None
    oldest_seen: float | None = None
    """The greatest age in the data, past which the model is extrapolated."""
    quantity: Floats | None = None
    """How many like units each row stands for. A row's events are those of them all."""
    level: float = 0.95
    discount: Discount = field(default_factory=Discount)
    per_exposure: bool = False
    """Whether planned and replacement costs are for each unit of a row's exposure."""
    replacement_cost: float | None = None


@dataclass(frozen=True, eq=False)
class Standing:
    """Where each row stands, with unknown usage filled in."""

    age: Floats
    per_day: Floats
    """NaN where the data is undated."""
    assumed: Bools
    """Whether the row's usage is inferred from the fleet's."""
    watched: Floats
    """(rows, 2): for a row of unknown usage, the ages between which it was seen to have no event."""
    delay_days: float = 0.0
    """The mean wait for an event to be reported."""
    origin: Floats | float = 0.0
    """The unit's own age at the row's last renewal."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Needs:
    """Each row's next job. Rates are for a whole row and one unit of the scale, taken when the job falls
    due, or now where it is overdue."""

    interval: Floats
    """The age at which the job is due. Infinite where the row is better left alone."""
    by_target: Bools
    """Whether the reliability target sets it, rather than cost."""
    failure_rate: Floats
    """What failures cost."""
    excess: Floats
    """What waiting costs, net of what it saves by putting off the outlay."""
    bend: Floats
    """How fast `excess` grows."""
    saving: Floats
    """Against skipping this job. Where the unit retires within an interval of it, only up to then."""
    failure_probability: Floats
    parts: Floats
    """The job's cost over the policy's planned cost: its parts, or its exposure over the average."""
    relative_rate: Floats | None = None
    """The row's failure rate over that of the group's average unit of the same age."""


class Rule(ABC):
    """One kind of policy, applied to one fleet state. Arrays of cost rates have one value for each draw.

    With discounting, a cost rate is the steady one that has the same present value for a new unit.
    """

    kind: str
    action: str
    subject: str
    """What a cost rate is the cost of."""

    def __init__(self, terms: Terms) -> None:
        self.terms, self.discount = terms, terms.discount
        self.planned_draws = np.atleast_1d(0.0 if terms.planned_cost is None else terms.planned_cost)
        self.planned = float(self.planned_draws[0])

    def service_left(self, standing: Standing, age: Floats) -> Floats:
        """How much further each row runs before its unit is retired, once it has reached `age`."""
        return np.fmax((self.terms.service_life or np.inf) - standing.origin - np.nan_to_num(age), 0.0)

    @abstractmethod
    def blocked_reason(self) -> str | None:
        """Why wear-out is not credibly shown, or None where it is."""

    def blocked_reason_at(self, interval: float) -> str | None:
        """As `blocked_reason`, for a hazard that rises at some ages and falls at others."""
        return None

    def earliest(self, interval: float) -> float:
        """The soonest that any row falls due, where the group's interval is only a reference unit's."""
        return interval

    @abstractmethod
    def cheapest(self) -> float:
        """The interval of least cost rate, which is infinite where the rate falls for ever."""

    @abstractmethod
    def at_reliability(self, target: float) -> float:
        """The interval that a new unit gets through without a failure, with chance `target`."""

    @abstractmethod
    def estimated_cost_rates(self, intervals: Floats) -> Floats:
        """The cost rate of each interval, at the estimate."""

    @abstractmethod
    def cost_rate(self, interval: float) -> Floats: ...

    @abstractmethod
    def run_to_failure(self, interval: float | None) -> tuple[Floats, float | None]:
        """The cost rate with no planned work, and the life it is averaged over where it has no limit."""

    @abstractmethod
    def log_no_event(self, start: Floats, end: Floats) -> Floats:
        """The log of an average row's chance of no event between two ages."""

    @abstractmethod
    def needs(self, standing: Standing, cheapest: float, target: float, window: Floats) -> Needs:
        """Each row's job, from the group's two intervals, either of which may be infinite.

        `window` is the further age over which the chance of failure is taken.
        """


def shown_above_one(draws: Floats, level: float, looks: int = 1, lean: float = 0.0) -> Bools:
    """Whether each column's two-sided interval lies above 1, allowing for `looks` such tests.

    A shape fitted to few failures runs high, so its log must clear a further `lean` times its variance.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(draws)
        low, middle, high = np.nanquantile(logs, [0.158655, 0.5, 0.841345], axis=0)
    # The tail that a test needs is too thin in a few hundred draws, so it is projected from their spread.
    error = np.maximum((high - low) / 2, np.std(logs, axis=0) if lean else 0.0)
    margin = ndtri(1 - (1 - level) / 2 / looks) * error + lean * error**2
    return np.asarray(np.minimum(logs[0], middle) - margin > 0)


def why_no_wear_out(shape: float, several: bool = False) -> str:
    """The reason to give for a shape that is not shown to be above 1. It may be the highest of `several`."""
    if shape <= 1:
        which = (
            f"no shape is above 1 (the highest is {shape:.2f})" if several else f"the shape is {shape:.2f}"
        )
        return f"failures do not grow more frequent with age: {which}"
    which = "the highest of several shapes" if several else "the shape"
    return f"wear-out is not credibly shown: {which} is {shape:.2f}, and the data cannot rule out 1"


def is_blend(scale: str) -> bool:
    """Whether a scale is a formula in several meters."""
    return any(sign in scale for sign in "+×^")


def scale_words(scale: str) -> str:
    """A scale as it reads after a number. "910 days + 0.004 × miles" would read as a sum."""
    return f"on the scale ({scale})" if is_blend(scale) else scale
