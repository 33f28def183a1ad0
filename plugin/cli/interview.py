"""The questions of `init`, asked at the terminal."""

import signal
import sys
from collections.abc import Sequence

from prefect_reliability.cli.terminal import console, plain
from prefect_reliability.sources.starter.draft import Answer, Question, by_action

_ACTIONS = {
    "failure": "a failure",
    "preventive": "planned work that renews the unit, or its component",
    "inspection": "other work, which renews nothing",
    "end": "a unit that had not failed (a suspension)",
    "ignore": "a row to leave out",
}


def has_terminal() -> bool:
    return all(stream is not None and stream.isatty() for stream in (sys.stdin, sys.stdout))


def ask_at_terminal(table: str, question: Question) -> Answer | None:
    """No answer is a default: Enter alone leaves the question in the config."""
    if hasattr(signal, "siginterrupt"):
        # polars has the system restart a read that Ctrl-C interrupts, so the prompt would go on waiting.
        signal.siginterrupt(signal.SIGINT, True)
    console.print(plain(f"\n{table}: {question.text}", "bold"))
    cases = list(_ACTIONS.values() if question.words else question.options)
    if question.key is None:
        cases = [f"go on: {case}" for case in cases]
    for number, case in enumerate(cases, 1):
        console.print(plain(f"  {number}. {case}"))
    if not question.words:
        chosen = _choose("Which", cases)
        return None if chosen is None else Answer(list(question.options.values())[chosen])
    words = dict(question.words)
    for word, rows in question.doubted.items():
        if (chosen := _choose(f"{repr(word) if word else 'A blank'}, {rows}", cases)) is None:
            return None
        words[word] = list(_ACTIONS)[chosen]
    return Answer(by_action(words))


def _choose(prompt: str, cases: Sequence[str]) -> int | None:
    numbers = [str(number) for number in range(1, len(cases) + 1)]
    span = "-".join(dict.fromkeys([numbers[0], numbers[-1]]))
    while True:
        try:
            reply = console.input(plain(f"{prompt} [{span}, or Enter to decide later]: ")).strip()
        except EOFError:
            console.print()
            return None
        if not reply or reply in numbers:
            return numbers.index(reply) if reply else None
        console.print(plain(f"Type a number ({span})."))
