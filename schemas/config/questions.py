"""The questions that `init` left in a config, which stop a run until they are settled."""

import re
import tomllib
from dataclasses import dataclass
from typing import Any

MARK = "EDIT: (required)"
"""A comment that says only "EDIT" stops nothing: configs that are in use hold such comments."""

_QUESTION = re.compile(rf"\s*#\s*(?:(?P<key>[\w.]+) = .*\s#\s*)?{re.escape(MARK)}\s*(?P<text>.*)")
_TABLE = re.compile(r"\s*\[(?P<name>[\w.-]+)\]\s*(#.*)?")


@dataclass(frozen=True)
class OpenQuestion:
    line: int
    setting: str
    text: str

    def __str__(self) -> str:
        return f"line {self.line}, {self.setting}: {self.text}"


def open_questions(text: str) -> tuple[OpenQuestion, ...]:
    """The marked lines that are still comments, and whose table does not set their key on another line."""
    settings, table, found = tomllib.loads(text), list[str](), []
    for number, line in enumerate(text.split("\n"), 1):
        if header := _TABLE.fullmatch(line.rstrip()):
            table = header["name"].split(".")
        elif question := _QUESTION.fullmatch(line.rstrip()):
            path = [*table, *(question["key"].split(".") if question["key"] else ())]
            if not (question["key"] and _is_set(settings, path)):
                found.append(OpenQuestion(number, ".".join(path), question["text"]))
    return tuple(found)


def _is_set(settings: Any, path: list[str]) -> bool:
    """A field can be given under either `columns` or `derive`."""
    for at, key in enumerate(path):
        if at == 2 and key in ("columns", "derive"):
            return any(path[-1] in settings.get(way, {}) for way in ("columns", "derive"))
        if not isinstance(settings, dict) or key not in settings:
            return False
        settings = settings[key]
    return True
