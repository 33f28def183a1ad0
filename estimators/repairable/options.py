"""What a caller may choose about a competing-risks fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, get_args

from prefect_reliability.estimators.core.arrays import check_choice
from prefect_reliability.estimators.core.errors import InvalidDataError
from prefect_reliability.estimators.core.intervals import check_interval

Interval = Literal["wald", "likelihood_ratio", "bootstrap", "exact"]
Shapes = Literal["separate", "common"]
Overhaul = Literal["perfect", "imperfect"]
Repair = Literal["minimal", "imperfect"]
Intensity = Literal["power_law", "bathtub"]

FEW_EVENTS = 5


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keyword arguments of `fit_competing_risks`."""

    frailty: bool = True
    interval: Interval | None = None
    level: float = 0.95
    shapes: Shapes = "separate"
    covariates: Sequence[str] = ()
    categorical: Sequence[str] = ()
    exposure: str | None = None
    modes: Mapping[str, Sequence[str]] = field(default_factory=dict)
    min_mode_events: int = FEW_EVENTS
    shape_groups: int | None = None
    replicates: int = 1000
    seed: int = 0
    adapt: bool = False
    overhaul: Overhaul | None = None
    repair: Repair | None = None
    kijima: int | None = None
    intensity: Intensity | None = None
    calendar: bool | None = None

    def __post_init__(self) -> None:
        check_interval(self.interval, self.level, get_args(Interval))
        check_choice("shapes", self.shapes, get_args(Shapes))
        for name, choices in (("overhaul", Overhaul), ("repair", Repair), ("intensity", Intensity)):
            check_choice(name, getattr(self, name), (None, *get_args(choices)))
        if self.kijima not in (None, 1, 2):
            raise InvalidDataError(f"`kijima` must be 1 or 2, not {self.kijima!r}.")
        for name, least in (("min_mode_events", 2), ("shape_groups", 1), ("replicates", 100)):
            if (value := getattr(self, name)) is not None and value < least:
                raise InvalidDataError(f"`{name}` must be at least {least}, not {value}.")
