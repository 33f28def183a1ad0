"""Lists all that a release promises to keep, one promise a line. Run it to write a new release's list."""

import inspect
import re
from importlib import import_module
from pathlib import Path

from pydantic import BaseModel

from prefect_reliability.cli import _COMMANDS
from prefect_reliability.schemas import events
from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.config.load import MODEL_KINDS
from prefect_reliability.schemas.config.model import CustomModel
from prefect_reliability.schemas.tables import TABLES
from prefect_reliability.schemas.tables.forecasts import BACKTEST_TABLES

MODULES = ("estimators", "report", "flows", "tasks", "blocks", "schemas.config", "schemas.errors", "examples")


def promises(docs):
    """`docs` is the manual's folder: a name or a method is public where the manual shows it."""
    pages = (
        page for page in Path(docs).glob("*.md") if page.name != "architecture.md"
    )  # That is of internals.
    manual = " ".join(page.read_text(encoding="utf-8") for page in pages)
    shown = set(re.findall(r"\w+", " ".join(re.findall(r"`[^`]+`", manual))))
    listed = (Path(docs) / "python.md").read_text(encoding="utf-8")
    for module, names in re.findall(r"^\| `([\w.]+)` \|(.*?)\|", listed, re.MULTILINE):
        for name in re.findall(r"`(\w+)`", names) if module in MODULES else ():
            value = getattr(import_module(f"prefect_reliability.{module}"), name)
            yield from _name(f"{module}.{name}", value, shown)
    for command in _COMMANDS:
        yield from _arguments(
            f"command {command}", getattr(import_module(f"prefect_reliability.cli.{command}"), command)
        )
    for prefix, section in {
        "": Config,
        **{f"{kind}:": one for kind, one in {**MODEL_KINDS, "own": CustomModel}.items()},
    }.items():
        yield from _keys(f"key {prefix}", section)
    for table, columns in {**TABLES, **BACKTEST_TABLES}.items():
        yield from (f"column {table}.{column} {dtype}" for column, dtype in columns.items())
    yield from (f"event {value}" for name, value in vars(events).items() if name.isupper())


def _name(path, value, shown):
    yield f"name {path}"
    if not inspect.isclass(value):
        yield from _arguments(f"argument {path}", getattr(value, "fn", value))
        return
    ours = [base for base in value.__mro__ if base.__module__.startswith("prefect_reliability")]
    for member in {name for base in ours for name in (*vars(base), *vars(base).get("__annotations__", ()))}:
        if member in shown and not member.startswith("_"):
            yield f"name {path}.{member}"
            if inspect.isfunction(method := getattr(value, member, None)):
                yield from _arguments(f"argument {path}.{member}", method)


def _arguments(path, function):
    yield path
    for place, one in enumerate(inspect.signature(function).parameters.values()):
        yield f"{path}({one.name})"
        if one.kind is not one.KEYWORD_ONLY:
            yield f"{path}({one.name}) at {place}"
        if one.default is one.empty and one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD):
            yield f"{path}({one.name}) required"


def _keys(prefix, section):
    for name, field in section.model_fields.items():
        yield f"{prefix}{name}"
        if field.is_required():
            yield f"{prefix}{name} required"
        for inner in _inside(field.annotation):
            if inspect.isclass(inner) and issubclass(inner, BaseModel):
                yield from _keys(f"{prefix}{name}.", inner)


def _inside(annotation):
    yield annotation
    for argument in getattr(annotation, "__args__", ()):
        yield from _inside(argument)


if __name__ == "__main__":
    print(*sorted(set(promises("docs"))), sep="\n")
