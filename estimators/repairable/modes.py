"""From the labels on events to the modes that are fitted: mapping, masking and pooling."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Bools, Floats, Ints
from prefect_reliability.estimators.core.errors import InvalidDataError
from prefect_reliability.estimators.core.folding import sum_by
from prefect_reliability.estimators.repairable.fleet import Events
from prefect_reliability.wording import listed

POOL = "other"


@dataclass(frozen=True, eq=False)
class Labels:
    """The distinct labels on a fleet's events. None is a blank."""

    texts: tuple[str | None, ...]
    of_event: Ints
    events: Floats

    @cached_property
    def codes(self) -> list[tuple[str, ...]]:
        """The candidates that each label names. A blank names none."""
        parts = ((part.strip() for part in (text or "").split("|")) for text in self.texts)
        return [tuple(sorted(set(filter(None, some)))) for some in parts]


@dataclass(frozen=True, eq=False)
class Modes:
    """The fitted modes, and which of them each label may stand for."""

    names: tuple[str | None, ...]
    labels: Labels
    allowed: Bools
    """(labels, modes)"""
    home: dict[str, str]
    """The mode of each recorded code."""
    notes: tuple[str, ...] = ()

    @cached_property
    def of_label(self) -> Ints:
        """Each label's mode, or −1 where it is masked."""
        return np.where(self.allowed.sum(axis=1) == 1, self.allowed.argmax(axis=1), -1)

    @cached_property
    def of_event(self) -> Ints:
        return self.of_label[self.labels.of_event]

    @cached_property
    def known_events(self) -> Floats:
        known = self.of_label >= 0
        return sum_by(self.of_label[known], self.labels.events[known], len(self.names))

    def members(self) -> dict[str, tuple[str, float]]:
        """The mode and the event count of each code that is not alone under its own name."""
        merged = {mode for code, mode in self.home.items() if code != mode}
        counts: dict[str, float] = {}
        for codes, events in zip(self.labels.codes, self.labels.events, strict=True):
            if len(codes) == 1:
                counts[codes[0]] = counts.get(codes[0], 0.0) + float(events)
        return {code: (mode, counts.get(code, 0.0)) for code, mode in self.home.items() if mode in merged}


def read_labels(events: Events) -> Labels:
    column = events.label
    if column is not None and column.dtype.is_float():
        column = column.fill_nan(None)  # pandas turns whole-number codes into floats where some are blank.
        column = column.cast(pl.Int64) if (column == column.round()).all() else column
    if column is None or column.null_count() == len(column):
        return Labels((None,), np.zeros(len(events.age), dtype=np.int64), np.array([events.quantity.sum()]))
    text = column.cast(pl.String).fill_null("")
    distinct = text.unique().sort()
    of_event = text.cast(pl.Enum(distinct)).to_physical().to_numpy().astype(np.int64)
    texts = tuple(label or None for label in distinct)
    return Labels(texts, of_event, sum_by(of_event, events.quantity, len(texts)))


def one_mode(labels: Labels) -> Modes:
    """Every event under one mode."""
    return Modes((None,), labels, np.ones((len(labels.texts), 1), dtype=bool), {})


def assign_modes(labels: Labels, mapping: Mapping[str, Sequence[str]], least: int) -> Modes:
    """Map codes to modes, then pool the modes that have fewer than `least` events of their own."""
    target = _targets(mapping)
    home = {code: target.get(_key(code), code) for codes in labels.codes for code in codes}
    sets = [tuple(sorted({home[code] for code in codes})) for codes in labels.codes]
    if not home:
        return one_mode(labels)
    alone = {some[0] for some in sets if len(some) == 1}
    # Candidates that never occur alone cannot be told apart, so the set is itself the finest mode.
    sets = [
        tuple(name for name in some if name in alone) or ("|".join(some),) if some else () for some in sets
    ]
    counts: dict[str, float] = {}
    for some, events in zip(sets, labels.events, strict=True):
        if len(some) == 1:
            counts[some[0]] = counts.get(some[0], 0.0) + float(events)

    notes = []
    if never_alone := sorted(set(home.values()) - alone):
        notes.append(f"No event names {listed(never_alone)} alone, so no rate of its own can be estimated.")
    if absent := sorted(set(mapping) - set(home.values())):
        notes.append(f"No event has the mode {listed(absent)}, so it is not fitted.")
    rare = sorted(name for name, events in counts.items() if events < least)
    final = {name: name for name in counts}
    if len(rare) > 1 or (rare and POOL in counts and POOL not in rare):
        final.update(dict.fromkeys(rare, POOL))
        notes.append(f"Modes with fewer than {least} events are pooled as '{POOL}': {listed(rare)}.")
    names = sorted(set(final.values()))
    column = {name: k for k, name in enumerate(names)}
    allowed = np.zeros((len(sets), len(names)), dtype=bool)
    for row, some in enumerate(sets):
        allowed[row, [column[final[name]] for name in some] or slice(None)] = True
    homes = {code: final[name] for code, name in home.items() if name in final}
    return Modes(tuple(names), labels, allowed, homes, tuple(notes))


def group_by_shape(modes: Modes, shapes: Floats, groups: int) -> Modes:
    """Merge modes of like shape, as Somboonsavatdee and Sen group their labour codes.

    Neighbours in order of shape are joined, the pair that loses least likelihood first.
    """
    clusters = [[int(k)] for k in np.argsort(shapes, kind="stable")]

    def fit(cluster: list[int]) -> float:
        events = modes.known_events[cluster]
        return float(events.sum() * np.log(events.sum() / (events / shapes[cluster]).sum()))

    while len(clusters) > groups:
        losses = [fit(a) + fit(b) - fit(a + b) for a, b in zip(clusters, clusters[1:], strict=False)]  # noqa: RUF007
        at = int(np.argmin(losses))
        clusters[at : at + 2] = [clusters[at] + clusters[at + 1]]
    names = tuple(f"shape group {number + 1}" for number in range(len(clusters)))
    moved = {modes.names[k]: name for name, cluster in zip(names, clusters, strict=True) for k in cluster}
    allowed = np.column_stack([modes.allowed[:, cluster].any(axis=1) for cluster in clusters])
    note = "The modes were grouped by their own fitted shapes, which exaggerates the differences between the groups."
    home = {code: moved[mode] for code, mode in modes.home.items()}
    return Modes(names, modes.labels, allowed, home, (*modes.notes, note))


def _key(code: str) -> str:
    return "".join(code.split()).casefold()


def _targets(mapping: Mapping[str, Sequence[str]]) -> dict[str, str]:
    target: dict[str, str] = {}
    for mode, codes in mapping.items():
        for code in [codes] if isinstance(codes, str) else codes:
            if target.setdefault(_key(str(code)), mode) != mode:
                raise InvalidDataError(
                    f"`modes` puts the code {code!r} under both {target[_key(str(code))]!r} and {mode!r}."
                )
    return target
