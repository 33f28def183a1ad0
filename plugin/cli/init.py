"""`prefect-reliability init`."""

import glob
import os
import shlex
from pathlib import Path

from prefect_reliability.cli.options import DEFAULT_CONFIG
from prefect_reliability.schemas.config.places import raise_if_present
from prefect_reliability.schemas.errors import ConfigError


def init(
    *files: Path,
    config: Path = DEFAULT_CONFIG,
    encoding: str | None = None,
    prefect_yaml: bool = False,
    force: bool = False,
    no_input: bool = False,
) -> int:
    """Write a starter config from your own files, with every guess marked.

    What the files leave open is asked at the terminal, or else written as an EDIT line that stops `run`.

    Parameters
    ----------
    files
        Your lists of units, claims, work orders and meter readings, or folders of them.
    config
        The config file to write.
    encoding
        The code page of any text file that is neither Unicode nor Windows-1252, such as cp1251.
    prefect_yaml
        Also write a prefect.yaml for work pools. With no files, write only that, for the existing config.
    force
        Replace files that exist.
    no_input
        Ask nothing at the terminal: write each question into the config.
    """
    from prefect_reliability.cli.terminal import console, plain
    from prefect_reliability.deployments.work_pool import write_prefect_yaml
    from prefect_reliability.schemas.config import load_config

    if not files and not prefect_yaml:
        raise ConfigError("Name your files, as in `prefect-reliability init units.csv claims.xlsx`.")
    folder = Path(os.path.abspath(config)).parent
    if not force:
        raise_if_present([config] * bool(files) + [folder / "prefect.yaml"] * prefect_yaml)
    lines = _write_config(files, config, folder, encoding, force, no_input) if files else []
    if prefect_yaml:
        lines.insert(0, f"Wrote {write_prefect_yaml(load_config(config), force)}.")
    console.print(plain("\n".join(lines)))
    return 0


def _write_config(
    files: tuple[Path, ...], config: Path, folder: Path, encoding: str | None, force: bool, no_input: bool
) -> list[str]:
    from prefect_reliability.cli.interview import ask_at_terminal, has_terminal
    from prefect_reliability.schemas.config import parse_config
    from prefect_reliability.schemas.config.sources import known_encoding
    from prefect_reliability.sources.files import is_data
    from prefect_reliability.sources.starter.compose import compose
    from prefect_reliability.sources.starter.draft import ask_nobody

    try:
        encoding = encoding and known_encoding(encoding)
    except ValueError as error:
        raise ConfigError(f"--encoding: {error}.") from None
    paths: list[Path] = []
    for given in files:
        # Windows shells pass patterns on unexpanded.
        found = (
            given.iterdir() if given.is_dir() else map(Path, [] if given.exists() else glob.glob(str(given)))
        )
        paths += sorted(
            path
            for path in found
            if is_data(path) and path.suffix not in (".toml", ".yaml", ".md", ".duckdb")
        ) or [given]
    asker = ask_at_terminal if has_terminal() and not no_input else ask_nobody
    inboxes = [given for given in files if given.is_dir()]
    try:
        starter = compose(list(dict.fromkeys(paths)), folder, encoding, inboxes, asker)
    except KeyboardInterrupt:
        raise ConfigError("\nStopped. Nothing was written.") from None
    parse_config(starter.toml(), folder / config.name)
    if not force:
        raise_if_present(list(starter.unit_lists))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, units in starter.unit_lists.items():
            units.write_csv(path)
        config.write_text(starter.toml(), encoding="utf-8")
    except OSError as error:
        raise ConfigError(
            f"Cannot write {config}: {error.strerror or error}. Choose another place with --config."
        ) from error

    lines = [f"Wrote {config}."]
    for draft in starter.drafts:
        if "kind" in draft.values and not draft.is_offer:
            origin = f" from {draft.values['path']}" if "path" in draft.values else ""
            lines.append(f"  {draft.section}.{draft.name}: {draft.values['kind']}{origin}")
    lines += starter.notes
    if not any(draft.section == "models" for draft in starter.drafts):
        lines.append(
            "No failures were found in these files, so there is no model yet. Name a log of failures too."
        )
    if edits := [edit for draft in starter.drafts for edit in draft.edits]:
        lines += [
            "",
            "Open questions, marked EDIT in the config. `run` stops until they are settled:",
            *(f"  {edit}" for edit in edits),
        ]
    flag = "" if config == DEFAULT_CONFIG else f" --config {shlex.quote(str(config))}"
    return [
        *lines,
        "",
        f"Check the lines marked GUESS. Then: prefect-reliability check{flag} && prefect-reliability run{flag}",
    ]
