"""The efficiency of least squares on a Weibull plot, against table 2.2 of Somboonsavatdee's 2007 thesis.

python benchmarks/plot_efficiency.py

Efficiency is the variance of the maximum-likelihood estimate over that of the line's. The table gives its limit
for large samples, so it is shown from the large-sample covariance and from repeated fits.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from prefect_reliability.estimators import fit_life, fit_probability_plot, simulate_lives

SAMPLES, FAILURES = 1000, 2000
PRINTED = [  # Censoring, its share, the parameter that gives that share, and the efficiencies of location and scale.
    ("none", 0.0, 1e12, 0.949, 0.551),
    ("Weibull", 0.25, 3.0, 0.840, 0.552),
    ("Weibull", 0.5, 1.0, 0.667, 0.554),
    ("Weibull", 0.75, 1 / 3, 0.520, 0.555),
    ("uniform", 0.25, 3.921, 0.802, 0.555),
    ("uniform", 0.5, 1.594, 0.560, 0.547),
    ("uniform", 0.75, 0.606, 0.434, 0.543),
]


def both_fits(kind, parameter, size, rng):
    end = rng.uniform(0, parameter, size) if kind == "uniform" else rng.exponential(parameter, size)
    time, failed, _ = simulate_lives(end, 1, 1, seed=rng)
    return [fit(time, failed, interval="wald") for fit in (fit_life, fit_probability_plot)]


def efficiency(estimates):
    return estimates[:, 0].var(axis=0) / estimates[:, 1].var(axis=0)


rng = np.random.default_rng(0)
for kind, share, parameter, *printed in PRINTED:
    best, line = (fit.parameters for fit in both_fits(kind, parameter, 10**6, rng))
    limit = (((best["std_error"] / best["estimate"]) / (line["std_error"] / line["estimate"])) ** 2).reverse()
    size = int(FAILURES / (1 - share))
    estimates = np.array(
        [[(fit.mu, fit.sigma) for fit in both_fits(kind, parameter, size, rng)] for _ in range(SAMPLES)]
    )
    errors = np.std([efficiency(rng.choice(estimates, SAMPLES)) for _ in range(200)], axis=0)
    for name, *row in zip(("location", "scale"), printed, limit, efficiency(estimates), errors, strict=True):
        print(
            f"{kind:8}{share:4.0%} {name:9}"
            + "printed {:.3f}, formula {:.3f}, simulated {:.3f} ± {:.3f}".format(*row)
        )
