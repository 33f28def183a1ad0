"""What a forecast's failures cost: recorded costs brought to today's prices, and prices in the months ahead."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from prefect_reliability.constants import MONTH_DAYS
from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.price_index import MONTHS, estimate_price_index
from prefect_reliability.forecasting.fleet import TO_COME, UNREPORTED
from prefect_reliability.forecasting.inputs import drift_of
from prefect_reliability.forecasting.overdispersion import drift_variance, factors
from prefect_reliability.forecasting.prediction import Prediction
from prefect_reliability.models.common import floats
from prefect_reliability.models.costs import CostBook, label_codes
from prefect_reliability.models.pricing import Costs, mode_costs
from prefect_reliability.models.state import FleetState
from prefect_reliability.schemas.dates import days_ago
from prefect_reliability.schemas.model_input import GroupData

_COLUMNS = ("action", "mode", "cost", "quantity", "date")
_TAIL_CENTRE = 0.6
"""Failures after the last period centre on this share of the time that they would take at that period's rate."""


@dataclass(frozen=True, eq=False)
class _Market:
    """Recorded costs at today's prices; and log prices by month ahead, expected and then in each sample."""

    book: CostBook
    paths: Floats | None = None


class Prices:
    """One forecast's costs. Its groups share one price index, and so have their dear years together."""

    def __init__(
        self,
        given: float | Mapping[str, float] | None,
        groups: list[GroupData],
        period_ends: Floats,
        normals: Floats,
        rng: np.random.Generator,
    ) -> None:
        """`normals` holds a standard normal for each sample, which a model without `adapt` drifts by."""
        self.given, self.groups, self.days, self.normals, self.rng = given, groups, period_ends, normals, rng
        self.adapt = groups[0].model.adapt
        self._markets: dict[bool, _Market] = {}

    def costs(self, data: GroupData, state: FleetState, modes: tuple[str | None, ...]) -> Costs:
        """The cost of one failure of each mode, today."""
        return mode_costs(self.given, self._market(len(modes) > 1).book, data, state, modes)

    def ahead(
        self, data: GroupData, costs: Costs, cost: Prediction | None
    ) -> tuple[Prediction | None, dict[str, float]]:
        """`cost` at the prices of the time that it falls in, and the columns that describe those prices."""
        columns = {"yearly_cost_trend": 0.0, "yearly_cost_drift": 0.0}
        if cost is None or not costs or not any(one.count for one in costs):
            return cost, columns
        if not self.adapt:
            drift = drift_of(data, len(costs) > 1)
            scaling = factors(drift_variance(drift, self.days), self.normals)
            return Prediction(cost.expected, cost.samples * scaling), columns | {"yearly_cost_drift": drift}
        paths = self._market(len(costs) > 1).paths
        if paths is None:
            return cost, columns
        # A cost that is given is the user's own figure, and stays as it is.
        moving = cost.expected[: len(costs)] * np.array([[one.count > 0] for one in costs])
        if len(costs) > 1:
            moving = np.vstack([moving, moving.sum(axis=0)])
        rise = self._rise(moving, paths)
        share = np.divide(1.0, cost.expected, out=np.zeros_like(cost.expected), where=cost.expected != 0)
        scaling = 1 + rise[..., 1:] * share[..., None]
        return Prediction(cost.expected + rise[..., 0], cost.samples * scaling), {
            "yearly_cost_trend": float(np.expm1(paths[12, 0])),
            "yearly_cost_drift": float(np.std(paths[12, 1:] - paths[0, 1:])),
        }

    def _rise(self, amounts: Floats, paths: Floats) -> Floats:
        """(rows, spans, paths): what each path of prices adds to `amounts`, which are (rows, spans)."""
        periods, days = len(self.days), np.diff(self.days, prepend=0.0)
        each, unreported = amounts[:, :periods], amounts[:, UNREPORTED]
        after = amounts[:, TO_COME] - unreported - each.sum(axis=1)
        last_rate = abs(each[-1, -1]) / days[-1]
        centre = self.days[-1] + _TAIL_CENTRE * abs(after[-1]) / max(last_rate, 1e-9 * abs(after[-1]), 1e-300)
        month = np.append(self.days - days / 2, centre) / MONTH_DAYS + 0.5
        change = np.expm1(paths[np.minimum(np.rint(month), len(paths) - 1).astype(np.int64)])
        monthly, pending = each[..., None] * change[:-1], (unreported[:, None] * np.expm1(paths[0]))[:, None]
        to_date = np.cumsum(monthly, axis=1)
        whole = pending + to_date[:, -1:] + (after[:, None] * change[-1])[:, None]
        return np.concatenate([monthly, to_date, pending, whole], axis=1)

    def _market(self, by_mode: bool) -> _Market:
        """A forecast `by_mode` foresees changes in the mix of modes, so prices are compared within each mode."""
        if by_mode not in self._markets:
            self._markets[by_mode] = self._study(by_mode)
        return self._markets[by_mode]

    def _study(self, by_mode: bool) -> _Market:
        events = {data.group: data.events for data in sorted(self.groups, key=lambda data: data.group or "")}
        if not self.adapt or isinstance(self.given, float | int):
            return _Market(CostBook(events))
        as_of = self.groups[0].as_of
        most = sum(frame.height for frame in events.values())
        kind, month, each, count = (np.empty(most, dtype) for dtype in (np.int32, np.int8, float, float))
        rows = kinds = 0
        for frame in events.values():
            costed = (
                frame.lazy()
                .filter(pl.col("action") == "failure", pl.col("cost").is_finite(), pl.col("quantity") > 0)
                .select(pl.col("mode").cast(pl.String).cast(pl.Categorical), "cost", "quantity", "date")
                .collect()
            )
            own = slice(rows, rows + costed.height)
            names, mode = label_codes(costed["mode"])
            kind[own], month[own], count[own] = (
                kinds + mode * by_mode,
                _months(costed, as_of),
                costed["quantity"],
            )
            each[own] = floats(costed, "cost") / count[own]
            rows, kinds = own.stop, kinds + (len(names) if by_mode else 1)
        reach = MONTHS if self.groups[0].model.limit else max(int(self.days[-1] / MONTH_DAYS) + 1, 12)
        index = estimate_price_index(kind[:rows], month[:rows], each[:rows], count[:rows], reach)
        if index is None:
            return _Market(CostBook(events, heavy_tails=True))
        to_today = np.exp(-index.past)
        at_today = {
            group: frame.select(_COLUMNS).with_columns(
                pl.col("cost") * to_today[np.minimum(_months(frame, as_of), MONTHS - 1)]
            )
            for group, frame in events.items()
        }
        paths = np.column_stack([index.ahead, index.paths(len(self.normals), self.rng)])
        return _Market(CostBook(at_today, heavy_tails=True), paths)


def _months(events: pl.DataFrame, as_of: date) -> Ints:
    """How many whole months ago each happened. One with no date is taken to be old."""
    return np.clip(days_ago(events["date"], as_of) / MONTH_DAYS, 0, MONTHS).astype(np.int64)
