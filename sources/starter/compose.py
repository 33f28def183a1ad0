"""From the user's files to the text of a config."""

import glob
import math
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import polars as pl

from prefect_reliability.schemas.config.sources import SourceConfig
from prefect_reliability.schemas.errors import InputError
from prefect_reliability.schemas.rows import FIELDS, header_key
from prefect_reliability.sources.dates import DateOrderError
from prefect_reliability.sources.files import is_data
from prefect_reliability.sources.numbers import DecimalMarkError
from prefect_reliability.sources.read import deliver
from prefect_reliability.sources.starter import vocabulary
from prefect_reliability.sources.starter.draft import Draft, slug
from prefect_reliability.sources.starter.models import suggest_models
from prefect_reliability.sources.starter.profile import TableProfile, read_tables
from prefect_reliability.sources.starter.roles import Roles, guess_roles

UNITS_PREFIX = "units_of_"
PREAMBLE = """\
# Written by `prefect-reliability init`. Paths are relative to this file.
# GUESS marks a guess from your files: check each one. EDIT marks a line that the run needs you to settle.
# `prefect-reliability check` shows how each file is understood."""


@dataclass
class Starter:
    """A config's tables, and the lists of units that must be written beside it."""

    drafts: list[Draft] = field(default_factory=list)
    unit_lists: dict[Path, pl.DataFrame] = field(default_factory=dict)

    def toml(self) -> str:
        return "\n\n".join([PREAMBLE, *(draft.toml() for draft in self.drafts)]) + "\n"


def compose(
    files: Sequence[Path], folder: Path, encoding: str | None = None, inboxes: Sequence[Path] = ()
) -> Starter:
    """Guess a config that is to live in `folder`. Raises `InputError` for a file that cannot be read.

    One of the folders `inboxes` whose files are all alike is read whole, so that later exports are not missed.
    """
    patterns = _patterns([table for path in files for table in read_tables(path, encoding)], folder, inboxes)
    starter, sources, rows = Starter(), dict[Roles, Draft](), dict[Roles, pl.DataFrame]()
    for roles in guess_roles(list(patterns)):
        stem = (
            roles.table.title
            if "*" not in patterns[roles.table]
            else roles.table.sheet or Path(patterns[roles.table].partition("*")[0]).name
        )
        name = slug(stem, [draft.name for draft in sources.values()])
        sources[roles] = _source(name, roles, patterns[roles.table], encoding)
        if (read := _try_reading(sources[roles], roles)) is not None:
            rows[roles] = read
    starter.drafts += sources.values()

    logs = [roles for roles in sources if roles.has_events]
    families = {roles.units or roles for roles in logs}
    models: list[Draft] = []
    for roles, draft in sources.items():
        if len(families) > 1:
            draft.guess(
                "fleet", sources[roles.units or roles].name, "sources of one fleet share their unit ids"
            )
        if roles not in rows or roles.kind == "units":
            continue
        units = rows.get(roles.units) if roles.units else None
        if roles.has_events and roles.units is None and "date" in roles.columns:
            units = _list_units(starter, draft, roles, rows[roles], folder)
        sound = _sound_rows(draft, rows[roles], units)
        if roles.has_events:
            models += suggest_models(draft.name, roles, sound, units, shares_config=len(logs) > 1)
    starter.drafts += models
    return starter


def _patterns(tables: list[TableProfile], folder: Path, inboxes: Sequence[Path]) -> dict[TableProfile, str]:
    """Each source's path. Exports with the same columns become one source, if one pattern finds just them."""
    alike: dict[Any, list[TableProfile]] = {}
    for table in tables:
        alike.setdefault((table.path.parent, table.sheet, *map(header_key, table.grid.header)), []).append(
            table
        )
    patterns = {}
    for group in alike.values():
        parent, names = group[0].path.parent, [table.path.name for table in group]
        prefix = re.sub(r"[\d_\-. ]+$", "", os.path.commonprefix(names))  # noqa: RUF071
        takes_ours = parent.absolute() == folder and UNITS_PREFIX.startswith(prefix)
        is_inbox = (
            parent in inboxes
            and Path(os.path.abspath(parent)) != folder
            and {path.name for path in parent.iterdir() if is_data(path)} == set(names)
        )
        if is_inbox or (
            len(group) > 1
            and not takes_ours
            and {path.name for path in parent.glob(f"{glob.escape(prefix)}*")} == set(names)
        ):
            cells = pl.concat(table.grid.cells for table in group)
            whole = TableProfile(group[0].path, group[0].sheet, replace(group[0].grid, cells=cells))
            patterns[whole] = (
                glob.escape(_relative(parent / f"{'' if is_inbox else prefix}_", folder)[:-1]) + "*"
            )
        else:
            patterns |= {table: _relative(table.path, folder) for table in group}
    return patterns


def _relative(path: Path, folder: Path) -> str:
    path = Path(os.path.abspath(path))
    return Path(os.path.relpath(path, folder) if path.is_relative_to(folder.parent) else path).as_posix()


def _source(name: str, roles: Roles, path: str, encoding: str | None) -> Draft:
    table = roles.table
    draft = Draft("sources", name, f"{table.grid.cells.height:,} rows. {table.grid.listing()}")
    draft.guess("kind", roles.kind, "units, warranty, maintenance or readings")
    draft.set("path", path)
    for key, value in (("sheet", table.sheet), ("encoding", encoding)):
        if value:
            draft.set(key, value)
    if roles.is_triangle:
        draft.guess("layout", "triangle", "shipments down the side, returns along the top")
        return draft
    for field_name in FIELDS[roles.kind]:
        if column := roles.columns.get(field_name):
            examples = ", ".join(column.values.head(50).unique(maintain_order=True).head(3).str.head(24))
            draft.guess(f"columns.{field_name}", column.header, f"holds {examples}")
        elif any(header_key(header) == header_key(field_name) for header in table.grid.header):
            draft.guess(f"columns.{field_name}", "", "the column of that name does not seem to be this field")
    for meter, column in roles.meters.items():
        draft.guess(
            f"meters.{meter}",
            column.header,
            "the reading " + ("at the end of observation" if roles.kind == "units" else "on that row"),
        )
    meanings = {
        "failure": "counted as failures",
        "preventive": "makes the component, or the whole unit, as good as new",
        "inspection": "neither a failure nor a renewal",
        "end": "observation of the unit stops here",
        "ignore": "left out",
    }
    for action, meaning in meanings.items():
        if roles.actions.get(action):
            draft.guess(f"actions.{action}", roles.actions[action], meaning)
    if roles.unknown_words:
        draft.note(f"Quarantined until listed above: {', '.join(map(repr, roles.unknown_words))}")
    return draft


def _settings(draft: Draft, extra: dict[str, Any]) -> SourceConfig:
    table: dict[str, Any] = dict(extra)
    for key, value in draft.values.items():
        outer, _, inner = key.partition(".")
        table[outer] = {**table.get(outer, {}), inner: value} if inner else value
    return SourceConfig.model_validate(table)


def _try_reading(draft: Draft, roles: Roles) -> pl.DataFrame | None:
    """The rows as the draft reads them. Where the file is ambiguous, ask, and go on with one of the readings."""
    assumed: dict[str, Any] = {}
    while True:
        try:
            rows = deliver(roles.table.grid, _settings(draft, assumed)).rows
        except (DateOrderError, DecimalMarkError) as error:
            key, value = (
                ("date_format", "%d/%m/%Y") if isinstance(error, DateOrderError) else ("decimal", ",")
            )
            draft.ask(key, value, str(error))
            assumed[key] = value
        except InputError as error:
            draft.ask("columns.date" if "unit_id" in roles.columns else "columns.unit_id", "", str(error))
            return None
        else:
            _guess_gaps(draft, roles, rows)
            return rows


def _guess_gaps(draft: Draft, roles: Roles, rows: pl.DataFrame) -> None:
    if not roles.has_events or "unit_id" not in roles.columns or "date" in roles.columns:
        return
    gaps = []
    for meter, column in roles.meters.items():
        falls = rows.select((pl.col(f"meter:{meter}").diff().over("unit_id") < 0).mean()).item()
        in_blocks = rows["unit_id"].rle_id().n_unique() == rows["unit_id"].n_unique()
        erratic = (
            falls is not None
            and 0.3 < falls < 0.7
            and in_blocks
            and not roles.units
            and "end" not in roles.actions
        )
        if erratic or (falls is not None and re.search(vocabulary.GAPS, column.words)):
            gaps.append(meter)
    if gaps:
        draft.guess(
            "gaps", gaps, "these look like gaps since the unit's last row; remove this line if they are ages"
        )


def _list_units(starter: Starter, log: Draft, roles: Roles, rows: pl.DataFrame, folder: Path) -> pl.DataFrame:
    """Dated events need each unit's first day. With no list of units, write one for the user to correct."""
    start = pl.col("date").min() - timedelta(days=1)
    origin = "the day before each unit's first record"
    if roles.in_service:
        listing = SourceConfig(
            kind="units",
            columns={
                "unit_id": roles.columns["unit_id"].header,
                "in_service_date": roles.in_service.header,
                "retired_date": "",
                "quantity": "",
            },
        )
        with suppress(InputError):
            rows = rows.with_columns(deliver(roles.table.grid, listing).rows["in_service_date"])
            start, origin = pl.col("in_service_date").min(), repr(roles.in_service.header)
    last = pl.col("last")
    quiet = (last.max() - last).dt.total_days() > pl.max_horizontal(
        365, 10 * (last - pl.col("in_service_date")).dt.total_days() / pl.col("len")
    )
    units = (
        rows.drop_nulls(["unit_id", "date"])
        .group_by("unit_id")
        .agg(pl.len(), in_service_date=start, last=pl.col("date").max())
        .select("unit_id", "in_service_date", retired_date=pl.when(quiet & (pl.col("len") >= 20)).then(last))
        .sort("unit_id")
    )
    name = slug(f"{UNITS_PREFIX}{log.name}", [draft.name for draft in starter.drafts])
    starter.unit_lists[folder / f"{name}.csv"] = units
    draft = Draft("sources", name, f"You gave no list of units, so `init` wrote one from {log.name}.")
    draft.set("kind", "units")
    draft.guess("path", f"{name}.csv", f"in service from {origin}; retired where a busy log falls silent")
    draft.note("Correct its dates, and add the units that never failed.")
    draft.edits.append(
        f"{name}.csv: without the units that never failed and the true dates, failure rates come out too high."
    )
    if "fleet" in log.values:
        draft.set("fleet", log.values["fleet"])
    starter.drafts.append(draft)
    return units


def _sound_rows(draft: Draft, rows: pl.DataFrame, units: pl.DataFrame | None) -> pl.DataFrame:
    """The rows that would be loaded. If too few would, ask about `max_rejected`."""
    heeded = rows.filter(pl.col("action") != "ignore") if "action" in rows.columns else rows
    checks = {"cannot be read": pl.col("problem").is_not_null()}
    if units is not None:
        key = pl.col("unit_id").str.strip_chars_start("0")
        listed = units.select(key.alias("key"), "in_service_date", listed=True).unique("key")
        heeded = heeded.with_columns(key=key).join(listed, on="key", how="left")
        checks["name no listed unit"] = pl.col("listed").is_null()
        early = (pl.col("date") < pl.col("in_service_date")).fill_null(True)
        checks["precede their unit's entry into service, or it has none"] = (
            pl.col("date").is_not_null() & early
        )
    counts = []
    total = heeded.height
    for what, wrong in checks.items():
        before, heeded = heeded.height, heeded.filter(~wrong)
        counts += [f"{before - heeded.height:,} {what}"] if heeded.height < before else []
    share = (total - heeded.height) / rows.height
    if share > SourceConfig.model_fields["max_rejected"].default:
        why = f"the file would be refused, since of {rows.height:,} rows {', '.join(counts)}. Mend them, or allow it"
        draft.ask("max_rejected", min(1.0, math.ceil(share * 10 + 0.5) / 10), why)
    return heeded
