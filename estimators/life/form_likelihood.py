"""The likelihood of any form of life, with covariates, and its exact slopes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from prefect_reliability.estimators.core import jets
from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.optimise import Derivatives, Likelihood
from prefect_reliability.estimators.life.forms import AGE_ZERO, Z_RANGE, LifeForm
from prefect_reliability.estimators.life.likelihood import NARROWEST, LifeTerms
from prefect_reliability.estimators.life.lives import Lives

_BLOCK = 4096
"""Rows worked on at once: few enough that their slopes stay in the processor's cache."""
_FEWEST_CONDENSED = 500
_MOST_PATTERNS = 200


class LifeRows(NamedTuple):
    """Terms of one kind. `log_ages` is (1, rows), or (2, rows) for brackets; `design` is (covariates, rows)."""

    log_ages: Floats
    weights: Floats
    design: Floats


@dataclass(frozen=True, eq=False)
class FormTerms:
    """A sample reduced to the terms of its likelihood. A late entry is a survivor with a negative count."""

    failed: LifeRows
    survived: LifeRows
    between: LifeRows
    constant: float

    @classmethod
    def of(cls, lives: Lives, cell: float) -> "FormTerms":
        """Lives with the same covariates are condensed into cells of width `cell`, where there are many."""
        if lives.design is None:
            return cls._alike(lives, cell, np.zeros(0))
        key = lives.design @ np.sqrt(np.arange(2.0, lives.design.shape[1] + 2) + np.pi)
        most = min(_MOST_PATTERNS, len(key) // 50)
        if len(np.unique(key[: 20 * most])) > most or len(patterns := np.unique(key)) > most:
            return cls._row_by_row(lives, lives.design)
        groups = (lives.only(key == pattern) for pattern in patterns)
        pieces = [cls._alike(one, cell, one.design[0]) for one in groups if one.design is not None]
        failed, survived, between = (
            LifeRows(*(np.concatenate(column, axis=-1) for column in zip(*kind, strict=True)))
            for kind in zip(*((one.failed, one.survived, one.between) for one in pieces), strict=True)
        )
        return cls(failed, survived, between, sum(one.constant for one in pieces))

    @classmethod
    def _alike(cls, lives: Lives, cell: float, design: Floats) -> "FormTerms":
        terms = LifeTerms.of(lives, cell, _FEWEST_CONDENSED)

        def rows(*columns: Floats) -> LifeRows:
            *ages, count = columns
            return LifeRows(np.maximum(ages, AGE_ZERO), count, np.tile(design[:, None], len(count)))

        ends = np.append(terms.survived[0], terms.entered[0]), np.append(terms.survived[1], -terms.entered[1])
        return cls(rows(*terms.failed), rows(*ends), rows(*terms.between), terms.constant)

    @classmethod
    def _row_by_row(cls, lives: Lives, design: Floats) -> "FormTerms":
        count, time, design = lives.weights, np.log(lives.time), np.asfortranarray(design)
        after, entry = (
            np.full(len(time), np.nan) if one is None else one for one in (lives.after, lives.entry)
        )
        width = lives.time - after
        wide, narrow = width > NARROWEST * lives.time, width <= NARROWEST * lives.time
        # Rows are picked by number, which is several times as quick as by a mask that follows no pattern.
        exact, alive, late, wide, narrow = map(
            np.flatnonzero, (lives.failed & ~wide, ~lives.failed, entry > 0, wide, narrow)
        )
        with np.errstate(divide="ignore"):
            brackets = np.maximum([np.log(after[wide]), time[wide]], AGE_ZERO)

        def columns(*chosen: Ints) -> Floats:
            return design.T.take(np.concatenate(chosen), axis=1)

        return cls(
            LifeRows(time[exact][None], count[exact], columns(exact)),
            LifeRows(
                np.append(time[alive], np.log(entry[late]))[None],
                np.append(count[alive], -count[late]),
                columns(alive, late),
            ),
            LifeRows(brackets, count[wide], columns(wide)),
            float(count[narrow] @ np.log(width[narrow]) - count[exact] @ time[exact]),
        )

    def first_failures_bracketed(self) -> "FormTerms":
        """The earliest exact failures, taken as known only to have happened by then."""
        (ages,), count, design = self.failed
        first = ages == ages.min()
        moved = LifeRows(
            np.array([np.full(first.sum(), AGE_ZERO), ages[first]]), count[first], design[:, first]
        )
        return replace(
            self,
            failed=LifeRows(*(column[..., ~first] for column in self.failed)),
            between=LifeRows(
                *(np.concatenate(pair, axis=-1) for pair in zip(self.between, moved, strict=True))
            ),
            constant=self.constant + float(count[first] @ ages[first]),
        )

    def likelihood(self, form: LifeForm, lower: Floats, upper: Floats) -> Likelihood:
        return Likelihood(
            lambda theta: self.value(form, theta),
            derivatives=lambda theta: self.derivatives(form, theta),
            lower=lower,
            upper=upper,
        )

    def value(self, form: LifeForm, theta: Floats) -> float:
        total = self.constant
        for term, (log_ages, count, design) in self._blocks(form):
            total += count @ term(theta, *(log_ages - theta[form.own :] @ design))
        return float(total)

    def derivatives(self, form: LifeForm, theta: Floats) -> Derivatives:
        """The slopes are taken in the form's own parameters and in each row's shift of the log life."""
        if form.own == 2 and form.covariates and not len(self.between.weights):
            return self._regression_derivatives(form, theta)
        own, total = form.own, self.constant
        gradient, hessian = np.zeros(form.size), np.zeros((form.size, form.size))
        for term, (log_ages, count, design) in self._blocks(form):
            local = jets.Jet.variables([*theta[:own], *([theta[own:] @ design] if form.covariates else [])])
            jet = term(local, *(ages - local[-1] if form.covariates else ages for ages in log_ages))
            total += jet.value @ count
            gradient[:own] += jet.first[:own] @ count
            hessian[:own, :own] += jet.second[:own, :own] @ count
            if form.covariates:
                gradient[own:] += design @ (jet.first[own] * count)
                hessian[:own, own:] += (jet.second[:own, own] * count) @ design.T
                hessian[own:, own:] += (design * (jet.second[own, own] * count)) @ design.T
        hessian[own:, :own] = hessian[:own, own:].T
        return float(total), gradient, hessian

    def _regression_derivatives(self, form: LifeForm, theta: Floats) -> Derivatives:
        """The same in closed form, for one population and no bracket: each term depends on its z alone."""
        law, steepness, failures = form.law, np.exp(theta[1]), self.failed.weights.sum()
        total, gradient, hessian = (
            self.constant + failures * theta[1],
            np.zeros(form.size),
            np.zeros((form.size, form.size)),
        )
        kinds = (self.failed, law.log_pdf, law.log_pdf_slopes), (self.survived, law.log_sf, law.log_sf_slopes)
        for ((log_age,), count, design), term, term_slopes in kinds:
            z_slopes = np.empty((form.size, len(count)))
            z_slopes[0], z_slopes[1] = 1.0, steepness * (log_age - form.centres[0] - theta[2:] @ design)
            np.multiply(design, -steepness, out=z_slopes[2:])
            z = np.clip(theta[0] + z_slopes[1], *Z_RANGE)
            first, second = term_slopes(z)
            total += count @ term(z)
            gradient += z_slopes @ (count * first)
            hessian += (z_slopes * (count * second)) @ z_slopes.T
        # All of z but its first parameter is in proportion to the steepness, which gives z's own second derivatives.
        hessian[1, 1:] += gradient[1:]
        hessian[2:, 1] += gradient[2:]
        gradient[1] += failures
        return float(total), gradient, hessian

    def _blocks(self, form: LifeForm) -> Iterator[tuple[Callable[..., Any], LifeRows]]:
        def log_between(theta: Any, low: Any, high: Any) -> Any:
            alive = form.log_survival(theta, low)
            return alive + jets.log_one_less_exp(form.log_survival(theta, high) - alive)

        kinds = (
            (form.log_density, self.failed),
            (form.log_survival, self.survived),
            (log_between, self.between),
        )
        for term, rows in kinds:
            for start in range(0, len(rows.weights), _BLOCK):
                yield term, LifeRows(*(column[..., start : start + _BLOCK] for column in rows))
