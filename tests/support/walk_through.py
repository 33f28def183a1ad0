"""Follows a page of the manual word for word: every command, edit and quoted line is taken from it."""

import glob
import io
import os
import re
import shlex
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path
from types import SimpleNamespace

import polars as pl
import pytest

from prefect_reliability.cli import exit_status

DOCS = Path(__file__).parents[2] / "docs"
CONFIG = Path("reliability.toml")


def steps(page):
    """The page's blocks in order, from where the package is installed."""
    text = (DOCS / page).read_text(encoding="utf-8")
    return re.findall(r"^```(\w+)\n(.*?)^```$", text[text.index("## Gather") :], re.MULTILINE | re.DOTALL)


def type_in(line):
    """Run one line of shell, and return what it printed. Ours run in this process, which has the server."""
    program, *words = shlex.split(line)
    if program == "cd":
        os.chdir(*words)
    elif program != "prefect-reliability":
        return subprocess.check_output(line, shell=True, env=os.environ, text=True)
    elif words != ["serve"]:  # It never returns. test_docs.py parses it, and tests/deployments runs it.
        with redirect_stdout(io.StringIO()) as printed:
            status = exit_status([found for word in words for found in sorted(glob.glob(word)) or [word]])
        assert status == 0, printed.getvalue()
        return printed.getvalue()
    return ""


def edit(diff):
    before, after = (
        "".join(line[1:] for line in diff.splitlines(keepends=True) if line[0] != other) for other in "+-"
    )
    assert CONFIG.read_text().count(before) == 1, before
    CONFIG.write_text(CONFIG.read_text().replace(before, after))


def follow(page, folder):
    """What each `run` of the page published. It needs the `prefect_server` fixture."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setattr(os, "environ", os.environ.copy())
        os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        printed = ""
        for language, block in steps(page):
            if language == "sh":
                printed = "".join(type_in(line) for line in block.splitlines())
            elif language == "diff":
                edit(block)
            elif language == "toml":
                CONFIG.write_text(f"{CONFIG.read_text()}\n{block}")
            else:
                for line in block.splitlines():
                    assert line in " ".join(printed.split()), printed
        return [
            SimpleNamespace(
                folder=run, **{file.stem: pl.read_parquet(file) for file in run.glob("*.parquet")}
            )
            for run in sorted(Path("published/runs").resolve().iterdir())
        ]
