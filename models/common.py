"""What the adapters, and the decisions after them, read from a group's data in the same way."""

from typing import Any

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.covariates import Encoding, encode
from prefect_reliability.estimators.core.errors import NotIdentifiableError
from prefect_reliability.estimators.core.folding import sum_by
from prefect_reliability.estimators.core.incomplete import UnknownUsage
from prefect_reliability.models.life import Life
from prefect_reliability.models.state import RenewalState, UsageRates
from prefect_reliability.schemas.dates import days_ago
from prefect_reliability.schemas.model_input import GroupData
from prefect_reliability.wording import brief


def floats(frame: pl.DataFrame, column: str) -> Floats:
    """A column as numbers, with NaN for null, and all NaN where the frame lacks it."""
    if column not in frame.columns:
        return np.full(frame.height, np.nan)
    return np.asarray(frame[column].cast(pl.Float64).to_numpy(), dtype=np.float64)


def integers(frame: pl.DataFrame, column: str) -> Ints:
    """A column of row numbers, such as `unit` or `window`, that has no null."""
    return frame[column].cast(pl.Int64).to_numpy()


def stable_order(keys: Ints) -> Ints:
    """The order that sorts `keys`, none of them negative. Sorting them with their rows is quicker than `argsort`."""
    bits = len(keys).bit_length()
    if int(keys.max(initial=0)).bit_length() + bits > 62:
        return np.argsort(keys, kind="stable")
    packed = keys << bits
    packed |= np.arange(len(keys))
    packed.sort()
    packed &= 2**bits - 1
    return packed


def unit_columns(data: GroupData, names: list[str]) -> pl.DataFrame:
    """Each unit's id and the named attributes. One that the data lacks is null."""
    present = data.units.columns
    columns = (
        pl.col(f"attr:{name}") if f"attr:{name}" in present else pl.lit(None, pl.String) for name in names
    )
    return data.units.select(
        "unit_id", *(column.alias(name) for column, name in zip(columns, names, strict=True))
    )


def attribute_numbers(data: GroupData, column: str) -> Floats:
    """Each unit's value of an attribute, with NaN where it is not a number."""
    text = data.units[f"attr:{column}"].cast(pl.String).str.strip_chars()
    return text.cast(pl.Float64, strict=False).to_numpy()


def encode_covariates(
    data: GroupData, unit: Ints, failures: Floats, categorical: list[str]
) -> tuple[Encoding, Floats]:
    """The model's terms, learnt from the units of some lives, and a design row for each of those lives."""
    observed, place = np.unique(unit, return_inverse=True)
    names = data.model.attributes()
    table, quantity = unit_columns(data, names)[observed], floats(data.units, "quantity")[observed]
    encoding = encode(table, quantity, sum_by(place, failures, len(observed)), names, categorical)
    return encoding, encoding.design(table)[place]


def days_on_record(data: GroupData) -> float:
    """From `observed_from` to the as-of date, both included. Infinite where the records have no known start."""
    began = data.model.observed_from
    return np.inf if began is None else max((data.as_of - began).days + 1, 0)


def meters(data: GroupData) -> tuple[str, ...]:
    """The scales that run at each unit's own rate."""
    return tuple(scale for scale in data.scales if scale != "days")


def unknown_meter(data: GroupData) -> str | None:
    """The meter on which some windows were never read, if there is one."""
    unknown_usage = [meter for meter in meters(data) if data.windows[f"end:{meter}"].has_nulls()]
    if len(unknown_usage) > 1:
        raise NotIdentifiableError(
            f"Some units were never read on {' or '.join(unknown_usage)}, and only one meter's usage can be estimated. "
            "Add a readings source."
        )
    return unknown_usage[0] if unknown_usage else None


def units_in(data: GroupData, windows: pl.DataFrame) -> int:
    """How many units those windows belong to."""
    return int(data.units["quantity"].gather(windows["unit"].unique()).sum())


def size_column(data: GroupData) -> str | None:
    """The column from which the model takes each unit's `exposure` or `slots`, if there is one."""
    names = (getattr(data.model, key, None) for key in ("exposure", "slots"))
    return next((name for name in names if f"attr:{name}" in data.units.columns), None)


def unit_sizes(data: GroupData) -> Floats:
    """Each unit's value in `size_column`, or 1. A unit with no number above zero takes the median."""
    if (column := size_column(data)) is None:
        return np.ones(data.units.height)
    sizes = attribute_numbers(data, column)
    known = np.isfinite(sizes) & (sizes > 0)
    return np.where(known, sizes, np.median(sizes[known]) if known.any() else 1.0)


def unknown_usage_units(data: GroupData) -> int:
    """How many of the units observed are of unknown usage."""
    return units_in(data, data.windows.filter(~pl.col("usage_known")))


def usage_model(data: GroupData, windows: pl.DataFrame | None = None) -> UnknownUsage | None:
    """The windows whose `usage_known` is false, or just `windows`, as a term of the likelihood.

    None where every window's usage is known.
    """
    meter = unknown_meter(data)
    if meter is None:
        return None
    unknown_usage = data.windows.filter(~pl.col("usage_known")) if windows is None else windows
    if "days" not in data.scales or unknown_usage["end:days"].has_nulls():
        raise NotIdentifiableError(
            f"Some units have neither a reading of {meter} nor a time in service, so their exposure is unknown."
        )
    rates, count = floats(data.units, f"per_day:{meter}"), floats(data.units, "quantity")
    read = data.units["usage_known"].to_numpy() & (rates > 0)
    apart = read & (floats(data.units, "other_claims") == 1)
    fair, weight = read & ~apart, count * _days_covered(data) ** 2
    if fair.sum() < 30 and count[read].sum() > 0.9 * count.sum():
        # With nearly every unit read, the choice of sample hardly matters, and too small a one would.
        fair, moments = read, (0.0, 0.0, 0.0)
    elif not weight[apart].any():
        moments = (0.0, 0.0, 0.0)
    else:
        mean = np.average(logs := np.log(rates[apart]), weights=weight[apart])
        share = min(weight[apart].sum() / weight.sum(), 0.999)
        moments = (float(share), float(mean), float(np.average((logs - mean) ** 2, weights=weight[apart])))
    alike = [
        name
        for name in ("unit", "start:days", "end:days", "origin:days", "failed")
        if name in unknown_usage.columns
    ]
    given = data.model.usage_rate.get(meter)
    return UnknownUsage(
        start_days=floats(unknown_usage, "start:days"),
        end_days=floats(unknown_usage, "end:days"),
        count=floats(unknown_usage, "quantity"),
        seen_rates=rates[fair],
        seen_count=count[fair],
        meter_limit=data.model.limit.get(meter, np.inf),
        given=(float(np.log(given.median)), given.sigma) if given else None,
        origin_days=np.nan_to_num(floats(unknown_usage, "origin:days")),
        copies=floats(unknown_usage.select(copies=pl.len().over(alike)), "copies"),
        apart=moments,
    )


def _days_covered(data: GroupData) -> Floats:
    """Each unit's days under cover, whatever its usage.

    Older units have had more time to claim, and also have most of the failures, so they count for more.
    """
    days = sum(
        np.nan_to_num(floats(data.windows, name)) for name in ("origin:days", "end:days", "slack_days")
    )
    longest = np.zeros(data.units.height)
    np.maximum.at(longest, data.windows["unit"].to_numpy(), days)
    limit, began = data.model.limit.get("days", np.inf), data.model.observed_from
    if began is not None and data.dated:
        # A unit that ran past a meter's limit before the records began has no window, unlike one never read.
        age = days_ago(data.units["in_service_date"], data.as_of)
        spent = (longest == 0) & (age - (data.as_of - began).days < limit) & np.isfinite(age)
        spent &= np.bincount(data.running["unit"].to_numpy(), minlength=len(age)) > 0
        longest = np.where(spent, age, longest)
    return np.minimum(longest, limit)


def window_per_day(data: GroupData, windows: pl.DataFrame, scale: str) -> Floats:
    """The daily gain on `scale` of each window's unit."""
    if scale == "days":
        return np.ones(windows.height)
    return floats(data.units, f"per_day:{scale}")[windows["unit"].to_numpy()]


def single_parts(data: GroupData, life: Life, age: Floats, usage_rates: UsageRates) -> RenewalState:
    """The fleet state where each row of `data.running` is one part, of a known `age`."""
    stretch = life.stretch(np.arange(len(age)))
    least, most = stretch.min(initial=1.0), stretch.max(initial=1.0)
    own = (
        f"That interval is the reference unit's. With its covariates, a unit's own is {brief(least)} to {brief(most)} "
        "times as long."
    )
    return RenewalState(
        life=life,
        assumptions=(own,) if least < most else (),
        slots=np.ones(len(age), dtype=np.int64),
        age=age,
        part_row=np.arange(len(age)),
        part_age=age,
        part_count=np.ones(len(age)),
        action="replace",
        renews=not data.model.first_failure_only,
        usage_rates=usage_rates,
    )


def daily_use(rows: pl.DataFrame, names: tuple[str, ...]) -> Floats:
    """(rows, meters): each row's daily use of the named meters, with NaN where it is unknown."""
    rates = np.empty((rows.height, len(names)))
    for column, name in enumerate(names):
        rates[:, column] = floats(rows, f"per_day:{name}")
    return rates


def usage_draws(state: dict[str, Any]) -> Floats | None:
    """`UsageRates.usage`, from a fit's stored state."""
    return None if state["usage"] is None else np.array(state["usage"])


def usage_rates(data: GroupData, usage: Floats | None = None) -> UsageRates:
    """How fast each row of `data.running` ages on the model's one scale. `usage` is as in `UsageRates`."""
    names, scale = meters(data), data.model.scale

    def per_day(_draw: int, rates: Floats) -> Floats:
        return np.ones(len(rates)) if scale == "days" else rates[:, names.index(scale)]

    return UsageRates(
        scale=scale,
        age_days=floats(data.running, "age:days"),
        meters=names,
        rates=daily_use(data.running, names),
        per_day=per_day,
        usage=usage,
    )
