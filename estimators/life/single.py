"""A single population with covariates, a threshold or an assumed shape."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from prefect_reliability.estimators.core.arrays import Bools, Floats
from prefect_reliability.estimators.core.distributions import LifeDistribution
from prefect_reliability.estimators.core.errors import EstimationError
from prefect_reliability.estimators.core.intervals import describe
from prefect_reliability.estimators.core.optimise import Derivatives, Likelihood, maximise
from prefect_reliability.estimators.core.result import parameter_frame
from prefect_reliability.estimators.life.causes import Cause
from prefect_reliability.estimators.life.estimate import LifeEstimate, few_failures
from prefect_reliability.estimators.life.fit import compare, each_law, fit_lives
from prefect_reliability.estimators.life.form_fit import FormFit
from prefect_reliability.estimators.life.form_likelihood import FormTerms
from prefect_reliability.estimators.life.form_search import LifeFormSearch, inner_maximum, threshold_starts
from prefect_reliability.estimators.life.forms import LifeForm
from prefect_reliability.estimators.life.incomplete import Incomplete
from prefect_reliability.estimators.life.lives import Lives, joined
from prefect_reliability.estimators.life.options import LifeOptions
from prefect_reliability.wording import brief, listed

CELL_IN_SIGMAS = 1 / 100
"""The width of the cells into which a large sample is condensed, in units of sigma."""


def fit_single(lives: Lives, options: LifeOptions, incomplete: Incomplete) -> FormFit:
    """Raises `NotIdentifiableError` where the plain life would, unless the shape is assumed."""
    pooled, encoding = replace(lives, design=None), options.encoding
    notes, warnings = list(encoding.notes), list(encoding.warnings)

    def solve(law: LifeDistribution) -> Cause:
        if options.assumed_shape:
            search = LifeFormSearch.of(joined(pooled, incomplete.at_face_value()))
            form, start = search.plain_start(law, options.assumed_shape)
        else:
            plain = fit_lives(pooled, law.name, "wald", options.level, incomplete).causes[0]
            form, start = plain.form, plain.optimum.theta[:2]
        if options.threshold:
            return _with_threshold(form, start, lives, options, incomplete, notes)
        form = replace(form, covariates=len(encoding.terms))
        lower, upper = np.full(form.size, -np.inf), np.full(form.size, np.inf)
        if options.assumed_shape:
            lower[1] = upper[1] = start[1]
        terms = FormTerms.of(lives, CELL_IN_SIGMAS * np.exp(-start[1]))
        likelihood = whole_likelihood(form, terms, (lower, upper), lives, incomplete)
        optimum = maximise(likelihood, np.concatenate([start, np.zeros(form.covariates), incomplete.start]))
        return Cause.at_optimum(form, optimum, options.interval, options.level)

    solved = each_law(solve, options.laws)
    cause = max(solved.values(), key=lambda one: one.optimum.log_likelihood)
    form, optimum = cause.form, cause.optimum
    if options.assumed_shape:
        notes.append(
            f"The shape is assumed to be {brief(options.assumed_shape)}, and every interval rests on that."
        )
    else:
        warnings += few_failures(lives.failures, 10 + 5 * (form.size - 2))
    if (spared := _without_failures(lives)).any():
        names = listed([term.name for term, none in zip(encoding.terms, spared, strict=True) if none])
        warnings.append(
            f"No part with {names} has failed, so the data sets no upper limit on that coefficient. It is drawn "
            "towards zero, by a normal prior of standard deviation 1."
        )
    usage = [describe(optimum, quantity, "wald", options.level) for quantity in incomplete.quantities]
    seen = as_seen(cause, lives, incomplete)
    return FormFit(
        form=form_words(form, options),
        parameters=parameter_frame([*cause.parameters(encoding.terms), *usage]),
        log_likelihood=without_prior(cause, lives),
        units=round(lives.units + incomplete.units),
        events=round(lives.failures),
        warnings=tuple(warnings),
        notes=tuple(dict.fromkeys(notes)),
        comparison=compare({name: one.optimum for name, one in solved.items()})
        if len(options.laws) > 1
        else None,
        _life=LifeEstimate(form.law, form.centres[0], optimum, cause.interval, options.level),
        _ages=(float(seen.time[seen.failed].min()), float(seen.time[: len(lives.time)].max())),
        _lives=seen,
        _fitted=1 if options.assumed_shape else 2,
        _causes=(cause,),
        _encoding=encoding,
    )


def whole_likelihood(
    form: LifeForm, terms: FormTerms, bounds: tuple[Floats, Floats], lives: Lives, incomplete: Incomplete
) -> Likelihood:
    """With the parts of uncertain exposure, and a standard normal prior on each coefficient that has no maximum."""
    seen = terms.likelihood(form, *bounds)
    parts, held = [seen], np.append(np.zeros(form.own), _without_failures(lives)).astype(float)

    def prior(theta: Floats) -> Derivatives:
        return -float(held @ theta**2) / 2, -held * theta, -np.diag(held)

    if held.any():
        parts.append(Likelihood(lambda theta: prior(theta)[0], derivatives=prior))
    return incomplete.added_for(parts, form.survival_at, form.size)


def without_prior(cause: Cause, lives: Lives) -> float:
    return cause.optimum.log_likelihood + float(_without_failures(lives) @ cause.coef**2) / 2


def as_seen(cause: Cause, lives: Lives, incomplete: Incomplete) -> Lives:
    """Every part as an ordinary life of the reference unit."""
    form, theta = cause.form, cause.optimum.theta
    survivors = incomplete.as_survivors(form.survival_at(theta), theta)
    return joined(lives.of_reference_unit(cause.coef), survivors)


def form_words(form: LifeForm, options: LifeOptions) -> str:
    words = {
        "single": "{}",
        "limited": "limited failure population, {}",
        "mixture": "mixture of two {} lives",
        "competing": "two competing {} lives",
    }[form.population].format(form.law.label)
    extras = {
        "a threshold": options.threshold,
        f"an assumed shape of {brief(options.assumed_shape)}": options.assumed_shape,
        "covariates": form.covariates,
    }
    used = " and ".join(extra for extra, is_used in extras.items() if is_used)
    return f"{words} with {used}" if used else words


def _without_failures(lives: Lives) -> Bools:
    """The levels of a category that no failure has."""
    return np.zeros(0, dtype=bool) if lives.design is None else ~(lives.failed @ np.abs(lives.design) > 0)


def _with_threshold(
    plain: LifeForm,
    theta: Floats,
    lives: Lives,
    options: LifeOptions,
    incomplete: Incomplete,
    notes: list[str],
) -> Cause:
    search, terms = LifeFormSearch.of(joined(lives, incomplete.at_face_value())), FormTerms.of(lives, 0.0)
    form, starts = threshold_starts(plain, theta, search, float(lives.time[lives.failed].min()))
    starts = [np.append(start, incomplete.start) for start in starts]
    bounds = search.bounds(form, options.assumed_shape)
    with suppress(EstimationError):
        optimum = inner_maximum(whole_likelihood(form, terms, bounds, lives, incomplete), starts, 2)
        return Cause.at_optimum(form, optimum, options.interval, options.level)
    if len(terms.failed.weights):
        terms = terms.first_failures_bracketed()
        notes.append(
            "The likelihood has no peak below the first failure, as happens at shapes up to about 1. So that "
            "failure counts only as having happened by its age."
        )
    optimum = maximise(whole_likelihood(form, terms, bounds, lives, incomplete), *starts)
    return Cause.at_optimum(form, optimum, options.interval, options.level)
