"""What the warehouse hands to a model: one group's observation windows and events."""

import hashlib
from dataclasses import dataclass, field
from datetime import date

import polars as pl

from prefect_reliability.schemas.config.model import ModelConfig
from prefect_reliability.schemas.doubts import DOUBTS, Files


@dataclass(frozen=True)
class GroupData:
    """One model's view of one group, as known on `as_of`. Picklable, and in a fixed row order.

    `<s>` stands for each name in `scales`. Ages count from the window's last renewal, and are Float64.
    A unit never read on a meter has null on that meter, `usage_known` false, and an `end:days` that
    takes no account of that meter's limit. Any other unit is carried forward on its own usage.

    `units`, one row a unit:
        unit_id, quantity, in_service_date, usage_known, `per_day:<s>` (null where unknown, or where no
        scale is `days`), `attr:<column>` (String) for each of `Config.attributes(model)`, listed (in a units
        source), other_claims (its meters were read only at failures, some of which this group does not count),
        record (its row in the units source; see `files`).

    `windows`, one row for each stretch of observation, never an empty one:
        window (its own row number), unit (row number in `units`), unit_id, component, position, quantity,
        usage_known, `start:<s>` (above 0 for late entry), `end:<s>`, `origin:<s>` (the unit's own reading
        at the renewal), slack_days (from the window's end to `as_of`; null where undated), and where
        dated start_date and end_date: the window holds the days after the first, up to and including the second.
        start_record and end_record are the rows that give its age zero and its end, if any do.
        On the `lives` timeline also failed, mode, and `after:<s>`: null where a failure's age is exact, and
        otherwise the failure lies in (after, end]. A window stands for `quantity` identical units or parts.

    `events`, sorted by window and age, each with start < age <= end:
        window, unit, unit_id, action (`failure`; on the `slots` timeline also `preventive`), `age:<s>`,
        date, reported_date, mode (null where masked, or where no row has one), component, position, cost
        (for the whole row), quantity (over all the window's units), record. Where downtime is recorded, also
        start_hour (null where the date has no time of day) and downtime_hours (infinite while the outage is open).

    `readings`, the known points inside windows, filled only for a model with several scales:
        window, `age:<s>`.

    `running`, one row for each unit (on the `lives` timeline, each part) in service on `as_of`, whether or
    not it is still observed:
        unit, unit_id, window (null where it has none), component, position, quantity, usage_known,
        `age:<s>` on `as_of`, `origin:<s>`, `per_day:<s>`, renewed_date (the last renewal, or entry into
        service). `origin + age` is what `limit` is measured against.
    """

    name: str
    model: ModelConfig
    group: str | None
    as_of: date
    dated: bool
    scales: tuple[str, ...]
    """The model's age scales, then those of its `limit`, then `days` where the data is dated."""
    units: pl.DataFrame
    windows: pl.DataFrame
    events: pl.DataFrame
    readings: pl.DataFrame
    running: pl.DataFrame
    sources: frozenset[str] = frozenset()
    """The sources that this model draws on."""
    warnings: tuple[str, ...] = ()
    """Whatever makes a fit less trustworthy, such as unknown survivors. Each sets the fit's status."""
    notes: tuple[str, ...] = ()
    """What was left out and why, such as failures dead on arrival. Published without changing the status."""
    counts: dict[str, int] = field(default_factory=dict)
    renewals: pl.DataFrame = field(default_factory=pl.DataFrame)
    """The preventive work that renewed something in this group, whether or not it was then observed: unit,
    action, component, cost, quantity, record, `origin:<s>` (the unit's own reading)."""
    observed_to: date | None = None
    """The day on which dated observation ends: `as_of`, or the earlier end of the records."""
    last_event_date: date | None = None
    """The latest event in the sources of the model's failures, whatever its group, as known on `as_of`."""
    last_reported_date: date | None = None
    """Likewise the latest `reported_date`. Null where no row has one."""
    arrivals: dict[str, pl.DataFrame] = field(default_factory=dict)
    """For each of those sources, its `rows` by the `date` on which they were reported, or else happened."""
    retirements: pl.DataFrame = field(default_factory=pl.DataFrame)
    """unit and retired_date, for each unit that lists one. A date after `as_of` is a plan, and no fit reads it."""
    entries: pl.DataFrame = field(default_factory=pl.DataFrame)
    """The units that enter service after `as_of`: unit_id, quantity, in_service_date, retired_date,
    `attr:<column>`, and shipped (it has left the factory, and its date of sale is estimated)."""
    entries_without_group: float = 0.0
    """How many more, over the whole model, will join a group that has no unit yet."""
    doubts: pl.DataFrame = field(default_factory=DOUBTS.to_frame)
    """The records that the warnings and notes name."""
    files: Files = field(default_factory=dict)
    """With `schemas.doubts.file_and_row`, this turns a record into its file and row."""
    work: pl.DataFrame = field(default_factory=pl.DataFrame)
    """Preventive work and inspections, whether or not they renewed anything: unit, action, date, cost, quantity,
    record, own_source (it is in a source of the model's failures), and the downtime columns of `events`."""
    spells: pl.DataFrame = field(default_factory=pl.DataFrame)
    """For units with breaks in service: unit, start, end, and the days of the breaks `later` than that spell, by
    which the unit's `in_service_date` and its windows' dates are moved on."""

    def __post_init__(self) -> None:
        if self.dated and {"slack_days", "start:days", "end:days"} <= set(self.windows.columns):
            closed, today = pl.col("slack_days"), (self.as_of - date(1970, 1, 1)).days
            ago = {"start_date": closed + pl.col("end:days") - pl.col("start:days"), "end_date": closed}
            dates = {
                name: (today - days.round()).cast(pl.Int32, strict=False).cast(pl.Date)
                for name, days in ago.items()
            }
            object.__setattr__(self, "windows", self.windows.with_columns(**dates))

    def fingerprint(self) -> str:
        """A digest of all that a fit reads. It leaves out `as_of`, `running` and the model's settings."""
        # Only a reporting delay makes the days since a window closed matter.
        windows = self.windows if self.last_reported_date else self.windows.drop("slack_days", strict=False)
        words = (
            pl.__version__,
            self.dated,
            self.scales,
            self.warnings,
            self.notes,
            sorted(self.counts.items()),
        )
        digest = hashlib.sha256(repr(words).encode())
        for whole in (self.units, windows, self.events, self.readings):
            frame = whole.drop("record", "start_record", "end_record", strict=False)
            digest.update(repr((frame.columns, frame.height)).encode())
            if frame.width:
                digest.update(frame.hash_rows().to_numpy().tobytes())
        return digest.hexdigest()[:32]
