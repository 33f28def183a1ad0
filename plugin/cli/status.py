"""`prefect-reliability status`."""

from datetime import UTC, datetime
from typing import Any

from prefect_reliability.cli.options import DEFAULT_CONFIG, ConfigFile
from prefect_reliability.cli.terminal import console, plain, print_rows
from prefect_reliability.schemas.config import Config, load_config
from prefect_reliability.schemas.config.places import is_url
from prefect_reliability.schemas.errors import WarehouseError

_RECENT_RUNS = 5
_MOST_FILES = 10


def status(*, config: ConfigFile = DEFAULT_CONFIG) -> int:
    """Show the last run, whatever is held or refused, and the files that no run has seen yet."""
    project = load_config(config)

    from prefect_reliability.cli.summary import print_report_path, print_summary
    from prefect_reliability.outputs.bucket import run_folders
    from prefect_reliability.outputs.summary import SUMMARISED
    from prefect_reliability.schemas.tables import stack

    folders = run_folders(project)
    published = folders.published(_RECENT_RUNS)
    if not published:
        console.print("Nothing has been published yet. Start with `prefect-reliability run`.")
        _print_waiting(project, [])
        return 0
    run_id, manifest = published[-1]
    tables = {name: stack(name, []) for name in SUMMARISED} | folders.tables(run_id, SUMMARISED)
    print_summary(project.name, manifest, tables)
    runs = [
        (run["run_id"], run["as_of"], _ago(run), len(run["problems"]), run["tables"]["alerts"])
        for _, run in published[::-1]
    ]
    print_rows("Recent runs", ["run", "as of", "started", "problems", "alerts"], runs)
    versions = ", ".join(f"{name} {version}" for name, version in manifest["versions"].items())
    console.print(
        plain(f"  Seed {manifest['seed']}; {versions}. The inputs and config are in manifest.json.", "dim")
    )
    _print_waiting(project, manifest["problems"])
    print_report_path(project)
    return 0


def _ago(manifest: dict[str, Any]) -> str:
    minutes = (datetime.now(UTC) - datetime.fromisoformat(manifest["started"])).total_seconds() / 60
    if minutes < 120:
        return f"{minutes:.0f} min ago"
    return f"{minutes / 60:.0f} hours ago" if minutes < 2880 else f"{minutes / 1440:.0f} days ago"


def _print_waiting(config: Config, problems: list[str]) -> None:
    """The last run's problems, and what has happened since."""
    from prefect_reliability.pipeline.inbox import look, seen_by_last_run
    from prefect_reliability.pipeline.ingest import standing_refusals
    from prefect_reliability.pipeline.results import refusal_lines

    try:
        now = (
            refusal_lines(standing_refusals(config))
            if config.warehouse_path.exists() and not is_url(config.warehouse)
            else []
        )
    except WarehouseError as error:
        now = [str(error)]
    for problem in dict.fromkeys([*problems, *now]):
        console.print()
        console.print(plain(problem, "red"))
    stamps = look(config)
    if waiting := sorted(stamps.keys() - seen_by_last_run(config, stamps).keys()):
        rows = [(source, path.name) for source, path in waiting[:_MOST_FILES]]
        print_rows(f"New or changed since the last run: {len(waiting):,}", ["source", "file"], rows)
