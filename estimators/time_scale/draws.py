"""A fitted scale and its uncertainty as plain numbers, which outlive the data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.time_scale.scale import Scale


@dataclass(frozen=True, kw_only=True, eq=False)
class ScaleDraws:
    """Draw 0 is the estimate, with ages on its rule. Every draw gives a unit of median usage the same age."""

    scale: Scale
    distribution: str
    shares: Floats
    size: Floats
    mu: Floats
    sigma: Floats
    usage: Floats | None
    coef: Floats
    """(draws, terms), on the log life."""

    @property
    def rule(self) -> str:
        return self.scale.rule(self.shares[0])

    def age(self, draw: int, points: Floats) -> Floats:
        """The age of (measures, points)."""
        return self.size[draw] * self.scale.age(self.shares[draw], points)

    def to_json(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name) for name in ("shares", "size", "mu", "sigma", "usage", "coef")}
        return {
            "form": self.scale.form,
            "scales": list(self.scale.names),
            "centre": self.scale.centre.tolist(),
            "distribution": self.distribution,
            **{name: None if array is None else array.tolist() for name, array in arrays.items()},
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "ScaleDraws":
        names = tuple(stored["scales"])
        return cls(
            scale=Scale(stored["form"], names, np.array(stored["centre"]), tuple(range(len(names)))),
            distribution=stored["distribution"],
            coef=np.array(stored.get("coef", [[]])),
            usage=None if stored["usage"] is None else np.array(stored["usage"]),
            **{name: np.array(stored[name]) for name in ("shares", "size", "mu", "sigma")},
        )
