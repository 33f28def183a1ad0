"""One source's table of the config, tried out on its own file."""

import math
import re
from dataclasses import replace

import polars as pl

from prefect_reliability.schemas.config.sources import SourceConfig
from prefect_reliability.schemas.errors import InputError
from prefect_reliability.schemas.rows import FIELDS, header_key
from prefect_reliability.sources.dates import DateOrderError
from prefect_reliability.sources.numbers import DecimalMarkError
from prefect_reliability.sources.read import parse_grid
from prefect_reliability.sources.starter import vocabulary
from prefect_reliability.sources.starter.draft import Asker, Draft, Question, ask_nobody
from prefect_reliability.sources.starter.roles import Roles
from prefect_reliability.wording import brief, counted

_FLAG_VALUES = 3


def draft_source(name: str, roles: Roles, path: str, encoding: str | None, asker: Asker) -> Draft:
    table = roles.table
    draft = Draft("sources", name, f"{counted(table.grid.cells.height, 'row')}. {table.grid.listing()}")
    draft.guess("kind", roles.kind, "units, warranty, maintenance or readings")
    draft.set("path", path)
    for key, value in (("sheet", table.sheet), ("encoding", encoding)):
        if value:
            draft.set(key, value)
    if not table.has_header:
        draft.guess("header_row", 0, "the file has no header, so its columns are numbered")
    if roles.is_triangle:
        draft.guess("layout", "triangle", "shipments down the side, returns along the top")
        return draft
    for field in FIELDS[roles.kind]:
        column, derived = roles.columns.get(field), f"derive.{field}"
        if derived in roles.guesses or any(question.key == derived for question in roles.questions):
            continue
        if column:
            examples = "added up" if field == "cost" and column.parts else f"holds {column.examples()}"
            draft.guess(f"columns.{field}", column.setting, examples)
        elif any(header_key(one.header) == header_key(field) and one.filled for one in table.columns):
            draft.guess(f"columns.{field}", "", "the column of that name does not seem to be this field")
    for meter, column in roles.meters.items():
        when = "at the end of observation" if roles.kind == "units" else "on that row"
        draft.guess(f"meters.{meter}", column.header, f"the reading {when}")
    for key, (value, why) in roles.guesses.items():
        draft.guess(key, value, why)
    for key, (value, why) in roles.offers.items():
        draft.offer(key, value, why)
    for question in roles.questions:
        draft.ask(question, asker)
    return draft


def settings(draft: Draft) -> SourceConfig:
    return SourceConfig.model_validate(draft.table())


def try_reading(draft: Draft, roles: Roles, asker: Asker) -> pl.DataFrame | None:
    """The rows as the draft reads them. Where the file is ambiguous, ask, and go on with one of the readings."""
    while True:
        try:
            delivery = parse_grid(replace(roles.table.grid, notes=[]), settings(draft))
        except InputError as error:
            question = _about_reading(error, roles)
            if question.key in draft.values:
                question = _about_fault(error)
            draft.ask(question, asker)
            if question.key not in ("date_format", "decimal"):
                return None
        else:
            rows = delivery.rows
            if any("`cumulative`" in warning for warning in delivery.warnings):
                _ask_about_totals(draft, rows, asker)
            elif "lines" not in draft.values and any(
                "`lines = true`" in warning for warning in delivery.warnings
            ):
                _ask_about_lines(draft, roles, rows, asker)
                continue
            elif (
                roles.has_events
                and not roles.is_triangle
                and not _ask_about_samples(draft, roles, rows, asker)
                and "date" not in roles.columns
            ):
                _guess_gaps(draft, roles, rows, asker)
                _ask_about_survivors(draft, roles, rows, asker)
            return rows


def _about_reading(error: InputError, roles: Roles) -> Question:
    if isinstance(error, DateOrderError):
        forms = re.findall(r'"(%[^"]+)" \((\w+) first\)', str(error))
        text = str(error).rpartition(" Set `date_format`")[0]
        return Question("date_format", text, {f"the {part} comes first": form for form, part in forms})
    if isinstance(error, DecimalMarkError):
        options = {"the decimal mark is a comma": ",", "it is a point": "."}
        return Question("decimal", str(error), options)
    if roles.has_events and "date" not in roles.columns and not roles.meters and not roles.is_triangle:
        text = (
            f"Nothing in {roles.table.path.name} seems to say when each event happened. {roles.table.grid.listing()} "
            "Set `columns.date`, or an age such as `meters.miles`. If this is not a log of events, remove the source."
        )
        return Question(None, text, {"you have done one of these": None})
    return _about_fault(error)


def _about_fault(error: InputError) -> Question:
    return Question(None, str(error), {"you have corrected that": None})


def _ask_about_totals(draft: Draft, rows: pl.DataFrame, asker: Asker) -> None:
    """Running totals never fall. Nor need the monthly counts of a part that wears out."""
    returns = rows.filter(action="failure").sort("row", "date")
    first = returns.filter(pl.col("row") == pl.col("row").first())["quantity"].head(6)
    text = (
        f"The counts never decrease along a row of the triangle: one row is {', '.join(map(brief, first))}. "
        "Are they cumulative (running totals)?"
    )
    options = {"they are running totals": True, "each is one month's returns": False}
    draft.ask(Question("cumulative", text, options), asker)


def _ask_about_lines(draft: Draft, roles: Roles, rows: pl.DataFrame, asker: Asker) -> None:
    """With no claim or order number, only the unit and the day can tie a repair's lines together."""
    failures = rows.filter(action="failure")
    named = [roles.columns[name] for name in ("unit_id", "date") if name in roles.columns]
    headers = [part.header for column in named for part in column.parts or [column]]
    text = (
        f"The {failures.height:,} failures have only {failures.select('unit_id', 'date').n_unique():,} different "
        f"values of {' and '.join(map(repr, headers))}. Are a unit's rows on one day the lines of one repair?"
    )
    options = {"they are, and their costs add up": headers, "each is a failure of its own": None}
    if draft.ask(Question("columns.event_id", text, options), asker):
        draft.set(
            "lines", "columns.event_id" in draft.values, "whether rows that share an event_id are one event"
        )
    else:
        # Either key without the other would get the file refused, so both stay open.
        same = {"you set `columns.event_id` above": True, "you deleted that line": False}
        draft.ask(Question("lines", "Are rows that share an event_id one event?", same), ask_nobody)


def _ask_about_samples(draft: Draft, roles: Roles, rows: pl.DataFrame, asker: Asker) -> bool:
    """Failures do not come by the clock, as sensor readings and routine services do. Returns whether it asked."""
    clock = "date" if "date" in roles.columns else next((f"meter:{name}" for name in roles.meters), None)
    if clock is None or "quantity" in roles.columns:
        return False
    times = rows.filter(action="failure").select("unit_id", time=pl.col(clock).to_physical()).drop_nulls()
    steps = times.unique().sort("time").select(pl.col("time").diff().over("unit_id")).to_series().drop_nulls()
    usual = steps.to_frame().median().item()
    if len(steps) < 20 or ((steps - usual).abs() <= 0.11 * usual).sum() < 0.95 * len(steps):
        return False
    text = (
        f"Each unit has a row every {brief(usual)} {'day(s)' if clock == 'date' else clock.removeprefix('meter:')}, "
        "as readings or routine services do, yet each would count as a failure. Name the column that marks failures "
        'in `columns.action`, or set `kind = "readings"`.'
    )
    draft.ask(Question(None, text, {"you have done so, or every row is a failure": None}), asker)
    return True


def _guess_gaps(draft: Draft, roles: Roles, rows: pl.DataFrame, asker: Asker) -> None:
    """A unit's ages rise from row to row, or fall if the newest comes first. Its gaps do neither."""
    if not rows["unit_id"].count():
        return
    in_blocks = rows["unit_id"].rle_id().n_unique() == rows["unit_id"].n_unique()
    is_alone = not roles.units and not (rows["action"] == "end").any()
    named, erratic = [], []
    for meter, column in roles.meters.items():
        falls = rows.select((pl.col(f"meter:{meter}").diff().over("unit_id") < 0).mean()).item()
        if falls is not None and column.says(vocabulary.GAPS):
            named.append(meter)
        elif falls is not None and 0.3 < falls < 0.7 and is_alone:
            erratic.append(meter)
    if named or (erratic and in_blocks):
        why = "these look like gaps since the unit's last row; remove this line if they are ages"
        draft.guess("gaps", named + erratic * in_blocks, why)
    elif erratic:
        text = (
            f"{roles.meters[erratic[0]].header!r} goes up and down between a unit's rows. What does it hold?"
        )
        options = {"it is the gap since the unit's last row": erratic, "it is the unit's age": None}
        draft.ask(Question("gaps", text, options), asker)


def _ask_about_survivors(draft: Draft, roles: Roles, rows: pl.DataFrame, asker: Asker) -> None:
    """Where every unit would fail once, an unused column may be what marks the survivors."""
    has_ids = rows["unit_id"].count() > 0
    is_marked = "action" in roles.columns or "derive.action" in roles.guesses
    if roles.units or is_marked or (has_ids and not rows["unit_id"].is_unique().all()):
        return
    unused = [
        column
        for column in roles.free()
        if 1 < len(column.counts) <= _FLAG_VALUES
        or 0.05 < column.filled < 0.95
        or (not has_ids and column.is_number and not column.is_unique)
    ]
    if unused:
        shown = "; ".join(f"{column.header!r} holds {column.tally(3)}" for column in unused[:4])
        text = (
            f"Each of the {rows.height:,} rows would count as one unit that failed, with no survivors (suspensions), "
            f"and other columns are not used: {shown}. If one marks survivors or counts units, set `columns.action` "
            "with `actions`, or `columns.quantity`. A summary table cannot be fitted: give the individual records."
        )
        draft.ask(
            Question(None, text, {"every row is one failed unit, or you have set those keys": None}), asker
        )


def sound_rows(draft: Draft, rows: pl.DataFrame, units: pl.DataFrame | None, asker: Asker) -> pl.DataFrame:
    """The rows that would be loaded, with their units' `in_service_date`. If too few would, ask."""
    heeded = rows.filter(pl.col("action") != "ignore") if "action" in rows.columns else rows
    checks = {"cannot be read": pl.col("problem").is_not_null()}
    if units is not None:
        key = pl.col("unit_id").str.strip_chars_start("0")
        listed = units.group_by(key=key).agg(pl.col("in_service_date").min(), listed=True)
        heeded = heeded.with_columns(key=key).join(listed, on="key", how="left", maintain_order="left")
        checks["name no listed unit"] = pl.col("listed").is_null()
        if units["in_service_date"].count():
            early = (pl.col("date") < pl.col("in_service_date")).fill_null(True)
            checks["are dated before their unit entered service, or name a unit with no in-service date"] = (
                pl.col("date").is_not_null() & early
            )
    counts = []
    total = heeded.height
    for what, wrong in checks.items():
        before, heeded = heeded.height, heeded.filter(~wrong)
        counts += [f"{before - heeded.height:,} {what}"] if heeded.height < before else []
    share = (total - heeded.height) / max(rows.height, 1)
    if share > SourceConfig.model_fields["max_rejected"].default:
        text = f"The file would be refused, because too many of its {rows.height:,} rows are faulty: {'; '.join(counts)}."
        allowed = min(1.0, math.ceil(share * 10 + 0.5) / 10)
        options = {"those rows may be left out": allowed, "you will correct them": None}
        draft.ask(Question("max_rejected", text, options), asker)
    return heeded
