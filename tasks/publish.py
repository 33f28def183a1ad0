"""The task that publishes a run, and tells Prefect of it through assets, artifacts and events."""

from prefect import get_run_logger, task
from prefect.artifacts import create_markdown_artifact, create_table_artifact
from prefect.assets import Asset, AssetProperties, add_asset_metadata, materialize

from prefect_reliability.outputs.summary import summarise
from prefect_reliability.pipeline.publish import RunResult, publish
from prefect_reliability.pipeline.refit import Fits
from prefect_reliability.pipeline.results import StageOutput
from prefect_reliability.pipeline.run import Run
from prefect_reliability.schemas.config.places import is_url
from prefect_reliability.schemas.events import ALERT, PUBLISHED
from prefect_reliability.tasks import events
from prefect_reliability.tasks.artifacts import inert, markdown
from prefect_reliability.tasks.retries import RETRYING, UNCACHED
from prefect_reliability.tasks.secrets import read_secret

_MOST_ALERT_EVENTS = 100


@task(name="publish-results", **RETRYING)
def publish_results(run: Run, fits: Fits, *outputs: StageOutput) -> RunResult:
    """Write the tables, the manifest and the report, and switch `latest` to them.

    Args:
        run: From `open_run`.
        fits: From `refit_models`.
        *outputs: What `plan_maintenance`, `forecast_events` and `measure_kpis` returned. A table that none of them
            fills is empty.

    Returns:
        What was published. Unlike the flows, this task does not raise an error where there are `problems`.

    Example:
        >>> from prefect_reliability import tasks
        >>> with tasks.open_run("steel/reliability.toml") as run:
        ...     loaded = tasks.ingest_sources(run)
        ...     result = tasks.publish_results(run, tasks.refit_models(run))
        >>> result.report.exists()
        True
    """
    result = publish(run, fits, outputs, read_secret)
    _emit_events(run, result)
    try:
        _mark_assets(run, result)
        _create_artifacts(run, result)
    except Exception as error:
        get_run_logger().warning("The run is published, but Prefect could not record its summary: %s", error)
    return result


def _emit_events(run: Run, result: RunResult) -> None:
    about = {"run_id": result.run_id, "as_of": str(result.as_of), "report": result.report_url}
    counts = {"alerts": result.tables["alerts"].height, "new_alerts": result.new_alerts.height}
    status = "incomplete" if result.problems else "complete"
    events.emit(PUBLISHED, run.config, {**about, **counts, "problems": result.problems[:20]}, status=status)
    for alert in result.new_alerts.head(_MOST_ALERT_EVENTS).iter_rows(named=True):
        events.emit(ALERT, run.config, {**about, **alert}, alert=alert["alert"], model=alert["model"] or "")


def _mark_assets(run: Run, result: RunResult) -> None:
    root, config = f"reliability://{run.config.slug}", run.config
    remote = is_url(config.publish)
    latest = result.report_url.rpartition("/")[0] if remote else (config.publish_path / "latest").as_uri()
    files = {"report": "report.html", **{name: f"{name}.parquet" for name in result.tables}}
    assets = [
        Asset(key=f"{root}/{name}", properties=AssetProperties(name=name, url=f"{latest}/{file}"))
        for name, file in files.items()
    ]

    @materialize(*assets, name="mark-assets", asset_deps=[f"{root}/warehouse"], **UNCACHED)
    def mark() -> None:
        for name, frame in result.tables.items():
            add_asset_metadata(f"{root}/{name}", {"run_id": result.run_id, "rows": frame.height})

    mark()


def _create_artifacts(run: Run, result: RunResult) -> None:
    sections, slug = summarise(result.manifest, result.tables), run.config.slug
    create_markdown_artifact(markdown(run.config.name, result, sections), key=f"{slug}-summary")
    for section in sections:
        if section.source == "metrics":
            rows = [dict(zip(section.header, map(inert, row), strict=True)) for row in section.rows]
            create_table_artifact(rows, key=f"{slug}-figures", description=section.title)
