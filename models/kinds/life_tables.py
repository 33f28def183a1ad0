"""What the `life` and `srp` adapters publish in the same way."""

from dataclasses import replace

import polars as pl

from prefect_reliability.estimators.core.chart import Chart
from prefect_reliability.estimators.life.estimate import DistributionFit
from prefect_reliability.estimators.life.form_fit import FormFit


def life_tables(fit: DistributionFit, mode: str | None = None) -> dict[str, pl.DataFrame]:
    tables = {
        "parameters": fit.parameters,
        "metrics": fit.metrics().with_columns(extrapolated=pl.col("metric").is_in(fit.extrapolated)),
        "curves": fit.reliability().with_columns(curve=pl.lit("reliability")),
        "checks": fit.checks(),
    }
    return {name: table.with_columns(mode=pl.lit(mode, pl.String)) for name, table in tables.items()}


def only_distribution(fit: DistributionFit) -> pl.DataFrame:
    """The `distributions` row of a fit that compared nothing."""
    return pl.DataFrame(
        {"distribution": [fit.distribution], "log_likelihood": fit.log_likelihood, "chosen": True}
    )


def key_metrics(fit: DistributionFit, metrics: pl.DataFrame) -> tuple[str, ...]:
    """Those of the form in use that have an estimate."""
    of_form = [
        name
        for name in ("defective_share", "early_share", "threshold")
        if name in fit.parameters["parameter"]
    ]
    if not isinstance(fit, FormFit) or (len(fit.causes) == 1 and fit.population == "single"):
        free = fit.parameters.filter(pl.col("method") != "assumed")["parameter"]
        of_form += [name for name in ("shape", "sigma") if name in free]
    return (*["b10"] * (metrics.filter(metric="b10")["estimate"][0] is not None), *of_form)


def on_scale(charts: dict[str, Chart], scale: str) -> tuple[Chart, ...]:
    return tuple(replace(chart, x_label=f"{chart.x_label} ({scale})") for chart in charts.values())
