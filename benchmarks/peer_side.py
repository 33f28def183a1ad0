"""The peers' half of peers.py, run in their own environment: `peer_side.py DATA.npz NAME`."""

import json
import sys
import warnings

import numpy as np
from timing import fastest


def weibull_surpyval(data):
    import surpyval

    time, censored = data["time"], (~data["failed"]).astype(int)

    def work():
        fit = surpyval.Weibull.fit(time, censored)
        return [fit.params[1], fit.params[0], np.asarray(fit.standard_errors())[1]]

    return work


def weibull_lifelines(data):
    from lifelines import WeibullFitter

    time, failed = data["time"], data["failed"]

    def work():
        fit = WeibullFitter().fit(time, failed, timeline=[1.0])
        return [fit.rho_, fit.lambda_, np.sqrt(fit.variance_matrix_.iloc[1, 1])]

    return work


def weibull_reliability(data):
    from reliability.Fitters import Fit_Weibull_2P

    failures, survivors = data["time"][data["failed"]], data["time"][~data["failed"]]

    def work():
        fit = Fit_Weibull_2P(failures, survivors, show_probability_plot=False, print_results=False)
        return [fit.beta, fit.alpha, fit.beta_SE]

    return work


def limited_surpyval(data):
    import surpyval

    time, censored = data["limited_time"], (~data["limited_failed"]).astype(int)

    def work():
        fit = surpyval.Weibull.fit(time, censored, lfp=True)
        return [fit.lfp_p, fit.params[1], fit.params[0], np.asarray(fit.standard_errors())[2]]

    return work


def regression_surpyval(data):
    import surpyval

    time, censored = data["loaded_time"], (~data["loaded_failed"]).astype(int)

    def work():
        fit = surpyval.WeibullAFT.fit(time, data["covariates"], censored)
        # Its coefficients speed up ageing, where ours lengthen life.
        return [*-fit.params[2:], fit.params[1], np.asarray(fit.standard_errors())[2]]

    return work


def _histories(data):
    """Ages, units and end flags in one table, sorted by unit and age."""
    ends = data["end"]
    age, unit = np.concatenate([data["age"], ends]), np.concatenate([data["unit"], np.arange(len(ends))])
    order = np.lexsort((age, unit))
    return age[order], unit[order], (order >= len(data["age"])).astype(int)


def frailty_surpyval(data):
    from surpyval.recurrent import CrowAMSAA

    histories = _histories(data)

    def work():
        fit = CrowAMSAA.fit(*histories, frailty="gamma")
        return [fit.baseline_params[1], fit.theta, np.asarray(fit.standard_errors())[1]]

    return work


def mcf_surpyval(data):
    from surpyval.recurrent import NonParametricCounting

    histories, at = _histories(data), float(data["at"])

    def work():
        fit = NonParametricCounting.fit(*histories)
        last = np.searchsorted(fit.x, at, side="right") - 1
        return [fit.mcf_hat[last], np.sqrt(fit.var[last])]

    return work


def _imperfect_repair(data, kijima):
    from surpyval.recurrent import GeneralizedRenewal

    histories = _histories({name: data[f"kijima{kijima}_{name}"] for name in ("end", "unit", "age")})

    def work():
        fit = GeneralizedRenewal.fit(*histories, kijima="i" * kijima)
        return [1 - fit.q, fit.model.params[1], np.asarray(fit.standard_errors())[0]]

    return work


def kijima1_surpyval(data):
    return _imperfect_repair(data, 1)


def kijima2_surpyval(data):
    return _imperfect_repair(data, 2)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    seconds, values = fastest(globals()[sys.argv[2]](dict(np.load(sys.argv[1]))))
    print(json.dumps({"seconds": seconds, "values": [float(value) for value in values]}))
