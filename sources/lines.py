"""Several rows for one repair, such as a claim's parts, labour and sundries."""

import polars as pl

from prefect_reliability.schemas.rows import ACTIONS, fold, quoted, repeated
from prefect_reliability.wording import counted

_SAMPLE_ROWS = 50_000
_FEWEST_REPEATS = 5
_LEAST_SHARE = 0.05
_TIMES_CHANCE = 3


def merge_lines(rows: pl.DataFrame, notes: list[str]) -> pl.DataFrame:
    """Make one event of the rows that share an `event_id`.

    Its first line carries it. The others stay, with their text, as ignored rows that have no id. If any line is
    faulty the event's cost is unknown, so all of them go to quarantine.
    """
    rows = rows.with_row_index("index")
    shared = rows.filter(pl.col("event_id").is_not_null(), pl.col("event_id").is_duplicated())
    if shared.is_empty():
        return rows.drop("index")
    counts = pl.col("action") != "ignore"
    # Where every line is cancelled, one of them still cancels the event.
    lines = shared.filter(counts | ~counts.any().over("event_id"))
    rank = pl.col("action").replace_strict(ACTIONS, range(len(ACTIONS)), default=-1)
    merged = {
        name: pl.col(name).drop_nulls().first()
        for name in rows.columns
        if name not in ("event_id", "problem")
    }
    merged |= {
        "action": pl.col("action").get(rank.arg_min()),
        "cost": pl.when(pl.col("cost").count() > 0).then(pl.col("cost").sum().round(9)),
        "reported_date": pl.col("reported_date").min(),
        "quantity": pl.col("quantity").max(),
    }
    if "start_hour" in rows.columns:
        merged |= _one_outage()
    elif "downtime_hours" in rows.columns:
        merged["downtime_hours"] = pl.col("downtime_hours").max()
    events = (
        lines.sort(rank, "date", "index", nulls_last=True)
        .group_by("event_id")
        .agg(
            **merged,
            faulty=pl.col("row").filter(pl.col("problem").is_not_null() & counts).first(),
            units=pl.col("unit_id").drop_nulls().n_unique(),
        )
    )
    reason = (
        pl.when(pl.col("faulty").is_not_null())
        .then(pl.format("Row {} is a line of the same event, and is faulty. Correct that row.", "faulty"))
        .when(pl.col("units") > 1)
        .then(
            pl.format(
                "The lines of {} name different units. Correct them, or add the unit's column to `columns.event_id`.",
                quoted(pl.col("event_id")),
            )
        )
    )
    events = events.with_columns(problem=reason)
    sound = events.filter(pl.col("problem").is_null()).select(rows.columns)
    held = lines.join(events.select("event_id", shared="problem").drop_nulls(), on="event_id")
    held = held.with_columns(problem=pl.coalesce("problem", "shared")).drop("shared")
    spent = shared.join(pl.concat([sound, held]), on="index", how="anti").with_columns(
        event_id=pl.lit(None, pl.String), action=pl.lit("ignore"), problem=pl.lit(None, pl.String)
    )
    notes.append(
        f"{counted(shared.height, 'row')} are lines of {counted(events.height, 'event')}, and their costs are "
        "added. All but one line of each event are counted as ignored."
    )
    alone = rows.join(shared, on="index", how="anti")
    return pl.concat([alone, sound, held, spent]).sort("index").drop("index")


def _one_outage() -> dict[str, pl.Expr]:
    """An event's outage runs from the first start of its lines to their last end. It is open if none has an end."""
    hours, day = pl.col("downtime_hours"), pl.col("date").cast(pl.Int32)
    start = 24 * (day - day.drop_nulls().first()) + pl.col("start_hour").fill_null(0)
    closed = hours.is_finite()
    span = (start + hours).filter(closed).max() - start.filter(closed).min()
    return {
        "start_hour": pl.when(pl.col("start_hour").count() > 0).then(
            pl.coalesce(start.filter(closed).min(), start.min()).clip(0)
        ),
        "downtime_hours": pl.coalesce(span.round(6), hours.max()),
        "restored_date": pl.col("restored_date").max(),
    }


def unmerged_lines(rows: pl.DataFrame, columns: dict[str, str]) -> str | None:
    """A warning, if failures of one unit fall on one day far more often than chance would have it, as lines do."""
    if not {"unit_id", "date"} <= columns.keys():
        return None
    rows = rows.head(_SAMPLE_ROWS).filter(
        pl.col("action") == "failure", pl.col("unit_id").is_not_null(), pl.col("date").is_not_null()
    )
    least = max(_FEWEST_REPEATS, _LEAST_SHARE * rows.height)
    day = pl.col("unit_id").hash() // 2 + pl.col("date").to_physical().cast(pl.Int64).abs().cast(pl.UInt64)
    rows = rows.with_columns(day=day)
    if len(repeated(rows["day"])) < least or rows["event_id"].drop_nulls().is_duplicated().any():
        return None
    number = _repair_number(rows, least)
    if number is not None:
        repeats, remedy = rows[number].count() - rows[number].drop_nulls().n_unique(), f'"{number[5:]}"'
    else:
        # Rows that are equal in everything are taken to be several failures, as of two seats of one valve.
        same = [pl.col("day"), *(fold(pl.col(name)) for name in ("mode", "component", "position"))]
        repeats = rows.select(*same, "cost").n_unique() - rows.select(same).n_unique()
        if "event_id" in columns or repeats < least or _by_chance(rows["day"]):
            return None
        remedy = (
            "["
            + ", ".join(f'"{part}"' for name in ("unit_id", "date") for part in columns[name].split(" + "))
            + "]"
        )
    return (
        f"{repeats:,} of {counted(rows.height, 'failure')} look like extra lines of one repair, on the same unit "
        f"and day, and each counts as a failure. To make them one, set `lines = true` and `columns.event_id = "
        f"{remedy}`. If they are separate failures, set `lines = false`."
    )


def _by_chance(days: pl.Series) -> bool:
    """Whether pairs of failures on one day are about as common as pairs a day or a week apart, as in a busy log."""
    counts = days.value_counts()
    size = pl.col("count").cast(pl.Float64)
    together = counts.select((size * (size - 1)).sum()).item()
    apart = max(
        counts.join(counts.with_columns(pl.col("day") + lag), on="day")
        .select((size * pl.col("count_right")).sum())
        .item()
        for lag in (1, 7)
    )
    return bool(together < _TIMES_CHANCE * apart)


def _repair_number(rows: pl.DataFrame, least: float) -> str | None:
    """An unmapped column whose values repeat only within one unit and day, as a claim's number does."""
    for name in (name for name in rows.columns if name.startswith("attr:")):
        known = rows.select("day", name).drop_nulls()
        numbers = known[name].n_unique()
        if (
            known.height >= 0.9 * rows.height
            and known.height - numbers >= least
            and known.n_unique() <= 1.02 * numbers
            # A meter, an age or a time of day is the same for separate failures that were found together.
            and known[name].str.len_bytes().n_unique() <= 2
            and not known[name].str.contains(r":|^\d+[.,]\d+$|^\d+[-/.]\d+[-/.]\d+$").any()
        ):
            return name
    return None
