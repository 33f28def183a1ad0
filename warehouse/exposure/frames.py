"""Writes stretches of history out as the frames of `GroupData`, for all groups of units at once."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from prefect_reliability.schemas.config.model import ModelConfig
from prefect_reliability.schemas.rows import OUTAGE
from prefect_reliability.spill import side_by_side
from prefect_reliability.warehouse.exposure.clock import CLOCK, Clock
from prefect_reliability.warehouse.exposure.inspections import last_seen_sound
from prefect_reliability.warehouse.exposure.parts import Parts
from prefect_reliability.warehouse.exposure.paths import Floats, Ints, pairs
from prefect_reliability.warehouse.exposure.selection import FAILURE
from prefect_reliability.warehouse.exposure.spans import numbers
from prefect_reliability.warehouse.exposure.windows import Stretches


@dataclass(frozen=True)
class Writer:
    clock: Clock
    model: ModelConfig
    listed: pl.DataFrame
    """The selected units."""

    def units(self) -> pl.DataFrame:
        return self.listed.select(
            "unit_id",
            "quantity",
            pl.Series("in_service_date", self.clock.origin_day).fill_nan(None).cast(pl.Int32).cast(pl.Date),
            pl.Series("usage_known", self.clock.usage_known),
            *self._per_day(np.arange(self.listed.height)),
            pl.col("^attr:.*$"),
            "listed",
            "record",
        )

    def other_claims(self, events: pl.DataFrame) -> pl.Series:
        """The units whose meters were read only at failures, some of which are not counted here."""
        seen = np.zeros(self.listed.height, dtype=bool)
        if self.clock.paths:
            read = pl.any_horizontal(pl.col(f"meter:{meter}").is_not_null() for meter in self.clock.paths)
            claims = events.filter(FAILURE & read)
            unit, time = claims["unit"].to_numpy(), claims["time"].to_numpy()
            outside = (time < self.clock.start[CLOCK][unit]) | (
                time > self.clock.end[CLOCK][unit] * (1 + 1e-9)
            )
            seen[unit[outside | ~claims["chosen"].to_numpy()]] = True
        return pl.Series("other_claims", seen & ~self.clock.metered)

    def windows(self, parts: Parts, stretches: Stretches) -> pl.DataFrame:
        kept = np.flatnonzero(stretches.window >= 0)
        unit, clock = stretches.unit[kept], self.clock
        origin = {scale: stretches.origin[scale][kept] for scale in clock.scales}
        slack = (
            clock.now[CLOCK][unit] - stretches.high[CLOCK][kept]
            if clock.dated
            else np.full(len(kept), np.nan)
        )
        windows = self._identity(parts, stretches, kept).with_columns(
            *self._scaled("start", unit, {s: stretches.low[s][kept] - origin[s] for s in clock.scales}),
            *self._scaled("end", unit, {s: stretches.high[s][kept] - origin[s] for s in clock.scales}),
            *self._scaled("origin", unit, origin),
            _numbers("slack_days", np.maximum(slack, 0)),
            *self._bounding_records(parts, stretches, kept),
        )
        if self.model.windows() != "lives":
            return windows
        failed = stretches.failed[kept]
        cut = pl.Series(stretches.closer[kept]).set(pl.Series(~failed), None)
        closers = parts.cuts.select(pl.col("after_date", "^after:.*$").gather(cut))
        after = {}
        for scale, reading in last_seen_sound(clock, closers, unit).items():
            reading = np.maximum(reading, stretches.low[scale][kept])
            after[scale] = np.where(reading < stretches.high[scale][kept], reading - origin[scale], np.nan)
        return windows.with_columns(
            pl.Series("failed", failed),
            parts.cuts["mode"].gather(cut).cast(pl.String),
            *self._scaled("after", unit, after),
        )

    def events(self, rows: pl.DataFrame, window: Ints, ages: dict[str, Floats]) -> pl.DataFrame:
        counted = rows.select(FAILURE & pl.col("chosen")).to_series()

        def columns() -> Iterator[pl.Series]:
            yield pl.Series("window", window, dtype=pl.Int64)
            yield rows["unit"].cast(pl.Int64)
            yield self.listed["unit_id"].gather(rows["unit"])
            yield pl.Series("action", ["preventive", "failure"]).gather(counted.cast(pl.UInt32))
            yield from self._scaled("age", rows["unit"].to_numpy(), ages)
            yield from rows.select("date", "reported_date")
            yield from (rows[name].cast(pl.String) for name in ("mode", "component", "position"))
            yield from rows.select("cost", "quantity", "record", OUTAGE)

        return side_by_side(columns())

    def renewals(self, parts: Parts) -> pl.DataFrame:
        rows, clock = parts.renewals, self.clock
        readings = {scale: clock.read(scale, rows, own=False) for scale in clock.scales}
        return rows.select(
            "unit", pl.col("action", "component").cast(pl.String), "cost", "quantity", "record", OUTAGE
        ).with_columns(self._scaled("origin", rows["unit"].to_numpy(), readings))

    def readings(self, stretches: Stretches) -> pl.DataFrame:
        clock, ages = self.clock, self.model.age_scales()
        read = [pl.col(f"meter:{scale}").is_not_null() for scale in ages if scale in clock.paths]
        points = clock.events.filter(*read) if read and len(ages) > 1 else clock.events.clear()
        points = points.filter(pl.struct("unit", "time").is_last_distinct())
        kept = np.flatnonzero(stretches.window >= 0) if points.height else np.zeros(0, dtype=int)
        keys, unit = pairs(points["unit"].to_numpy(), numbers(points, "time")), stretches.unit[kept]
        first = np.searchsorted(keys, pairs(unit, stretches.low[CLOCK][kept]), side="right")
        count = np.searchsorted(keys, pairs(unit, stretches.high[CLOCK][kept])) - first
        stretch = np.repeat(kept, count)
        point = np.repeat(first - (np.cumsum(count) - count), count) + np.arange(len(stretch))
        values = {
            s: clock.read(s, points, own=False)[point] - stretches.origin[s][stretch] for s in clock.scales
        }
        window = pl.Series("window", stretches.window[stretch], dtype=pl.Int64)
        return pl.DataFrame([window, *self._scaled("age", stretches.unit[stretch], values)])

    def running(self, parts: Parts, stretches: Stretches) -> pl.DataFrame:
        clock = self.clock
        alive = (stretches.closer < 0) & (stretches.quantity > 0) & clock.in_service[stretches.unit]
        if not clock.dated and self.model.windows() == "lives":
            # Nothing says that a part seen last at its failure was replaced.
            alive &= (stretches.opener < 0) | (clock.now[CLOCK][stretches.unit] > stretches.origin[CLOCK])
        kept = np.flatnonzero(alive)
        unit = stretches.unit[kept]
        origin = {scale: stretches.origin[scale][kept] for scale in clock.scales}
        renewed = np.floor(clock.origin_day[unit] + stretches.origin[CLOCK][kept])
        return self._identity(parts, stretches, kept).select(
            "unit",
            "unit_id",
            pl.when(pl.col("window") >= 0).then("window"),
            "component",
            "position",
            "quantity",
            "usage_known",
            *self._scaled(
                "age", unit, {s: np.maximum(clock.now[s][unit] - origin[s], 0) for s in clock.scales}
            ),
            *self._scaled("origin", unit, origin),
            *self._per_day(unit),
            _numbers("renewed_date", renewed).cast(pl.Int32).cast(pl.Date),
        )

    def _bounding_records(self, parts: Parts, stretches: Stretches, kept: Ints) -> list[pl.Series]:
        """The rows that give each window its age zero and its end."""
        own, events = self.listed["record"], self.clock.events
        read = pl.any_horizontal(False, pl.col("^meter:.*$").is_not_null())
        ends = np.flatnonzero(events.select(read | (pl.col("action") == "end")).to_series().to_numpy())
        final = np.full(self.listed.height, -1)
        np.maximum.at(final, events["unit"].to_numpy()[ends], ends)
        last = events["record"].gather(pl.Series(final).set(pl.Series(final < 0), None))
        last = self.listed.select(pl.when(read).then(own).otherwise(last)).to_series()
        unit = stretches.unit[kept]
        return [
            pl.concat([of_units, parts.cuts["record"]])
            .gather(np.where(cut < 0, unit, len(own) + cut))
            .alias(name)
            for name, of_units, cut in (
                ("start_record", own, stretches.opener[kept]),
                ("end_record", last, stretches.closer[kept]),
            )
        ]

    def _identity(self, parts: Parts, stretches: Stretches, kept: Ints) -> pl.DataFrame:
        unit = stretches.unit[kept]
        named = pl.DataFrame(
            parts.parts, schema={"component": pl.String, "position": pl.String}, orient="row"
        )
        return pl.DataFrame(
            [
                pl.Series("window", stretches.window[kept], dtype=pl.Int64),
                pl.Series("unit", unit, dtype=pl.Int64),
                self.listed["unit_id"].gather(unit),
                *named[stretches.part[kept]],
                pl.Series("quantity", stretches.quantity[kept]),
                pl.Series("usage_known", self.clock.usage_known[unit]),
            ]
        )

    def _scaled(self, prefix: str, unit: Ints, values: dict[str, Floats]) -> list[pl.Series]:
        """A column for each scale, null on the meters that a unit was never read on."""
        paths = self.clock.paths
        return [
            _numbers(
                f"{prefix}:{scale}",
                np.where(paths[scale].known[unit], value, np.nan) if scale in paths else value,
            )
            for scale, value in values.items()
        ]

    def _per_day(self, unit: Ints) -> list[pl.Series]:
        return [_numbers(f"per_day:{scale}", self.clock.per_day(scale)[unit]) for scale in self.clock.scales]


def _numbers(name: str, values: Floats) -> pl.Series:
    return pl.Series(name, values, dtype=pl.Float64, nan_to_null=True)
