"""Chooses among the sheets of a workbook or the files of a zip, and stacks those that hold one table."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

import polars as pl

from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.errors import InputError
from prefect_reliability.schemas.rows import RAW_SEPARATOR, WARNING, Delivery, header_key
from prefect_reliability.sources import limits
from prefect_reliability.sources.grid import ORIGIN, Grid, Hints, positions
from prefect_reliability.wording import listed


class SheetChoiceError(InputError):
    """Several sheets could be the one meant."""

    def __init__(self, name: str, sheets: list[str], noun: str = "sheet") -> None:
        super().__init__(name, sheets, noun)
        self.name, self.sheets, self.noun = name, sheets, noun

    def __str__(self) -> str:
        listing = ", ".join(map(repr, self.sheets))
        return (
            f"{self.name} has several {self.noun}s that could hold the rows. Set `sheet` to one of {listing}, "
            'to a list of them, or to "*" for all.'
        )


@dataclass(frozen=True)
class Book:
    """Tables under titles."""

    name: str
    noun: str
    titles: Sequence[str]
    header: Callable[[str], Sequence[str | None] | None]
    """A table's header: empty where it holds nothing, and None where only reading it would tell."""
    read: Callable[[str], Grid]
    hidden: Collection[str] = ()


def read_book(book: Book, hints: Hints) -> Grid:
    """The tables that `sheet` asks for, or the only one with the columns sought. Every other is named in a note."""
    if len(book.titles) == 1 and hints.sheet is None:
        return book.read(book.titles[0])
    wanted = _words(hints.sheet)
    named = [title for word in wanted if (title := _called(book, word)) is not None]
    matched = [title for word in wanted if _called(book, word) is None for title in _matching(book, word)]
    heads = _Heads(book, full={*named, *matched} if wanted else set(book.titles) - set(book.hidden))
    offered = named or [
        title for title in matched or book.titles if title not in book.hidden and heads[title]
    ]
    if not offered:
        raise InputError(f"{book.name} is empty. Export it again, or take it out of the source's path.")
    best = max(offered, key=lambda title: len(heads[title] & hints.names))
    needed = hints.needed & heads[best]
    if wanted:
        fitting = {title for title in matched if _same_table(heads[title], heads[best], needed)}
        chosen = [title for title in book.titles if title in {best, *named, *fitting}]
    else:
        chosen, score = [best], len(heads[best] & hints.names)
        rivals = [
            title
            for title in offered
            if len(heads[title] & hints.names) == score
            or (needed <= heads[title] and _alike(heads[title], heads[best]))
        ]
        if len(rivals) > 1:
            raise SheetChoiceError(book.name, rivals, book.noun)
    if matched or not isinstance(hints.sheet, str | None):
        grid = _stacked(book, {title: book.read(title) for title in chosen}, hints)
    else:
        grid = book.read(best)
    _note_skipped(grid, book, [title for title in book.titles if title not in chosen], heads, best, hints)
    return grid


def skipped_sheets(config: Config, source_name: str, delivery: Delivery) -> list[str]:
    """The delivery's `skipped_sheets` that no other source of the same path asks for."""
    path = config.sources[source_name].path
    asked = [
        word
        for name, source in config.sources.items()
        if name != source_name and source.path == path
        for word in _words(source.sheet)
    ]
    return [
        title
        for title in delivery.skipped_sheets
        if not any(header_key(word) == header_key(title) or _fits(title, word) for word in asked)
    ]


def _words(sheet: str | Sequence[str] | None) -> list[str]:
    return [sheet] if isinstance(sheet, str) else list(sheet or ())


def _fits(title: str, pattern: str) -> bool:
    return fnmatchcase(title.casefold(), pattern.casefold())


class _Heads(dict[str, frozenset[str]]):
    """The keys of each table's columns, looked up when first needed. Only those in `full` are worth a full read."""

    def __init__(self, book: Book, full: set[str]) -> None:
        self.book, self.full, self.unknown = book, full, set[str]()

    def __missing__(self, title: str) -> frozenset[str]:
        header = self.book.header(title)
        if header is None and title in self.full:
            header = self.book.read(title).header
        elif header is None:
            self.unknown.add(title)
        return self.setdefault(title, frozenset(header_key(cell) for cell in header or () if cell))


def _called(book: Book, word: str) -> str | None:
    close = [title for title in book.titles if header_key(title) == header_key(word)]
    return word if word in book.titles else next(iter(close), None)


def _matching(book: Book, pattern: str) -> list[str]:
    shown = [title for title in book.titles if title not in book.hidden]
    if found := [title for title in shown if _fits(title, pattern)]:
        return found
    listing = ", ".join(map(repr, book.titles))
    raise InputError(f"{book.name} has no {book.noun} {pattern!r}. Set `sheet` to one of {listing}.")


def _alike(one: frozenset[str], other: frozenset[str]) -> bool:
    return 2 * len(one & other) > len(one | other)


def _same_table(one: frozenset[str], best: frozenset[str], needed: frozenset[str]) -> bool:
    return _alike(one, best) or bool(needed and needed <= one)


def _note_skipped(grid: Grid, book: Book, others: list[str], heads: _Heads, best: str, hints: Hints) -> None:
    skipped = [title for title in others if heads[title] or title in heads.unknown]
    if not skipped:
        return
    needed = hints.needed & heads[best]
    like = [title for title in skipped if _same_table(heads[title], heads[best], needed)]
    shown = [f"{title} (hidden)" if title in book.hidden else title for title in skipped]
    grid.notes.append(f"Not read: the {book.noun}{'s' * (len(skipped) > 1)} {listed(shown, 40)}.")
    if hints.sheet is None and like and hints.names:
        grid.notes.append(
            f"{WARNING}Only the {book.noun} {best!r} is read, though {listed(like)} could hold rows too. "
            "Set `sheet` to say which are meant."
        )
    elif hints.sheet is not None:
        grid.skipped_sheets = tuple(title for title in skipped if title in like or title in heads.unknown)


def _stacked(book: Book, grids: Mapping[str, Grid], hints: Hints) -> Grid:
    """One grid, with columns matched by name. Row numbers continue across tables, and `ORIGIN` places them."""
    header: dict[str, str] = {}
    columns: dict[str, dict[str, int]] = {}
    for title, grid in grids.items():
        columns[title] = {}
        for at, written in enumerate(grid.header):
            key = header_key(written)
            while key in columns[title]:
                key += "'"
            columns[title][key] = at
            header.setdefault(key, written)
    limits.check_shape(book.name, sum(grid.cells.height for grid in grids.values()), len(header))
    parts, notes, offset = [], list[str](), 0
    for title, grid in grids.items():
        places = [columns[title].get(key) for key in header]
        origin = [pl.lit(title), pl.col("row").cast(pl.String)]
        cells = [*(pl.lit(None, pl.String) if at is None else pl.col(str(at)) for at in places), *origin]
        whole = pl.concat_str([cell.fill_null("") for cell in cells], separator=RAW_SEPARATOR)
        parts.append(
            grid.cells.select(
                pl.col("row") + offset,
                *map(pl.Expr.alias, cells, positions(len(cells))),
                raw=pl.when(pl.col("problem").is_null()).then(whole).otherwise("raw"),
                problem="problem",
            )
        )
        notes += [note if title in note else f"In {title!r}: {note}" for note in grid.notes]
        if offset and grid.cells.height:
            notes.append(f"Row numbers continue in {title!r}: its row 1 is row {offset + 1}.")
        offset += grid.cells["row"][-1] if grid.cells.height else 0
        if lacking := [key for key in header if key not in columns[title] and key in hints.names]:
            renamed = any(key not in other for key in columns[title] for other in columns.values())
            notes.append(
                f"{WARNING * renamed}The {book.noun} {title!r} has no column {listed([header[key] for key in lacking])}, "
                f"so its rows are blank there.{' If it has another name there, rename it.' * renamed}"
            )
    typed = frozenset(
        place
        for place, key in enumerate(header)
        if all(
            columns[title][key] in grid.typed
            for title, grid in grids.items()
            if _has_non_integers(grid, columns[title].get(key))
        )
        and any(columns[title].get(key) in grid.typed for title, grid in grids.items())
    )
    separator = next(iter(grids.values())).separator
    return Grid(book.name, (*header.values(), *ORIGIN), pl.concat(parts), notes, separator, typed)


def _has_non_integers(grid: Grid, at: int | None) -> bool:
    """Whether a column holds anything but whole numbers, which read the same however they were stored."""
    return at is not None and not grid.column(at).str.contains(r"^-?\d+$").all()
