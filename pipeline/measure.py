"""The measures stage: what has happened, counted from the record."""

from collections.abc import Collection

import polars as pl

from prefect_reliability.measures.kpis import KPIS
from prefect_reliability.measures.tables import add_measures
from prefect_reliability.models.findings import Findings
from prefect_reliability.models.fitted import FittedGroup
from prefect_reliability.models.fitting import explain
from prefect_reliability.pipeline.results import StageOutput
from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.tables import kpis


def measure(config: Config, fitted: list[FittedGroup], refused: Collection[str] = ()) -> StageOutput:
    """Every `[kpis.*]` table, from the groups whose data could be read, whether or not they have a fit."""
    found = Findings()
    for name, settings in config.kpis.items():
        own, reason = Findings(), "The model's data could not be read: `fits` says why."
        if groups := [group for group in fitted if group.data.name == settings.model]:
            try:
                add_measures(own, name, config, groups, refused)
            except Exception as error:
                own, reason = Findings(), explain(error)
                found.failures.append(f"The measures {name!r} could not be worked out: {reason}")
        if not own.tables:
            own.tables["kpis"].append(pl.DataFrame({"kpis": name, "kpi": KPIS, "reason": reason}))
        for table, pieces in own.tables.items():
            found.tables[table] += pieces
    return StageOutput(
        {name: found.table(name) for name in (*kpis.TABLES, "alerts")}, failures=tuple(found.failures)
    )
