"""Our estimators beside surpyval, reliability and lifelines, on the same simulated data.

    python benchmarks/peers.py [PYTHON]    # the interpreter that has peers.txt installed

Each time is the best of five and includes standard errors. A ratio is printed only where the estimates
and the standard error agree.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from timing import fastest

from prefect_reliability.estimators import fit_competing_risks, fit_life, mean_cumulative, simulate_fleet

HERE = Path(__file__).parent
PEER_SECONDS = 300
MCF_AT = 800.0


def simulate():
    rng = np.random.default_rng(0)
    life, watched = 1000 * rng.weibull(1.8, 1_000_000), rng.uniform(100, 1500, 1_000_000)
    end = rng.uniform(200, 1200, 20_000)
    counts = rng.poisson(rng.gamma(2, 0.5, len(end)) * (end / 350) ** 1.4)
    unit = np.repeat(np.arange(len(end)), counts)
    age = end[unit] * rng.random(len(unit)) ** (1 / 1.4)
    lives = {"time": np.minimum(life, watched), "failed": life <= watched}
    return {**lives, **richer_lives(rng), **repaired(rng), "end": end, "unit": unit, "age": age, "at": MCF_AT}


def richer_lives(rng):
    watched = rng.uniform(100, 1500, 100_000)
    weak = np.where(rng.random(len(watched)) < 0.1, 300 * rng.weibull(1.8, len(watched)), np.inf)
    covariates = rng.normal(size=(len(watched), 3))
    loaded = 1000 * rng.weibull(1.8, len(watched)) * np.exp(covariates @ [-0.3, 0.2, 0.1])
    return {
        "limited_time": np.minimum(weak, watched),
        "limited_failed": weak <= watched,
        "loaded_time": np.minimum(loaded, watched),
        "loaded_failed": loaded <= watched,
        "covariates": covariates,
    }


def repaired(rng):
    end, data = rng.uniform(500, 2000, 5_000), {}
    for kijima in (1, 2):
        events, _ = simulate_fleet(end, 350**-2.2, 2.2, repair_effect=0.5, kijima=kijima, seed=rng)
        columns = {"end": end, "unit": events["unit_id"].to_numpy(), "age": events["age"].to_numpy()}
        data |= {f"kijima{kijima}_{name}": column for name, column in columns.items()}
    return data


def contests(data):
    events = pl.DataFrame({"unit_id": data["unit"], "age": data["age"]})
    units = pl.DataFrame({"unit_id": np.arange(len(data["end"])), "end": data["end"]})

    def shape_and(fit, other):
        error = fit.parameters.filter(parameter="shape")["std_error"][0]
        return [fit.estimate("shape"), fit.estimate(other), error]

    def weibull():
        return shape_and(fit_life(data["time"], data["failed"], interval="wald"), "scale")

    def estimates_and_error(fit, *names):
        return [*map(fit.estimate, names), fit.parameters.filter(parameter=names[0])["std_error"][0]]

    def limited():
        fit = fit_life(data["limited_time"], data["limited_failed"], interval="wald", population="limited")
        return estimates_and_error(fit, "defective_share", "defective_shape", "defective_scale")

    def regression():
        covariates = dict(zip("abc", data["covariates"].T, strict=True))
        fit = fit_life(data["loaded_time"], data["loaded_failed"], interval="wald", covariates=covariates)
        return estimates_and_error(fit, "coef:a", "coef:b", "coef:c", "shape")

    def frailty():
        return shape_and(fit_competing_risks(events, units, interval="wald"), "frailty_variance")

    def imperfect_repair(kijima):
        end, unit, age = (data[f"kijima{kijima}_{name}"] for name in ("end", "unit", "age"))
        fleet = {"unit_id": unit, "age": age}, {"unit_id": np.arange(len(end)), "end": end}
        fit = fit_competing_risks(*fleet, repair="imperfect", kijima=kijima, frailty=False, interval="wald")
        return estimates_and_error(fit, "repair_effect", "form_shape")

    def kijima1():
        return imperfect_repair(1)

    def kijima2():
        return imperfect_repair(2)

    def mcf():
        curve = mean_cumulative(events, units).curve
        return curve.select("estimate", "std_error").row(curve["at"].search_sorted(MCF_AT, "right") - 1)

    yield "Censored Weibull, 1M distinct times", weibull, ["surpyval", "lifelines", "reliability"]
    yield "Limited failure population, 100,000 distinct times", limited, ["surpyval"]
    yield "Weibull regression, 100,000 lives and three covariates", regression, ["surpyval"]
    yield f"Power law with gamma frailty, 20,000 units, {events.height:,} events", frailty, ["surpyval"]
    yield "Mean cumulative function with variance, the same units", mcf, ["surpyval"]
    yield "Imperfect repair, Kijima I, 5,000 units", kijima1, ["surpyval"]
    yield "Imperfect repair, Kijima II, 5,000 units", kijima2, ["surpyval"]


def main(python):
    data = simulate()
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "data.npz"
        np.savez(file, **data)
        for title, work, peers in contests(data):
            seconds, ours = fastest(work)
            print(f"{title}: {seconds:.4f} s")
            for peer in peers:
                command = [python, HERE / "peer_side.py", file, f"{work.__name__}_{peer}"]
                environment = {**os.environ, "MPLBACKEND": "Agg"}
                try:
                    output = subprocess.check_output(
                        command, timeout=PEER_SECONDS, env=environment, text=True
                    )
                except subprocess.TimeoutExpired:
                    print(f"  {peer}: no answer in {PEER_SECONDS} s")
                    continue
                theirs = json.loads(output.splitlines()[-1])
                if np.allclose(theirs["values"], ours, rtol=2e-3, atol=0):
                    print(
                        f"  {peer}: {theirs['seconds']:.3f} s, {theirs['seconds'] / seconds:.1f} times ours"
                    )
                else:
                    print(f"  {peer}: DISAGREES, {theirs['values']} against our {list(ours)}")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else HERE.parent / ".venv-peers/bin/python")
