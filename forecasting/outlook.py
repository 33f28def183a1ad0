"""What the effects do to one group's rows in service, calendar month by calendar month."""

from dataclasses import dataclass

import numpy as np

from prefect_reliability.constants import YEAR_DAYS
from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.folding import sum_by
from prefect_reliability.estimators.effects.cells import MONTHS_BEHIND, Cells
from prefect_reliability.estimators.effects.fit import EffectsFit
from prefect_reliability.forecasting.fleet import Cover
from prefect_reliability.forecasting.turnover import PartPool, turnover
from prefect_reliability.models.common import integers
from prefect_reliability.models.effects.expected import ServiceSpans, by_month
from prefect_reliability.models.effects.record import CellRecord, Months, age_curves, classes_of
from prefect_reliability.models.state import FleetState
from prefect_reliability.schemas.model_input import GroupData

_PRIOR_EVENTS = 2.0
"""The recent rate is drawn towards the model's as if by so many events."""


@dataclass(frozen=True, eq=False)
class Outlook:
    """Factors on what the fleet state expects, for each of `Months.near`."""

    edges: Floats
    expected: Floats
    """What the state expects, near enough to weigh the months by."""
    unreported: Floats
    """The part of it that has happened, and is not on record."""
    centre: Floats
    samples: Floats
    """(months, samples)"""
    recent: Floats
    """The factor that would carry on the last twelve months' rate, in its seasons, with no ageing."""
    ageing: Floats
    """The mean log age, less that of the last twelve months."""
    row_class: Ints
    class_expected: Floats
    """(classes, months), and so is `class_adapted`, which is that times the effects."""
    class_adapted: Floats

    def weights(self, period_ends: Floats) -> Floats:
        """(steps, months): the shares of the unreported events, of each period's, and of all later ones."""
        edges, bounds = self.edges, np.concatenate([[0.0], period_ends, [np.inf]])
        spans = np.column_stack([bounds[:-1], bounds[1:]])
        # The last year of months stands for all later ones.
        years = np.ceil((spans[:, :1] + 1 - edges[-1]) / YEAR_DAYS).clip(0)
        days = np.diff(np.clip((spans - years * YEAR_DAYS)[..., None], edges[:-1], edges[1:]), axis=1)[:, 0]
        days[(years[:, 0] > 0) & np.isinf(spans[:, 1]), -12:] = 1.0
        weights = np.vstack([self.unreported, days / np.diff(edges) * self.expected])
        weights[weights.sum(axis=1) <= 0, MONTHS_BEHIND] = 1.0
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))

    def by_row(self, days: float) -> Floats:
        """Each row's factor over the next so many days."""
        within = np.diff(np.clip(self.edges, 0.0, days)) / np.diff(self.edges)
        return _ratio(self.class_adapted @ within, self.class_expected @ within, 1.0)[self.row_class]


def outlook(
    effects: EffectsFit, record: CellRecord, data: GroupData, state: FleetState, cover: Cover
) -> Outlook:
    """The rows of `state` and `cover` are those of `data.running`."""
    months = Months(data.as_of)
    edges = months.near_edges
    rows = _service_spans(state, cover, edges)
    curves = age_curves(state, rows, data, cover.beyond_cover)
    # Units that have yet to enter service come after those on record.
    unit = np.minimum(integers(data.running, "unit"), len(record.frailty))
    weight = cover.quantity * np.append(record.frailty, 1.0)[unit]
    row_class, cohort = classes_of(months, rows, curves)
    table = by_month(curves, row_class, edges, *curves.whole(record.common_age), weight)
    table, parts = turnover(table, curves, edges, PartPool.of(state, cover))
    used = np.nonzero(table.expected > 0)
    which, month = used
    cells = Cells(
        group=np.full(len(month), record.number),
        cohort=cohort[which],
        month=months.near[month],
        age=table.age[used],
        expected=table.expected[used],
        exposure=table.exposure[used],
        events=np.zeros(len(month)),
    )
    factors, adapted = effects.monthly(cells), np.zeros_like(table.expected)
    adapted[used] = factors.by_cell * cells.expected
    centre = np.exp(parts.on_failures(factors.centre[:, None], factors.season))[:, 0]
    expected, exposure = table.expected.sum(axis=0), table.exposure.sum(axis=0) * np.exp(factors.season)

    events, exposed, then = _last_year(record.cells, months, factors.season)
    coming = slice(MONTHS_BEHIND, MONTHS_BEHIND + 13)
    exposure_per_event = exposure[coming].sum() / max(expected[coming] @ centre[coming], 1e-100)
    rate = (events + _PRIOR_EVENTS) / max(exposed + _PRIOR_EVENTS * exposure_per_event, 1e-100)
    log_age = _ratio(sum_by(month, cells.expected * np.log(cells.age), len(expected)), expected, then)
    missing = np.append(1 - record.reported, np.zeros(len(expected) - len(record.reported)))
    return Outlook(
        edges=edges,
        expected=expected,
        unreported=expected * np.clip(-edges[:-1] / np.diff(edges), 0, 1) * missing,
        centre=centre,
        samples=np.exp(parts.on_failures(factors.samples, factors.season)),
        recent=_ratio(rate * exposure, expected, centre),
        ageing=log_age - then,
        row_class=row_class,
        class_expected=table.expected,
        class_adapted=adapted,
    )


def _ratio(top: Floats, bottom: Floats, otherwise: Floats | float) -> Floats:
    return np.where(bottom > 1e-100, top / np.maximum(bottom, 1e-100), otherwise)


def _service_spans(state: FleetState, cover: Cover, edges: Floats) -> ServiceSpans:
    entered = -cover.service_days
    renewed = np.where(entered > 0, entered, -state.usage_rates.age_days)
    first = np.clip(renewed, edges[0], edges[-1])
    last = np.full(len(first), np.inf) if cover.beyond_cover else cover.days_left
    if cover.days_to_retirement is not None:
        last = np.minimum(last, cover.days_to_retirement)
    return ServiceSpans(
        entered=entered,
        renewed=renewed,
        first=first,
        last=np.clip(last, first, edges[-1]),
        quiet_until=np.zeros(len(first)),
        quantity=cover.quantity,
    )


def _last_year(cells: Cells, months: Months, season: Floats) -> tuple[float, float, float]:
    """The last twelve months' events, their exposure weighted by season, and their mean log age."""
    month, (eve, end) = cells.month - months.near[0], months.near_edges[MONTHS_BEHIND : MONTHS_BEHIND + 2]
    # As much of the month a year ago counts as is left of this one.
    weight = np.where(month == 0, end / (end - eve), month > 0)
    exposure = weight * np.exp(season[month.clip(0)]) @ cells.exposure
    log_age = np.average(np.log(cells.age), weights=(weight + 1e-9) * cells.expected)
    return float(weight @ cells.events), float(exposure), float(log_age)
