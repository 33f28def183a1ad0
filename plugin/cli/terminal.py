"""Printing. Users' text goes out as text: neither rich's markup nor a terminal's control codes take effect."""

import logging
import re
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich.console import Console
from rich.table import Table
from rich.text import Text

from prefect_reliability.progress import LOGGER

console = Console(markup=False, emoji=False, highlight=False, soft_wrap=True)
errors = Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)

_SECONDS_BETWEEN_LINES = 15
_WIDTH_OF_A_LOG = 110


def plain(text: object, style: str = "") -> Text:
    return Text(re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "\ufffd", str(text)), style)


def complain(message: str) -> None:
    errors.print(plain(message, "red"))


def print_rows(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    table = Table(box=None, header_style="dim", padding=(0, 0, 0, 2))
    for name in header:
        table.add_column(plain(name), overflow="fold")
    for row in rows:
        table.add_row(*(plain("" if cell is None else cell) for cell in row))
    console.print()
    console.print(plain(title, "bold"))
    wide = console if console.is_terminal else Console(file=console.file, width=_WIDTH_OF_A_LOG)
    wide.print(table, soft_wrap=False)


@contextmanager
def progress(first: str = "Starting") -> Iterator[None]:
    """Show the stages' notes beside a spinner. Where there is no terminal, print only those of long work."""
    done, doing = threading.Event(), first

    class Show(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            nonlocal doing
            doing = record.getMessage()
            spinner.update(plain(doing))

    def print_now_and_then() -> None:
        printed = None
        while not errors.is_terminal and not done.wait(_SECONDS_BETWEEN_LINES):
            if doing != printed:
                errors.print(plain(printed := doing))

    handler = Show()
    LOGGER.setLevel(logging.INFO)
    with errors.status(plain(first)) as spinner:
        LOGGER.addHandler(handler)
        threading.Thread(target=print_now_and_then, daemon=True).start()
        try:
            yield
        finally:
            done.set()
            LOGGER.removeHandler(handler)
