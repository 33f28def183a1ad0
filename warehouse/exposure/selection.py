"""Applies `as_of`, `where` and `group_by` to a model's rows."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from prefect_reliability.schemas.errors import InputError
from prefect_reliability.schemas.rows import fold, fold_text
from prefect_reliability.spill import gathered
from prefect_reliability.warehouse.exposure.conditions import selected
from prefect_reliability.warehouse.exposure.names import Place, nearest, pools_events
from prefect_reliability.warehouse.exposure.rows import ModelRows
from prefect_reliability.warehouse.exposure.sales import with_sale_dates
from prefect_reliability.warehouse.exposure.turnover import coming_units
from prefect_reliability.wording import listed

BLANK = "(blank)"
FAILURE = pl.col("action") == "failure"
_PART = ("component", "position")


@dataclass(frozen=True, kw_only=True)
class Selection:
    """The units that a model covers, and all that was known of them on `as_of`."""

    units: pl.DataFrame
    """Sorted by `group`, a row of `unit_groups`. Has `attr:<column>` for each attribute."""
    events: pl.DataFrame
    """`chosen` marks the failures that pass `where`, and the renewals that it does not rule out."""
    unit_groups: list[dict[str, str | None]]
    """The values of the `group_by` columns that are the units' own."""
    entries: pl.DataFrame
    """The units that enter service after `as_of`, with the `group` that each will join."""
    event_columns: dict[str, str]
    """From each other `group_by` name to its column of `events`."""
    fixed: dict[str, list[str]]
    """The components, or positions, to which `where` confines the model."""
    whole_rows: bool
    """Whether a row stands for a whole unit, so that a unit has no parts to tell apart."""
    last_day: date
    """The last day on which a failure counts."""
    latest_date: date | None
    """The last day of the records, even where that is after `as_of`."""
    last_event_date: date | None
    last_reported_date: date | None
    warnings: tuple[str, ...]
    notes: tuple[str, ...]


def select(rows: ModelRows) -> Selection:
    model, warnings = rows.model, list(rows.warnings)
    notes: list[str] = []
    units, events = _own_units(rows.units, rows.events)
    units = with_sale_dates(rows, units, events, warnings, notes)
    if units.height > rows.units.height and rows.scope.units and not pools_events(model):
        warnings.append(
            "A source has no `unit_id` column, so each of its rows is a further unit, beside those that are listed."
        )
    texts = [name for name, kind in events.schema.items() if kind == pl.Categorical and name != "source"]
    events = events.with_columns(unify(events[name]) for name in texts)
    whole_rows = units.height > rows.units.height or (not rows.scope.units and events.height == units.height)
    if not rows.scope.units or whole_rows:
        units = _count_unlisted(units, events, model.windows() == "lives", whole_rows)

    def locate(name: str, place: Place) -> pl.Series | str:
        """A column of the units as a series, or the name of a column of the events."""
        if place.table == "units":
            column = units[place.column]
            return column if place.column == "unit_id" else unify(column.cast(pl.String))
        if not rows.scope.units and _describes_units(events, place.column, whole_rows):
            return unify(_first_by_unit(events, place.column, units.height))
        if place.column.startswith("attr:") and name in model.group_by:
            notes.append(f"{name} is a column of the events, so every unit counts in each of its groups.")
        return place.column

    kept = pl.repeat(True, units.height, eager=True)
    chosen = FAILURE & pl.col("source").is_in(rows.scope.failures) | (pl.col("action") == "preventive")
    fixed: dict[str, list[str]] = {}
    for name, values in model.where.items():
        if name == "source":
            continue
        options = [locate(name, place) for place in rows.places[name]]
        found, labels = _matching(rows.name, name, values, options, events, warnings)
        if isinstance(found, pl.Series):
            kept &= pl.select(_one_of(pl.lit(found), labels)).to_series()
        else:
            chosen &= passes(events, found, labels)
            fixed[found] = [label for label in labels if label is not None]

    located = {name: locate(name, rows.places[name][0]) for name in model.group_by}
    own = {name: one.cast(pl.String) for name, one in located.items() if isinstance(one, pl.Series)}
    units = units.select(
        pl.exclude("^attr:.*$"),
        *(_attribute(rows.places[name][0], units, events).alias(f"attr:{name}") for name in rows.attributes),
    )
    listed = units
    coming = kept & (units["in_service_date"] > rows.as_of).fill_null(False) & (rows.ages == "service")
    kept &= ~coming

    not_yet_known = ((pl.col("date") > rows.as_of) | (pl.col("reported_date") > rows.as_of)).fill_null(False)
    own_stream = pl.col("source").is_in(rows.scope.failures) & ~not_yet_known
    last_day = model.last_day(rows.as_of)
    undecided = (pl.col("after_date") < last_day) & (pl.col("date") > last_day) & chosen
    triangles = [name for name, source in rows.scope.fleet.sources.items() if source.layout == "triangle"]
    undecided &= pl.col("source").is_in(triangles)
    last_day, latest, last_event, last_reported, hidden = events.select(
        # Failures known only by their month cannot be split at a day within it.
        last_day=pl.col("after_date").filter(undecided).min().fill_null(last_day),
        # A slip of the year must not pass for the end of the records.
        latest=pl.col("date").filter(pl.col("date") <= max(rows.as_of, date.today())).max(),
        event=pl.col("date").filter(own_stream).max(),
        reported=pl.col("reported_date").filter(own_stream).max(),
        hidden=not_yet_known.any(),
    ).row(0)
    if hidden and rows.ages == "meters" and (rows.scope.units or (events["action"] == "end").any()):
        warnings.append(
            "Rows after the as-of date are hidden, but with no in-service dates the units' ends cannot be moved back."
        )
    events = events.with_columns(chosen=chosen.fill_null(False))
    if hidden:
        events = events.filter(~not_yet_known)
    if not rows.scope.units and hidden:
        kept &= pl.Series(np.bincount(events["unit"].to_numpy(), minlength=units.height) > 0)
    units, events, unit_groups = _grouped(units, events, kept, own)
    return Selection(
        units=units,
        events=_name_components(events),
        unit_groups=unit_groups,
        entries=coming_units(listed, coming, own, unit_groups),
        event_columns={name: one for name, one in located.items() if isinstance(one, str)},
        fixed=fixed,
        whole_rows=whole_rows,
        last_day=last_day,
        latest_date=latest,
        last_event_date=last_event,
        last_reported_date=last_reported,
        warnings=tuple(warnings),
        notes=tuple(dict.fromkeys(notes)),
    )


def unify(text: pl.Series) -> pl.Series:
    """Make one value of those that differ only in case or spacing, spelt as most rows spell it."""
    name, text = text.name, text.cast(pl.Categorical).alias("text")
    spellings = (
        text.drop_nulls()
        .value_counts()
        .select("count", code=pl.col("text").to_physical(), text=pl.col("text").cast(pl.String))
        .sort("count", "text", descending=[True, False])
        .with_columns(label=pl.col("text").first().over(fold(pl.col("text"))))
    )
    kind = pl.Enum(spellings["label"].unique().sort())
    if spellings.is_empty():
        return pl.repeat(None, text.len(), dtype=kind, eager=True).alias(name)
    lookup = np.zeros(spellings["code"].to_numpy().max() + 1, dtype=np.uint32)
    lookup[spellings["code"].to_numpy()] = np.arange(spellings.height)
    return spellings["label"].cast(kind).gather(pl.Series(lookup).gather(text.to_physical())).alias(name)


def passes(events: pl.DataFrame, column: str, labels: list[str | None]) -> pl.Expr:
    """Failures with one of `labels` in `column`, and the renewals that this does not rule out.

    A renewal is a fact about the unit, so it is ruled out only where it bears the label of other failures.
    Components and positions are matched part by part, later.
    """
    wanted = _one_of(pl.col(column).cast(pl.String) if column == "cost" else pl.col(column), labels)
    if column in (*_PART, "source", "action", "cost"):
        return wanted | ~FAILURE
    of_failures = events.select(pl.col(column).filter(FAILURE).drop_nulls().unique()).to_series()
    return wanted | (~FAILURE & ~pl.col(column).is_in(of_failures.implode()).fill_null(False))


def _one_of(column: pl.Expr, labels: list[str | None]) -> pl.Expr:
    return column.is_in([label for label in labels if label is not None]).fill_null(None in labels)


def _matching(
    model: str,
    name: str,
    values: list[str],
    options: list[pl.Series | str],
    events: pl.DataFrame,
    warnings: list[str],
) -> tuple[pl.Series | str, list[str | None]]:
    """The first of `options` that holds any of `values`, and how it spells them. An empty value means blank."""
    offered: list[str] = []
    for option in options:
        present = (
            (option if isinstance(option, pl.Series) else events[option]).unique().cast(pl.String).sort()
        )
        found = {value: selected(present, value) for value in values}
        offered += present.drop_nulls().head(2000).to_list()
        if labels := [label for chosen, _ in found.values() for label in chosen]:
            warnings += [
                f"No row has {name} = {value!r}, which `where` asks for. {nearest(value, offered)}"
                for value, (chosen, _) in found.items()
                if chosen.is_empty()
            ]
            if odd := sorted({label for _, unparsed in found.values() for label in unparsed} - set(labels)):
                warnings.append(
                    f"`where` leaves out the rows whose {name} is {listed(odd, 3)}, since a range needs plain "
                    "numbers, or dates like 2024-01-31. `derive` can convert them."
                )
            return option, labels
    raise InputError(
        f"models.{model}.where: no row has {name} = {' or '.join(map(repr, values))}. {nearest(values[0], offered)}"
    )


def _own_units(units: pl.DataFrame, events: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Make a unit of each row that names none, numbered by content so that the order of rows is immaterial."""
    if not events["unit"].has_nulls():
        return units, events
    own = events.filter(pl.col("unit").is_null() & (pl.col("action") != "reading"))
    own = own.sort(pl.exclude("unit", "record"), "record").with_columns(
        unit=units.height + pl.int_range(pl.len(), dtype=pl.Int32)
    )
    number = pl.int_range(1, pl.len() + 1).over("source")
    made = own.select(
        unit_id=pl.coalesce(pl.col("event_id").cast(pl.String), pl.format("{}-{}", "source", number)),
        quantity="quantity",
        listed=False,
    )
    return pl.concat([units, made], how="diagonal"), pl.concat([events.drop_nulls("unit"), own])


def _count_unlisted(units: pl.DataFrame, events: pl.DataFrame, lives: bool, whole_rows: bool) -> pl.DataFrame:
    """With no units source, `quantity` on an `end` row counts identical units: on `lives`, those that survived."""
    quantity = pl.col("quantity")
    ended = quantity.filter(pl.col("action") == "end").max()
    removed = quantity.filter(FAILURE).sum() if lives else 0
    size = pl.when(ended > 1).then(ended + removed)
    if lives and whole_rows:
        size = size.when(pl.len() == 1).then(quantity.first())  # type: ignore[assignment]
    batches = events.filter(pl.col("unit").is_in(events.filter(quantity > 1)["unit"].implode()))
    sizes = batches.group_by("unit").agg(size=size).drop_nulls()
    sizes = sizes.filter(~units["listed"].gather(sizes["unit"]))
    return units.with_columns(units["quantity"].clone().scatter(sizes["unit"], sizes["size"]))


def _describes_units(events: pl.DataFrame, column: str, whole_rows: bool) -> bool:
    """In one-file data, whether a column tells of the unit, such as its batch, rather than of a failure."""
    if column in ("mode", "action", "event_id", "cost") or (column in _PART and not whole_rows):
        return False
    filled = events.select("unit", "action", value=column).drop_nulls("value")
    if filled.select("unit", "value").n_unique() > filled["unit"].n_unique():
        return False
    if not (events["action"] == "end").any():
        return column != "source"
    # Survivors that share no value with any failure, as with "censored" against a cause, belong to every group.
    survivors, failures = (
        set(filled.filter(action=action)["value"].unique()) for action in ("end", "failure")
    )
    return bool(survivors & failures) or len(survivors) > 1


def _first_by_unit(events: pl.DataFrame, column: str, units: int) -> pl.Series:
    first = events.group_by("unit").agg(pl.col(column).cast(pl.String).min())
    every = pl.DataFrame({"unit": pl.int_range(units, dtype=pl.Int32, eager=True)})
    return every.join(first, on="unit", how="left", maintain_order="left")[column]


def _attribute(place: Place, units: pl.DataFrame, events: pl.DataFrame) -> pl.Series:
    if place.table == "units":
        return unify(units[place.column].cast(pl.String)).cast(pl.String)
    return _first_by_unit(events, place.column, units.height)


def _grouped(
    units: pl.DataFrame, events: pl.DataFrame, kept: pl.Series, by: dict[str, pl.Series]
) -> tuple[pl.DataFrame, pl.DataFrame, list[dict[str, str | None]]]:
    """Keep the units in `kept`, each group's together, and renumber the events' units to match."""
    if kept.all() and not by:
        return units.with_columns(group=pl.lit(0, pl.Int32)), events, [{}]
    keys = [str(place) for place in range(len(by))]
    order = pl.DataFrame(
        [pl.int_range(units.height, eager=True).alias("old"), *map(pl.Series.alias, by.values(), keys)]
    )
    # Ranks sort as the text does, and far faster.
    order = order.with_columns(
        pl.col(key).cast(pl.Enum(order[key].drop_nulls().unique().sort())) for key in keys
    )
    order = order.filter(kept).sort(*keys, "old")
    starts = pl.any_horizontal(
        pl.int_range(pl.len()) == 0, *(pl.col(key).ne_missing(pl.col(key).shift()) for key in keys)
    )
    opens = order.select(starts).to_series()
    values, group = order.filter(opens).select(keys).rows() if by else [], opens.cum_sum() - 1
    renumbered = np.full(units.height, -1, dtype=np.int32)
    renumbered[order["old"].to_numpy()] = np.arange(order.height)
    events = events.with_columns(unit=renumbered[events["unit"].to_numpy()])
    return (
        gathered(units, order["old"]).with_columns(group=group.cast(pl.Int32)),
        events if kept.all() else gathered(events, (events["unit"] >= 0).arg_true()),
        [dict(zip(by, row, strict=True)) for row in values] or [{}],
    )


def _name_components(events: pl.DataFrame) -> pl.DataFrame:
    """A failure that names no component, but whose mode is a component that gets renewed, is of that component."""
    renewed = events.select(
        pl.col("component").filter(pl.col("action") == "preventive").drop_nulls().unique()
    )
    by_key = {fold_text(name): name for name in renewed.to_series()}
    modes = events["mode"].drop_nulls().unique().to_list() if by_key else []
    if not (named := {mode: by_key[fold_text(mode)] for mode in modes if fold_text(mode) in by_key}):
        return events
    implied = (
        pl.col("mode").cast(pl.String).replace_strict(named, default=None).cast(events["component"].dtype)
    )
    return events.with_columns(component=pl.coalesce("component", pl.when(FAILURE).then(implied)))
