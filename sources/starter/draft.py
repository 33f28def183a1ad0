"""A table of the config under construction, and its TOML."""

import json
import re
import textwrap
from collections.abc import Container
from dataclasses import dataclass, field
from datetime import date
from typing import Any


@dataclass
class Draft:
    """One `[section.name]` table. Its keys may be dotted, and each line may carry a remark."""

    section: str
    name: str
    about: str = ""
    is_offer: bool = False
    """Written out as a comment, for the user to complete."""
    values: dict[str, Any] = field(default_factory=dict)
    lines: dict[str, str] = field(default_factory=dict)
    edits: list[str] = field(default_factory=list)

    def set(self, key: str, value: Any, note: str = "") -> None:
        self.values[key] = value
        self.lines[key] = f"{key} = {_toml(value)}" + (f"  # {_one_line(note)}" if note else "")

    def guess(self, key: str, value: Any, why: str = "") -> None:
        self.set(key, value, f"GUESS: {why}" if why else "GUESS")

    def offer(self, key: str, value: Any, note: str) -> None:
        self.lines[key] = f"# {key} = {_toml(value)}  # {_one_line(note)}"

    def ask(self, key: str, value: Any, why: str) -> None:
        """A setting that the run needs, but that is the user's to decide."""
        self.offer(key, value, f"EDIT: {why}")
        self.edits.append(f"{self.section}.{self.name}.{key}: {why}")

    def note(self, sentence: str) -> None:
        self.lines[sentence] = f"# {_one_line(sentence)}"

    def toml(self) -> str:
        lines = [f"[{self.section}.{self.name}]", *self.lines.values()]
        if self.is_offer:
            lines = [f"# {line}" for line in lines]
        return "\n".join([*(f"# {line}" for line in textwrap.wrap(_one_line(self.about), 110)), *lines])


def slug(text: str, taken: Container[str] = ()) -> str:
    """A bare TOML key that is not among `taken`."""
    name = base = "_".join(re.findall("[a-z0-9]+", text.lower()))[:40] or "data"
    number = 1
    while name in taken:
        number += 1
        name = f"{base}_{number}"
    return name


def _toml(value: Any) -> str:
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(inner)}" for key, inner in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _one_line(note: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]", " ", note)
