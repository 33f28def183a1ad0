"""A limited, mixed or competing population, fitted beside the single one."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.distributions import LifeDistribution
from prefect_reliability.estimators.core.errors import EstimationError, NotIdentifiableError
from prefect_reliability.estimators.core.optimise import maximise
from prefect_reliability.estimators.core.result import Parameter, parameter_frame
from prefect_reliability.estimators.life.adapt import FEWEST_FAILURES, richer_peak
from prefect_reliability.estimators.life.causes import Cause
from prefect_reliability.estimators.life.fit import LifeFit, compare, each_law
from prefect_reliability.estimators.life.form_fit import FormFit
from prefect_reliability.estimators.life.form_likelihood import FormTerms
from prefect_reliability.estimators.life.form_search import LifeFormSearch, Peak
from prefect_reliability.estimators.life.incomplete import Incomplete
from prefect_reliability.estimators.life.lives import Lives
from prefect_reliability.estimators.life.options import LifeOptions
from prefect_reliability.estimators.life.single import (
    CELL_IN_SIGMAS,
    as_seen,
    form_words,
    whole_likelihood,
    without_prior,
)
from prefect_reliability.wording import percent

_LEAST_GAIN = 6.0
"""Two components that add less to twice the log-likelihood are no better than a single one often does by chance."""


def fit_named(single: LifeFit, lives: Lives, options: LifeOptions, incomplete: Incomplete) -> LifeFit:
    """The population that `options` names, whatever the evidence for it."""
    population, search = str(options.population), LifeFormSearch.of(single._lives)

    def solve(law: LifeDistribution) -> tuple[Peak, Cause]:
        for peak in search.peaks(law, population, options.assumed_shape):
            with suppress(EstimationError):
                if not peak.degenerate:
                    return peak, _finished(peak, search, single, lives, options, incomplete)
        raise NotIdentifiableError("No peak was found.")

    try:
        solved = each_law(solve, options.laws)
    except EstimationError:
        # The single population is a limit of each form, and then the best that the form can do.
        form = replace(single.causes[0].form, population=population)
        warning = (
            f"The data does not determine the parameters of a {population} population, so the figures are those of "
            "a single one."
        )
        words = f"{form_words(form, options)}, reduced to a single one"
        return replace(single, form=words, warnings=(*single.warnings, warning))
    peak, cause = max(solved.values(), key=lambda pair: pair[1].optimum.log_likelihood)
    fit = _beside(single, peak, cause, lives, options, incomplete)
    if single.comparison is not None:
        fit = replace(fit, comparison=compare({name: one.optimum for name, (_, one) in solved.items()}))
    gain = 2 * ((fit.log_likelihood or 0.0) - (single.log_likelihood or 0.0))
    if population != "limited" and gain < _LEAST_GAIN:
        warning = "A single population suits the data about as well, so do not interpret the two components."
        fit = replace(fit, warnings=(*fit.warnings, warning))
    return fit


def fit_adapted(single: LifeFit, lives: Lives, options: LifeOptions, incomplete: Incomplete) -> LifeFit:
    """The richer population that the data clearly calls for, or else `single`."""
    if single.events < FEWEST_FAILURES:
        return single
    search = LifeFormSearch.of(single._lives)
    limited = [peak for law in options.laws for peak in search.peaks(law, "limited")[:1]]
    peak = richer_peak(single, search, limited, options.laws, options.looks)
    fit = None
    with suppress(EstimationError):
        if peak is not None:
            cause = _finished(peak, search, single, lives, options, incomplete)
            fit = _announced(_beside(single, peak, cause, lives, options, incomplete), single)
    if fit is not None and fit.population == "limited":
        return fit
    return (fit or single).changed(defective_share=_share_looked_for(limited, search, options))


def _finished(
    peak: Peak,
    search: LifeFormSearch,
    single: LifeFit,
    lives: Lives,
    options: LifeOptions,
    incomplete: Incomplete,
) -> Cause:
    """From a peak of the coarse search to that of the whole likelihood, with its coefficients and usage."""
    base = single.causes[0]
    form = replace(peak.form, covariates=base.form.covariates)
    steepest = peak.theta[1 : 2 * len(form.centres) : 2].max()
    terms = FormTerms.of(lives, CELL_IN_SIGMAS * np.exp(-steepest))
    likelihood = whole_likelihood(form, terms, search.bounds(form, options.assumed_shape), lives, incomplete)
    optimum = maximise(likelihood, np.append(peak.theta, base.optimum.theta[base.form.own :]))
    return Cause.at_optimum(form, optimum, options.interval, options.level)


def _beside(
    single: LifeFit, peak: Peak, cause: Cause, lives: Lives, options: LifeOptions, incomplete: Incomplete
) -> FormFit:
    form, rows, warnings = cause.form, list(cause.parameters(options.encoding.terms)), single.warnings
    share = rows[0] if form.population == "limited" else None
    if share is not None and (share.upper or 0.0) > 1 - 1e-6:
        warnings += (
            "Failures have not levelled off, so the data cannot rule out that every part fails in the end: the "
            f"defective share may be anything from {percent(share.lower)} to 100%.",
        )
    if len(peak.failures) == 2 and (fewer := peak.failures.min()) < FEWEST_FAILURES:
        name = ("early", "late")[int(peak.failures.argmin())]
        warnings += (f"The {name} component rests on only about {fewer:.0f} of the failures.",)
    return FormFit.beside(
        single,
        form=form_words(form, options),
        population=form.population,
        parameters=pl.concat([single.parameters, parameter_frame(rows)]),
        log_likelihood=without_prior(cause, lives),
        warnings=warnings,
        defective_share=share,
        _lives=as_seen(cause, lives, incomplete),
        _causes=(cause,),
    )


def _announced(fit: FormFit, single: LifeFit) -> FormFit:
    """A change of model that nobody asked for is said, and is a warning where the plain rows would mislead."""
    check, plain_rows = (
        single._adequacy,
        " and ".join(f"`{name}`" for name in single.parameters["parameter"][:2]),
    )
    said = (
        f"The data clearly calls for more than a single {single._life.distribution.label} life, so the figures come "
        f"from another form ({fit.form}), and only {plain_rows} from the single one. To settle the form, set "
        f'`population = "{fit.population}"`.'
    )
    if check.passed is False:
        return replace(fit, warnings=(*fit.warnings, said), _rejected=check)
    return replace(fit, notes=(*fit.notes, said), _rejected=check)


def _share_looked_for(limited: list[Peak], search: LifeFormSearch, options: LifeOptions) -> Parameter | None:
    for peak in sorted(limited, key=lambda peak: -peak.height):
        with suppress(EstimationError):
            form = peak.form
            optimum = maximise(search.terms.likelihood(form, *search.bounds(form)), peak.theta)
            return Cause(form, optimum, "likelihood_ratio", options.level).share()
    return None
