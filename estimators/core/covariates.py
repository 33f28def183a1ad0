"""From the units' own columns to a centred, scaled design and an exposure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.errors import InvalidDataError
from prefect_reliability.estimators.core.folding import mean_and_spread
from prefect_reliability.wording import brief

MOST_LEVELS = 50
_BLANK = "(blank)"


class Term(NamedTuple):
    """A column of the design: (value − centre)/spread, or the indicator of one `level`."""

    column: str
    level: str | None
    centre: float = 0.0
    spread: float = 1.0

    @property
    def name(self) -> str:
        return self.column if self.level is None else f"{self.column}={self.level}"


@dataclass(frozen=True)
class Encoding:
    """How any unit's columns become its design row and its exposure."""

    terms: tuple[Term, ...] = ()
    exposure: str | None = None
    usual_exposure: float = 1.0
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    references: dict[str, str] = field(default_factory=dict)
    """The level with which each category's others are compared."""

    def design(self, units: pl.DataFrame) -> Floats:
        """A missing number takes the centre, and an unknown category the reference level."""
        design = np.zeros((units.height, len(self.terms)), order="F")
        for j, term in enumerate(self.terms):
            if term.level is None:
                design[:, j] = np.nan_to_num((_numbers(units[term.column]) - term.centre) / term.spread)
            else:
                design[:, j] = (_categories(units[term.column]) == term.level).to_numpy()
        return design

    def one_design(self, unit: Mapping[str, Any]) -> Floats:
        """The design row of a unit that a caller describes, which must give every covariate."""
        for term in self.terms:
            if term.column not in unit:
                raise InvalidDataError(f"The unit lacks the covariate {term.column}.")
            value = pl.Series([unit[term.column]])
            if term.level is None and np.isnan(_numbers(value)[0]):
                raise InvalidDataError(
                    f"The covariate {term.column} must be a number, not {unit[term.column]!r}."
                )
            levels = [
                self.references.get(term.column),
                *(one.level for one in self.terms if one.column == term.column),
            ]
            if term.level is not None and _categories(value)[0] not in levels:
                raise InvalidDataError(
                    f"The covariate {term.column} has no fitted level {unit[term.column]!r}."
                )
        return np.asarray(self.design(pl.DataFrame({name: [value] for name, value in unit.items()}))[0])

    def exposures(self, units: pl.DataFrame) -> Floats:
        if self.exposure is None:
            return np.ones(units.height)
        values = _numbers(units[self.exposure])
        return np.where(values > 0, values, self.usual_exposure)


def encode(
    units: pl.DataFrame,
    weights: Floats,
    events: Floats,
    covariates: Sequence[str],
    categorical: Sequence[str],
    exposure: str | None = None,
) -> Encoding:
    """Choose the terms. One that the others already determine, such as a constant, is left out with a note.

    `weights` counts the like units that each row of `units` stands for, and `events` their failures.
    """
    if not covariates and exposure is None:
        return Encoding()
    terms: list[Term] = []
    notes, warnings, usual, references = [], [], 1.0, {}
    for column in covariates:
        values = _numbers(units[column])
        known = ~np.isnan(values)
        given = (
            known if units[column].dtype.is_numeric() else (_categories(units[column]) != _BLANK).to_numpy()
        )
        if column in categorical or not known.any() or known.sum() < 0.9 * given.sum():
            reference, *others = _levels(units[column], events)
            references[column] = reference
            found = [Term(column, level) for level in sorted(others)]
            notes += [f"The coefficients of {column} compare each level with '{reference}'."] if found else []
        else:
            centre, spread = mean_and_spread(values[known], weights[known])
            found = [Term(column, None, centre, spread)] if spread > 1e-12 * abs(centre) else []
            if found and not known.all():
                warnings.append(
                    f"{int((~known).sum()):,} units have no number for {column}, and take the mean, {brief(centre)}."
                )
        if not found:
            notes.append(f"The covariate {column} is the same for every unit, so it has no coefficient.")
        terms += found
    kept = _independent(Encoding(tuple(terms)).design(units))
    notes += [
        f"The covariate {term.name} follows from the others, so it has no coefficient."
        for j, term in enumerate(terms)
        if j not in kept
    ]
    if exposure is not None:
        values = _numbers(units[exposure])
        if (values < 0).any() or not (values > 0).any():
            raise InvalidDataError(f"The exposure {exposure} must hold numbers above zero.")
        usual = float(np.median(values[values > 0]))
        if lacking := int((~(values > 0)).sum()):
            warnings.append(
                f"{lacking:,} units have no {exposure} above zero, and take the median, {brief(usual)}."
            )
    return Encoding(tuple(terms[j] for j in kept), exposure, usual, tuple(notes), tuple(warnings), references)


def _numbers(column: pl.Series) -> Floats:
    """NaN wherever a value is not a finite number."""
    if not (column.dtype.is_numeric() or column.dtype == pl.Boolean):
        column = column.cast(pl.String).str.strip_chars()
    values = column.cast(pl.Float64, strict=False).to_numpy()
    return np.where(np.isfinite(values), values, np.nan)


def _categories(column: pl.Series) -> pl.Series:
    return column.cast(pl.String).str.strip_chars().replace("", None).fill_null(_BLANK)


def _levels(column: pl.Series, events: Floats) -> list[str]:
    """A column's levels, the one with most events first."""
    table = pl.DataFrame({"level": _categories(column), "events": events}).group_by("level").sum()
    if table.height > MOST_LEVELS:
        raise InvalidDataError(
            f"The covariate {column.name} is text with {table.height:,} different values, and at most {MOST_LEVELS} "
            "can be fitted. Give numbers, or broader categories."
        )
    return table.sort("events", "level", descending=[True, False])["level"].to_list()


def _independent(design: Floats) -> list[int]:
    """The columns that are no linear function of those before them."""
    centred = design - design.mean(axis=0)
    products = centred.T @ centred
    kept: list[int] = []
    for j in range(len(products)):
        explained = products[j, kept] @ np.linalg.solve(products[np.ix_(kept, kept)], products[kept, j])
        if products[j, j] - explained > 1e-8 * products[j, j]:
            kept.append(j)
    return kept
