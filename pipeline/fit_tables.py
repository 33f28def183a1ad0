"""The published rows that come from the fits themselves, and the alerts on how they have moved."""

from collections import defaultdict
from typing import Any

import polars as pl

from prefect_reliability.models.fitted import FittedGroup
from prefect_reliability.schemas.doubts import doubtful_records
from prefect_reliability.schemas.tables import TABLES, stack
from prefect_reliability.warehouse.history import METRIC_HISTORY

_FIT = ["model", "group"]


def fit_tables(groups: list[FittedGroup]) -> dict[str, pl.DataFrame]:
    """`fits`, and every table to which a fit adds rows."""
    pieces: dict[str, list[tuple[FittedGroup, pl.DataFrame]]] = defaultdict(list)
    for one in groups:
        for name, frame in (one.fit.tables if one.fit else {}).items():
            if frame.height:
                pieces[name].append((one, frame))
    tables = {name: stack(name, []) for name in ("parameters", "metrics")}
    for name, parts in pieces.items():
        owners = pl.DataFrame(
            [(one.data.name, one.data.group) for one, _ in parts],
            schema=dict.fromkeys(_FIT, pl.String),
            orient="row",
        )
        owner_of_row = [index for index, (_, frame) in enumerate(parts) for _ in range(frame.height)]
        rows = pl.concat([frame for _, frame in parts], how="diagonal_relaxed")
        # A held fit may come from a release that published other columns.
        known = rows.select(column for column in rows.columns if column in TABLES.get(name, ()))
        if name in TABLES:
            tables[name] = stack(name, [known.with_columns(owners[owner_of_row])])
    doubted = [one.data for one in groups if one.data.doubts.height]
    tables["doubtful_records"] = stack(
        "doubtful_records",
        [doubtful_records(data.doubts, data.files, data.name, data.group) for data in doubted],
    )
    return {**tables, "fits": pl.DataFrame([_fits_row(one) for one in groups], schema=TABLES["fits"])}


def _fits_row(one: FittedGroup) -> dict[str, Any]:
    data, fit = one.data, one.fit
    row: dict[str, Any] = {
        "model": data.name,
        "group": data.group,
        "kind": data.model.kind,
        "scale": ", ".join(data.model.age_scales()),
        "status": one.status,
        "reason": one.reason,
        "reused": one.reused,
        "fitted_as_of": one.fitted_as_of,
        "age_days": one.fitted_as_of and (data.as_of - one.fitted_as_of).days,
        "notes": " ".join(dict.fromkeys((*data.notes, *(fit.notes if fit else ())))) or None,
    }
    if fit:
        row.update(units=round(fit.units), events=round(fit.events), log_likelihood=fit.log_likelihood)
        row.update(unknown_usage_units=round(fit.unknown_usage_units), form=fit.form)
    elif data.units.width:
        failures = data.events["quantity"].filter(data.events["action"] == "failure")
        observed = data.units["quantity"].gather(data.windows["unit"].unique())
        row.update(units=round(observed.sum()), events=round(failures.sum()))
    return row


def figures(groups: list[FittedGroup], tables: dict[str, pl.DataFrame], record: pl.DataFrame) -> pl.DataFrame:
    """This run's `METRIC_HISTORY` rows: the parameters and key metrics of each current fit."""
    tracked = pl.DataFrame(
        [
            (one.data.name, one.data.group, name, True)
            for one in groups
            if one.fit
            for name in one.fit.key_metrics
        ],
        schema={**dict.fromkeys([*_FIT, "metric"], pl.String), "tracked": pl.Boolean},
        orient="row",
    ).unique()
    parameters = tables["parameters"].rename({"parameter": "metric"}).with_columns(kept=True)
    return (
        pl.concat([parameters, tables["metrics"]], how="diagonal")
        .join(tracked, on=[*_FIT, "metric"], how="left", nulls_equal=True, maintain_order="left")
        .with_columns(pl.col("tracked").fill_null(False))
        .filter(pl.col("tracked") | pl.col("kept"))
        .join(record.filter(pl.col("status") != "held"), on=_FIT, nulls_equal=True, maintain_order="left")
        .select(METRIC_HISTORY.names())
    )
