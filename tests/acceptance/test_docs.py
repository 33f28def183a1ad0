"""Every example in the README and the manual works."""

import ast
import os
import re
import shlex
import sys
import tomllib
from pathlib import Path

import pytest

from prefect_reliability.cli import _app
from prefect_reliability.examples import write_demo
from prefect_reliability.schemas.config import parse_config

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```$", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    )


def each(language):
    return [
        pytest.param(block, id=f"{page.name}-{number}")
        for page in PAGES
        for number, block in enumerate(blocks(page, language))
    ]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_runs(page, tmp_path, monkeypatch, request):
    code = "\n".join(blocks(page, "python"))
    if re.search(r"prefect_reliability\.flows|from prefect import", code):
        request.getfixturevalue("prefect_server")
    write_demo(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(os, "environ", os.environ.copy())
    exec(compile(code, page.name, "exec"), {"__name__": "example"})


@pytest.mark.parametrize("block", each("toml"))
def test_config_is_valid(block, tmp_path):
    """A block shows one feature, so the sources and models that it only names are filled in."""
    shown = tomllib.loads(block)
    sources = {
        "filler",
        *(model.get("where", {}).get("source") for model in shown.get("models", {}).values()),
    }
    models = {
        one["model"]
        for key in ("kpis", "policies", "forecasts", "spares", "warnings")
        for one in shown.get(key, {}).values()
    }
    text = block
    for name in sources - {None, *shown.get("sources", {})}:
        text += (
            f'\n[sources.{name}]\nkind = "warranty"\nmeters = {{ miles = "a", hours = "b", starts = "c" }}'
        )
    for name in models - {*shown.get("models", {})}:
        text += f'\n[models.{name}]\nkind = "competing_risks"'
    assert parse_config(text, tmp_path / "reliability.toml").sources


@pytest.mark.parametrize(
    "command",
    sorted(
        {
            line
            for page in PAGES
            for block in (*blocks(page, "sh"), *blocks(page, "console"))
            for line in re.findall(r"^(?:\$ )?(?:\S*/)?prefect-reliability (.*)$", block, re.MULTILINE)
        }
    ),
)
def test_command_is_understood(command):
    function, *_ = _app().parse_args(shlex.split(command, comments=True), exit_on_error=False)
    assert function.__name__.rstrip("_") == command.split()[0]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)$", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings], file


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_example_escapes_under_another_label(page):
    labels = re.findall(r"^ *```(.*)$", page.read_text(encoding="utf-8"), re.MULTILINE)[::2]
    assert set(labels) <= {"python", "toml", "sh", "console", "text", "diff"}


def test_the_readme_lists_every_page():
    table = (ROOT / "README.md").read_text(encoding="utf-8").partition("\n## Manual\n")[2]
    assert sorted(re.findall(r"\]\(docs/([\w-]+\.md)\)", table)) == [page.name for page in PAGES[1:]]


def texts_in(node):
    """The strings in some source, less its docstrings, with … for each value that is filled in."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(part.value if isinstance(part, ast.Constant) else "…" for part in node.values)
    elif isinstance(node, ast.Constant):
        yield str(node.value)
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        for child in ast.iter_child_nodes(node):
            yield from texts_in(child)


def test_each_message_in_troubleshooting_is_in_the_source():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    folders = project["tool"]["setuptools"]["package-dir"].values()
    files = {file for folder in folders for file in (ROOT / folder).rglob("*.py")}
    source = "\n".join(text for file in files for text in texts_in(ast.parse(file.read_bytes())))
    page = (ROOT / "docs" / "troubleshooting.md").read_text(encoding="utf-8")
    tables = re.findall(r"^\| Message \|.*\n.*\n((?:\|.*\n)+)", page, re.MULTILINE)
    messages = [row.split("|")[1].strip(" …") for table in tables for row in table.splitlines()]
    assert len(messages) > 40
    assert [one for one in messages if not re.search(".*".join(map(re.escape, one.split("…"))), source)] == []
