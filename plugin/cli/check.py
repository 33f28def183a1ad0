"""The `check` command."""

from pathlib import Path

from prefect_reliability.cli.options import AsOf, ConfigFile, parse_date
from prefect_reliability.cli.terminal import console, plain, print_rows, progress
from prefect_reliability.pipeline.check import CheckResult, FileCheck, ModelCheck, check_inputs
from prefect_reliability.progress import note
from prefect_reliability.schemas.config import Config, load_config

_MOST_LINES = 12
_VERDICTS = (
    "All is ready for `prefect-reliability run`.",
    "Some input would be refused.",
    "The config is wrong.",
)


def check(*, config: ConfigFile = Path("reliability.toml"), as_of: AsOf = None) -> int:
    """Show how each file is understood and what would be quarantined. Writes nothing."""
    settings, day = load_config(config), parse_date(as_of)
    with progress("Reading the sources"):
        findings = check_inputs(settings, day or settings.today(), note)
    for name in settings.sources:
        _print_source(settings, name, findings)
    for model in findings.models:
        _print_model(model)
    console.print()
    for notice in findings.notices:
        _say(notice, "yellow")
    _say(
        f"{_VERDICTS[findings.exit_status]} Nothing was written.", "red" if findings.exit_status else "green"
    )
    return findings.exit_status


def _say(text: str, style: str = "") -> None:
    console.print(plain(text, style))


def _print_source(config: Config, name: str, findings: CheckResult) -> None:
    _say(f"\nSource {name} ({config.sources[name].kind})", "bold")
    files = [file for file in findings.files if file.load.source == name]
    if name in findings.skipped:
        _say("  Not read: its URL is in a Prefect block.")
    elif not files:
        _say("  Nothing has been delivered yet.")
    older = [file for file in files[:-_MOST_LINES] if not file.new and not file.counts["quarantined"]]
    if older:
        _say(f"  {len(older):,} earlier deliveries are loaded, with no row in quarantine.")
    hidden = {file.load.load_id for file in older}
    for file in files:
        if file.load.load_id not in hidden:
            _print_file(file)
    if own := findings.other_columns[name]:
        _say(f"  Other columns: {', '.join(own)}")


def _print_file(file: FileCheck) -> None:
    load = file.load
    if load.status == "refused":
        _say(f"  {load.file}: refused. {load.reason}", "red")
    else:
        counts = ", ".join(f"{count:,} {name}" for name, count in file.counts.items() if count)
        _say(
            f"  {load.file} ({'new' if file.new else 'known'}): {load.read:,} rows{': ' if counts else ''}{counts}"
        )
        if load.reason:
            _say(f"    {load.reason}")
    for text in load.notes:
        _say(f"    {text}", "dim")
    for rows, row, reason in file.causes.head(_MOST_LINES).iter_rows():
        _say(f"    Quarantine, row {row}{f' and {rows - 1:,} more' if rows > 1 else ''}: {reason}", "yellow")


def _print_model(model: ModelCheck) -> None:
    if model.error or not model.groups:
        _say(f"\nModel {model.name}", "bold")
    else:
        rows = [(group or "all", f"{units:,}", f"{failures:,}") for group, units, failures in model.groups]
        print_rows(f"Model {model.name}", ("group", "units", "failures"), rows[: 2 * _MOST_LINES])
        if len(rows) > 2 * _MOST_LINES:
            _say(f"  and {len(rows) - 2 * _MOST_LINES:,} more groups")
    if model.error:
        _say(f"  {model.error}", "red")
    for text in model.notes[:_MOST_LINES]:
        _say(f"  {text}", "yellow")
