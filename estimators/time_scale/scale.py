"""A blend of measures, linear or multiplicative, and the rule that a person reads it by."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.wording import rounded

FORMS = ("linear", "multiplicative")


@dataclass(frozen=True, eq=False)
class Scale:
    """Age is Σ share·(measure/centre), or Π (measure/centre)^share, with shares that sum to one.

    `centre` is a typical unit at a typical age, so shares do not depend on any measure's unit. Points are
    arrays whose first axis runs over the measures.

    A search moves `splits`, each between 0 and 1: in `order`, a measure takes that part of what is left,
    and the last takes the rest.
    """

    form: str
    names: tuple[str, ...]
    centre: Floats
    order: tuple[int, ...]

    @property
    def linear(self) -> bool:
        return self.form == "linear"

    def ending_with(self, measure: int) -> "Scale":
        """The same scale with `measure` last in order. While it has a share, every split has an effect."""
        return replace(self, order=(*(index for index in self.order if index != measure), measure))

    def shares(self, splits: Floats) -> Floats:
        shares, left = np.empty(len(self.names)), 1.0
        for measure, split in zip(self.order, splits, strict=False):
            shares[measure], left = left * split, left * (1 - split)
        shares[self.order[-1]] = left
        return shares

    def splits(self, shares: Floats) -> Floats:
        ordered = shares[list(self.order)]
        left = np.cumsum(ordered[::-1])[::-1]
        return np.divide(ordered, left, out=np.zeros_like(left), where=left > 0)[:-1]

    def share_slopes(self, splits: Floats) -> tuple[Floats, Floats]:
        """The first and second derivatives of `shares`. It is linear in each split, so differences are exact."""
        size, steps, base = len(splits), np.eye(len(splits)), self.shares(splits)
        first = np.array([self.shares(splits + step) - base for step in steps])
        second = np.zeros((size, size, size + 1))
        for i, j in combinations(range(size), 2):
            second[i, j] = second[j, i] = (
                self.shares(splits + steps[i] + steps[j]) - base - first[i] - first[j]
            )
        return first, second

    def relative(self, points: Floats) -> Floats:
        return points / self.centre.reshape(-1, *[1] * (points.ndim - 1))

    def age(self, shares: Floats, points: Floats) -> Floats:
        """Age as a multiple of the centre's. It is unknown wherever a measure is."""
        relative = np.moveaxis(self.relative(points), 0, -1)
        return relative @ shares if self.linear else np.prod(relative**shares + 0 * relative, axis=-1)

    def features(self, points: Floats) -> Floats:
        """Points made ready for `log_age`, with zeros lifted just enough to keep every slope finite."""
        relative = self.relative(points)
        if self.linear:
            return np.maximum(relative, np.maximum(1e-12 * relative.max(axis=0), 1e-100))
        return np.log(np.maximum(relative, 1e-100))

    def log_age(self, shares: Floats, features: Floats) -> Floats:
        """The log of `age`, from (measures, points) features."""
        return np.log(shares @ features) if self.linear else shares @ features

    def log_age_slopes(self, shares: Floats, features: Floats) -> Floats:
        """The derivatives of `log_age` in each share."""
        return features / (shares @ features) if self.linear else features

    def weights(self, shares: Floats) -> Floats:
        """The shares in the measures' own units: η in (1−η)·x + η·y, or in x^(1−η)·y^η."""
        return shares / self.centre / (shares / self.centre).sum() if self.linear else shares

    def rule_size(self, shares: Floats, lead: int | None = None) -> float:
        """The centre's age by the rule. A linear rule counts in its `lead` measure: the first with a share."""
        if not self.linear:
            return float(np.prod(self.centre**shares))
        lead = int(np.argmax(shares > 0)) if lead is None else lead
        return float(self.centre[lead] / max(shares[lead], 1e-9))

    def rule(self, shares: Floats) -> str:
        """Such as "days + 0.02 × miles", "days^0.2 × miles^0.8" or "miles"."""
        used = np.flatnonzero(shares > 0)
        if len(used) == 1:
            return self.names[used[0]]
        if not self.linear:
            return " × ".join(f"{self.names[index]}^{rounded(shares[index], 4)}" for index in used)
        rates = shares / self.centre * self.rule_size(shares)
        others = (f"{rounded(rates[index], 4)} × {self.names[index]}" for index in used[1:])
        return " + ".join([self.names[used[0]], *others])
