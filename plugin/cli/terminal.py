"""Printing. Users' text goes out as text: neither rich's markup nor a terminal's control codes take effect."""

import logging
import re
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rich.console import Console
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    import polars as pl

console = Console(markup=False, emoji=False, highlight=False, soft_wrap=True)
errors = Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)

_SECONDS_BETWEEN_LINES = 10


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
    # A log file has no width to fit, and a message that is not wrapped can be searched for.
    (console if console.is_terminal else Console(file=console.file, width=1000)).print(table, soft_wrap=False)


def print_table(title: str, frame: "pl.DataFrame") -> None:
    print_rows(title, frame.columns, frame.iter_rows())


@contextmanager
def progress(first: str = "Starting") -> Iterator[None]:
    """Show the stages' notes beside a spinner. Where there is no terminal, print one every few seconds."""
    with errors.status(plain(first)) as spinner:
        printed = time.monotonic()

        class Show(logging.Handler):
            def emit(self, record: logging.LogRecord) -> None:
                nonlocal printed
                message = record.getMessage()
                spinner.update(plain(message))
                overdue = time.monotonic() - printed > _SECONDS_BETWEEN_LINES or message.startswith("Waiting")
                if overdue and not errors.is_terminal:
                    errors.print(plain(message))
                    printed = time.monotonic()

        logger, handler = logging.getLogger("prefect_reliability.progress"), Show()
        logger.setLevel(logging.INFO)
        logger.addHandler(handler)
        try:
            yield
        finally:
            logger.removeHandler(handler)
