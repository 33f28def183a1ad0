"""Builds the manual with Sphinx, from the Markdown pages as they stand in the repository.

The pages hold no Sphinx markup. The navigation is taken from the README's table of pages, and the reference from
the table of public names in python.md.
"""

import inspect
import re
import shutil
from importlib import import_module
from pathlib import Path
from textwrap import indent
from typing import Any

from sphinx.application import Sphinx

ROOT = Path(__file__).parents[2]

project = html_title = "prefect-reliability"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["*.md", "docs", "docs/*.md", "examples", "examples/printed", "examples/printed/README.md"]
exclude_patterns = [".*", "build", "demo", "site"]
default_role = "literal"
smartquotes = False
myst_heading_anchors = 4
autodoc_typehints = "none"
napoleon_use_ivar = True
html_theme = "furo"
html_show_copyright = html_copy_source = False

_FENCED = re.compile(r"(?P<margin> *)```(?P<language>\w+)\n(?P<code>.*?) *```", re.DOTALL)
SECTIONS = {
    "estimators": "Estimators",
    "report": "Plots",
    "flows": "Flows",
    "tasks": "Tasks",
    "blocks": "Blocks",
    "schemas.config": "Config",
    "schemas.errors": "Errors",
    "examples": "Examples",
}


def navigation(readme: str) -> str:
    """A section of the sidebar for each row of the README's table of pages."""
    rows = re.findall(r"^\| (.+?) \| (\[.+) \|$", readme.partition("\n## Manual\n")[2], re.MULTILINE)
    sections = ""
    for caption, links in rows:
        pages = "\n".join(re.findall(r"\]\(([\w/-]+)\.md\)", links))
        sections += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"
    return sections


def reference() -> str:
    """Each public name, with those of its members that the manual shows, since only they are promised."""
    pages = {page.stem: page.read_text(encoding="utf-8") for page in (ROOT / "docs").glob("*.md")}
    del pages["architecture"]
    shown = set(re.findall(r"\w+", " ".join(re.findall(r"`[^`]+`", " ".join(pages.values())))))
    rows = re.findall(r"^\| `([\w.]+)` \|(.*?)\|", pages["python"], re.MULTILINE)
    text = ""
    for path, title in SECTIONS.items():
        module = import_module(f"prefect_reliability.{path}")
        names = [name for row, cell in rows if row == path for name in re.findall(r"`(\w+)`", cell)]
        entries = "\n".join(_entry(name, getattr(module, name), shown) for name in names)
        text += f"\n## {title}\n\n```{{eval-rst}}\n.. currentmodule:: {module.__name__}\n\n{entries}```\n"
    return text


def _entry(name: str, value: Any, shown: set[str]) -> str:
    if not inspect.isclass(value):
        # A flow or a task wraps its function, and would show the wrapper's signature.
        signature = inspect.signature(getattr(value, "fn", value))
        bare = [one.replace(annotation=one.empty) for one in signature.parameters.values()]
        return f".. autofunction:: {name}{inspect.Signature(bare)}\n"
    ours = [base for base in value.__mro__ if base.__module__.startswith("prefect_reliability")]
    members = {one for base in ours for one in (*vars(base), *inspect.get_annotations(base))} & shown
    listed = ", ".join(sorted(one for one in members if not one.startswith("_")))
    options = f"   :members: {listed}\n" if listed else ""
    return f".. autoclass:: {name}()\n{options}"


def _complete(app: Sphinx, page: str, source: list[str]) -> None:
    if page == root_doc:
        source[0] += navigation(source[0])
    elif page == "docs/reference":
        source[0] += reference()
    elif page == "examples/printed/README":
        source[0] = "---\norphan: true\n---\n" + source[0]


def _as_rst(app: Sphinx, what: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    """Two docstrings are not reStructuredText: a block's is Markdown for Prefect's UI, and one lays out frames."""
    if name.endswith(".GroupData"):
        lines[2:] = [".. code-block:: text", "", *(f"   {line}" for line in lines[2:])]
    lines[:] = _FENCED.sub(_code_block, "\n".join(lines)).split("\n")


def _code_block(fenced: re.Match[str]) -> str:
    return f"{fenced['margin']}.. code-block:: {fenced['language']}\n\n{indent(fenced['code'], '   ')}"


def _add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("source-read", _complete)
    app.connect("autodoc-process-docstring", _as_rst, priority=400)
    app.connect("build-finished", _add_index)
