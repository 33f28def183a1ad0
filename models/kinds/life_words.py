"""What a fitted life means, in sentences that follow its form."""

from typing import Any

import numpy as np
import polars as pl

from prefect_reliability.estimators.life.adapt import FEWEST_FAILURES
from prefect_reliability.estimators.life.estimate import DistributionFit
from prefect_reliability.estimators.life.fit import LifeFit
from prefect_reliability.estimators.life.modes import ModesFit
from prefect_reliability.wording import brief, percent

_MOST_NAMED = 3


def summary(fit: DistributionFit, metrics: pl.DataFrame, scale: str) -> str:
    rows = {row["parameter"]: row for row in fit.parameters.iter_rows(named=True)}
    sentences = [_b10_sentence(fit, metrics.filter(metric="b10").row(0, named=True), scale)]
    if isinstance(fit, ModesFit):
        sentences += _modes(fit, scale)
    elif isinstance(fit, LifeFit) and fit.population != "single":
        sentences.insert(0, _population(fit, scale))
    elif "threshold" in rows:
        sentences.append(
            f"Nothing is expected to fail before {brief(rows['threshold']['estimate'])} {scale}."
        )
    elif fit._life.distribution.monotone_hazard and rows["shape"]["method"] != "assumed":
        sentences.append(f"The shape is {brief(rows['shape']['estimate'])}: {_ageing(rows['shape'])}.")
    prefix = f"{fit.population}_coef:" if isinstance(fit, LifeFit) and fit.population != "single" else "coef:"
    if coefs := [row for name, row in rows.items() if name.startswith(prefix)]:
        sentences += ["These figures are the reference unit's.", *_covariates(coefs)]
    return " ".join(sentences)


def defective_finding(fit: LifeFit) -> str:
    """The `finding` of the effect `defective_share`."""
    if (share := fit.defective_share) is None:
        if fit.events < FEWEST_FAILURES:
            return f"With under {FEWEST_FAILURES} failures, a limited failure population is not looked for."
        return "The data does not determine what share of the parts can fail."
    if fit.population == "limited":
        span = f"{percent(share.lower)} to {percent(share.upper)}"
        return f"A share of {percent(share.estimate)} of the parts ({span}) can fail, and the rest are taken never to."
    if fit.population != "single":
        return f"A limited failure population suits the data less well than the form in use ({fit.form})."
    return "The data does not clearly show that only a share of the parts can fail."


def _b10_sentence(fit: DistributionFit, b10: dict[str, Any], scale: str) -> str:
    life, low, high = (brief(b10[name]) for name in ("estimate", "lower", "upper"))
    level, far = f"{fit._life.level:.0%}", "b10" in fit.extrapolated
    if not fit.events:
        text = f"No part has failed. With the assumed shape, nine in ten last at least {low} {scale} ({level} bound)."
    elif b10["estimate"] is None:
        text = "Fewer than one part in ten ever fails, so there is no B10 life."
    elif far:
        oldest = fit._ages[1]
        failed = 1 - fit.reliability([oldest])["estimate"][0]
        return (
            f"By {brief(oldest)} {scale}, the greatest age observed, {percent(failed)} of parts have failed. The B10 "
            "life lies far outside the ages observed, and is only an extrapolation."
        )
    else:
        span = f"{low} to {high}" if np.isfinite(b10["upper"]) else f"at least {low}"
        text = f"One part in ten fails by {life} {scale} ({level} interval: {span})."
    return text + " That is an extrapolation, far outside the ages observed." * far


def _ageing(shape: dict[str, Any]) -> str:
    if shape["lower"] > 1:
        return "a rising failure rate (wear-out), so preventive replacement can pay"
    if shape["upper"] < 1:
        return "a falling failure rate (infant mortality), so preventive replacement does harm"
    return "the data does not show whether the failure rate rises or falls with age"


def _population(fit: LifeFit, scale: str) -> str:
    form, theta = fit.causes[0].form, fit.causes[0].optimum.theta
    halves = [
        f"{brief(float(form.law.quantile(0.5, *form.component(theta, which))))} {scale}"
        for which in range(len(form.centres))
    ]
    if fit.population == "competing":
        return (
            "Parts fail by two competing modes. One dominates early in life, and the other alone would give a median "
            f"life of {halves[1]}."
        )
    share = percent(float(form.share(theta[form.own - 1])))
    if fit.population == "limited":
        return f"An estimated {share} of parts are defective, and half of those fail by {halves[0]}."
    return (
        f"Parts are a mixture of two populations: {share} have a median life of {halves[0]}, and the rest have one "
        f"of {halves[1]}."
    )


def _modes(fit: ModesFit, scale: str) -> list[str]:
    oldest = fit._ages[1]
    shares = fit.cumulative_incidence([oldest]).sort("estimate", "mode", descending=[True, False])
    taken = ", ".join(
        f"{mode} {percent(share)}"
        for mode, share in shares.select("mode", "estimate").head(_MOST_NAMED).iter_rows()
    )
    sentences = [f"By {brief(oldest)} {scale}, the share of parts lost to each mode is: {taken}."]
    wearing = [
        mode
        for mode, one in fit.modes.items()
        if one.population == "single"
        and one._life.distribution.monotone_hazard
        and (one.parameters["lower"][0] or 0) > 1
    ]
    return sentences + [f"Wear-out shows in: {', '.join(wearing[:_MOST_NAMED])}."] * bool(wearing)


def _covariates(coefs: list[dict[str, Any]]) -> list[str]:
    clear = [row for row in coefs if row["lower"] * row["upper"] > 0 and row["std_error"]]
    clear.sort(key=lambda row: -abs(row["estimate"]) / row["std_error"])
    sentences = []
    for row in clear[:_MOST_NAMED]:
        name, change = row["parameter"].partition(":")[2], float(np.expm1(row["estimate"]))
        subject = f"With {name}" if "=" in name else f"For each increase of 1 in {name}"
        sentences.append(
            f"{subject}, life is {percent(abs(change))} {'longer' if change > 0 else 'shorter'}."
        )
    return sentences or ["No covariate clearly changes life."]
