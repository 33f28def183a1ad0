"""Jobs as the scheduler sees them. Days count from the day of the run."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from prefect_reliability.estimators.core.arrays import Bools, Floats, Ints

JOB_KEY = ("policy", "group", "unit_id", "component", "position", "last_renewed")
"""The columns by which a job is known from one schedule to the next. Recorded work changes the last."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Jobs:
    """Moving a job x days from `day` costs `late`·x or `early`·|x|, plus `bend`·x²/2."""

    day: Ints
    """The best day: 0 for overdue work."""
    late: Floats
    early: Floats
    bend: Floats
    deadline: Bools
    """Whether only a lack of capacity may delay the job."""
    load: Floats
    unit: Ints
    depot: Ints

    def __len__(self) -> int:
        return len(self.day)

    def take(self, rows: Any) -> Self:
        return type(self)(**{field.name: getattr(self, field.name)[rows] for field in fields(self)})

    def penalty(self, day: Ints, rows: Any = slice(None)) -> Floats:
        """What it costs to do `rows` on `day`. The two broadcast."""
        shift = day - self.day[rows]
        return shift * (np.where(shift > 0, self.late[rows], -self.early[rows]) + self.bend[rows] * shift / 2)
