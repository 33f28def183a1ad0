"""The `check` command."""

from datetime import date

from prefect_reliability.cli.options import DEFAULT_CONFIG, AsOf, ConfigFile, parse_as_of
from prefect_reliability.cli.terminal import console, plain, print_rows, progress
from prefect_reliability.pipeline.check import CheckResult, FileCheck, ModelCheck, check_inputs
from prefect_reliability.progress import note
from prefect_reliability.schemas.config import Config, load_config
from prefect_reliability.wording import BLANK, counted, figure, percent

_MOST_LINES = 12


def check(*, config: ConfigFile = DEFAULT_CONFIG, as_of: AsOf = None) -> int:
    """Show how each file is understood, what would be quarantined, and what each model would count. Writes nothing."""
    settings, day = load_config(config), parse_as_of(as_of)
    with progress("Reading the sources"):
        findings = check_inputs(settings, day or settings.today(), note)
    for name in settings.sources:
        _print_source(settings, name, findings)
    for model in findings.models:
        _print_model(model)
    console.print()
    for notice in findings.notices:
        _say(notice, "yellow")
    for question in findings.questions:
        _say(f"Open question, {settings.file.name} {question}", "red")
    verdict, style = _verdict(findings)
    _say(f"{verdict} Nothing was written.", style)
    return findings.exit_status


def _verdict(findings: CheckResult) -> tuple[str, str]:
    if findings.questions:
        return f"`run` will stop at {counted(len(findings.questions), 'open question')}.", "red"
    if findings.exit_status:
        return ("Some input would be refused.", "The config is wrong.")[findings.exit_status - 1], "red"
    if findings.warnings:
        return (
            f"`run` can go ahead, but first read the {counted(findings.warnings, 'warning')} above.",
            "yellow",
        )
    if not findings.models:
        return "The sources can be loaded, but there is no model to fit.", "yellow"
    if findings.skipped:
        return "Nothing is wrong in the sources that could be read.", "yellow"
    return "All is ready for `prefect-reliability run`.", "green"


def _days(dates: tuple[date, date] | None) -> str:
    return f"{dates[0]} to {dates[1]}" if dates else BLANK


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
    overview = findings.sources[name]
    if overview.actions:
        _say(f"  Actions: {', '.join(f'{rows:,} {action}' for action, rows in overview.actions.items())}")
    if overview.dates:
        _say(
            f"  {'Entered service' if config.sources[name].kind == 'units' else 'Dates'}: {_days(overview.dates)}"
        )
    if overview.unused:
        _say("  Unused columns:")
        for header, values in overview.unused.items():
            _say(f"    {header}: {values}")
    for text in overview.warnings:
        _say(f"  Warning: {text}", "yellow")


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
        rows = [
            (
                one.group or "all",
                f"{one.units:,}",
                f"{one.failures:,}",
                percent(one.failed_share),
                figure(one.rate),
                _days(one.dates),
            )
            for one in model.groups
        ]
        rate = f"failures per {model.groups[0].rate_unit}"
        header = ("group", "units", "failures", "units that failed", rate, "dates of failure")
        print_rows(f"Model {model.name}", header, rows[: 2 * _MOST_LINES])
        if len(rows) > 2 * _MOST_LINES:
            _say(f"  and {len(rows) - 2 * _MOST_LINES:,} more groups")
    if model.error:
        _say(f"  {model.error}", "red")
    for text in model.warnings[:_MOST_LINES]:
        _say(f"  Warning: {text}", "yellow")
    if len(model.warnings) > _MOST_LINES:
        _say(f"  and {len(model.warnings) - _MOST_LINES:,} more warnings", "yellow")
    for text in model.notes[:_MOST_LINES]:
        _say(f"  {text}", "dim")
