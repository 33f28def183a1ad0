"""A table of the config under construction, its open questions, and its TOML."""

import json
import re
import textwrap
from collections.abc import Callable, Container
from dataclasses import dataclass, field
from datetime import date
from typing import Any

from prefect_reliability.schemas.config.questions import MARK


@dataclass(frozen=True)
class Question:
    """Something that would change the figures, and that the files cannot settle."""

    key: str | None
    """The setting that answers it. With none, the user either accepts the risk or brings other files."""
    text: str
    options: dict[str, Any] = field(default_factory=dict)
    """From what may be the case to the value for it, likeliest first. A value of None leaves the key unset."""
    words: dict[str, str] = field(default_factory=dict)
    """Instead of options: the proposed action for each of a column's values."""
    doubted: dict[str, str] = field(default_factory=dict)
    """Those of `words` that are not understood, each with a description of its rows."""

    @property
    def is_named_elsewhere(self) -> bool:
        """Whether the config is invalid without the key, as it is without the meter that a model names."""
        return (self.key or "").startswith("meters.")

    @property
    def proposal(self) -> Any:
        if self.words:
            return by_action(self.words)
        return next((value for value in self.options.values() if value is not None), None)

    def advice(self) -> str:
        """How to answer in the config."""
        if self.words:
            return (
                "Put each value under failure, preventive (renews the unit or its component), inspection (any other "
                "work), end (a suspension: it had not failed) or ignore, and remove the first #."
            )
        if self.is_named_elsewhere:
            return f"Set `{self.key}` to one of {', '.join(map(toml, self.options.values()))}, and delete this line."
        ways = []
        for case, value in self.options.items():
            if value is None:
                ways.append(f"Delete this line if {case}.")
            elif value == self.proposal:
                ways.append(f"Remove the first # if {case}.")
            else:
                ways.append(f"Remove the first # and change the value to {toml(value)} if {case}.")
        return " ".join(ways)


@dataclass(frozen=True)
class Answer:
    value: Any


Asker = Callable[[str, Question], Answer | None]
"""Puts a question about the named table of the config to the user, who may leave it for later."""


def ask_nobody(table: str, question: Question) -> None:
    return None


@dataclass
class Draft:
    """One `[section.name]` table. Its keys may be dotted, and each line may carry a comment."""

    section: str
    name: str
    about: str = ""
    is_offer: bool = False
    """Written out as a comment, for the user to complete."""
    values: dict[str, Any] = field(default_factory=dict)
    """The settings, with the proposal for each open question."""
    lines: dict[str, str] = field(default_factory=dict)
    edits: list[str] = field(default_factory=list)

    def set(self, key: str, value: Any, note: str = "") -> None:
        self.values[key] = value
        self.lines[key] = f"{key} = {toml(value)}" + (f"  # {_one_line(note)}" if note else "")

    def guess(self, key: str, value: Any, why: str = "") -> None:
        self.set(key, value, f"GUESS: {why}" if why else "GUESS")

    def offer(self, key: str, value: Any, note: str) -> None:
        self.lines[key] = f"# {key} = {toml(value)}  # {_one_line(note)}"

    def ask(self, question: Question, asker: Asker) -> bool:
        """Write the user's answer, or else a line that stops the run until it is settled. Returns whether answered."""
        table, key = f"{self.section}.{self.name}", question.key
        answer = asker(table, question)
        if answer is None:
            edit = f"{MARK} {question.text} {question.advice()}".strip()
            self.edits.append(f"{table}{f'.{key}' if key else ''}: {question.text}")
            if key and question.is_named_elsewhere:
                self.guess(key, question.proposal)
                self.note(edit)
            elif key:
                self.values[key] = question.proposal
                self.offer(key, question.proposal, edit)
            else:
                self.note(edit)
        elif key and answer.value is not None:
            self.set(key, answer.value, "your answer")
        elif key:
            self.values.pop(key, None)
            self.lines.pop(key, None)
        return answer is not None

    def note(self, sentence: str) -> None:
        self.lines[sentence] = f"# {_one_line(sentence)}"

    def table(self) -> dict[str, Any]:
        """`values`, as TOML would nest them."""
        table: dict[str, Any] = {}
        for key, value in self.values.items():
            outer, _, inner = key.partition(".")
            table[outer] = {**table.get(outer, {}), inner: value} if inner else value
        return table

    def toml(self) -> str:
        lines = [f"[{self.section}.{self.name}]", *self.lines.values()]
        if self.is_offer:
            lines = [f"# {line}" for line in lines]
        return "\n".join([*comment(self.about), *lines])


def by_action(words: dict[str, str]) -> dict[str, list[str]]:
    """The `actions` setting for each word's action."""
    actions: dict[str, list[str]] = {}
    for word, action in sorted(words.items(), key=lambda pair: pair[1] != "failure"):
        actions.setdefault(action, []).append(word)
    return actions


def comment(text: str) -> list[str]:
    return [f"# {line}" for line in textwrap.wrap(_one_line(text), 110)]


def slug(text: str, taken: Container[str] = ()) -> str:
    """A bare TOML key that is not among `taken`."""
    name = base = "_".join(re.findall("[a-z0-9]+", text.lower()))[:40] or "data"
    number = 1
    while name in taken:
        number += 1
        name = f"{base}_{number}"
    return name


def sql_text(value: str) -> str:
    return "'" + value.replace("'", "''") + "'"


def toml(value: Any) -> str:
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {toml(inner)}" for key, inner in value.items()) + " }"
    if isinstance(value, str) and '"' in value and "'''" not in value and value.isprintable():
        return f"'''{value}'''"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _one_line(note: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]", " ", note)
