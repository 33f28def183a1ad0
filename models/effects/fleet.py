"""The effects of one model's whole fleet, and the fits that each group's figures rest on."""

from dataclasses import dataclass, replace

import numpy as np

from prefect_reliability.estimators.effects.cells import Cells
from prefect_reliability.estimators.effects.fit import EffectsFit
from prefect_reliability.models.effects.pooling import own_weight, pooled_fit
from prefect_reliability.models.effects.record import CellRecord, Months, record_of
from prefect_reliability.models.fitted import FittedGroup
from prefect_reliability.models.kind import ModelFit


@dataclass(frozen=True, eq=False)
class Basis:
    """A fit for each of some groups, and the effects on top of those fits."""

    effects: EffectsFit
    records: dict[str | None, CellRecord]
    pooled: ModelFit | None
    """The one fit that serves every group, or None where each has its own."""

    def applied_to(self, group: FittedGroup) -> FittedGroup:
        return group if self.pooled is None else replace(group, fit=self.pooled)


@dataclass(frozen=True, eq=False)
class FleetEffects:
    """A group's figures blend two bases: its own fit, and the pooled fit times its group effect."""

    own: Basis | None
    pooled: Basis | None

    @property
    def main(self) -> Basis | None:
        """The basis that most of the failures are forecast from."""
        if self.own and self.pooled:
            own, every = (basis.effects.cells.events.sum() for basis in (self.own, self.pooled))
            return self.own if own > every / 2 else self.pooled
        return self.own or self.pooled

    def bases(self, group: FittedGroup) -> list[tuple[float, Basis]]:
        """With their weights, its own first. There is none where the group's calendar cannot be followed."""
        weight = own_weight(group) if self.pooled and group.data.group in self.pooled.records else 1.0
        return [
            (share, basis)
            for share, basis in ((weight, self.own), (1 - weight, self.pooled))
            if share > 0 and basis is not None and group.data.group in basis.records
        ]


def fit_effects(groups: list[FittedGroup], seed: int) -> FleetEffects:
    """The effects that one model's groups share. A group whose fit failed takes no part."""
    usable = [
        group for group in groups if group.status != "failed" and group.data.dated and group.data.units.height
    ]
    pooled = None
    if len(usable) > 1 and min(map(own_weight, usable)) < 1 and (fit := pooled_fit(usable, seed)):
        pooled = _basis([(1.0, replace(group, fit=fit)) for group in usable], fit, seed)
    weights = [
        own_weight(group) if pooled and group.data.group in pooled.records else 1.0 for group in usable
    ]
    return FleetEffects(_basis(list(zip(weights, usable, strict=True)), None, seed), pooled)


def _basis(groups: list[tuple[float, FittedGroup]], pooled: ModelFit | None, seed: int) -> Basis | None:
    """A group's cells count by its weight, so that nothing jumps as it grows."""
    records: dict[str | None, CellRecord] = {}
    parts = []
    for weight, group in groups:
        if weight > 0 and (record := record_of(group, len(records))):
            records[group.data.group], cells = record, record.cells
            parts.append(replace(cells, expected=cells.expected * weight, events=cells.events * weight))
    if not any(cells.events.any() for cells in parts):
        return None
    months = Months(groups[0][1].data.as_of)
    reported = next(iter(records.values())).reported
    # Events may be entered in lumps, so a month that has just begun says little.
    seen = reported * np.minimum(
        -months.near_edges[: len(reported)] / np.diff(months.near_edges)[: len(reported)], 1
    )
    knows_calendar = np.array([record.knows_calendar for record in records.values()])
    effects = EffectsFit(Cells.join(parts), knows_calendar, months.now, seen, pooled is not None, seed)
    return Basis(effects, records, pooled)
