"""Life distributions against scipy's, and the renewal solver against a closed form."""

import numpy as np
import pytest
from scipy import stats

from prefect_reliability.estimators.core.distributions import life_distribution
from prefect_reliability.estimators.core.renewal import renewal_function

PEERS = {
    "weibull": stats.weibull_min(2.5, scale=7),
    "lognormal": stats.lognorm(0.4, scale=7),
    "loglogistic": stats.fisk(2.5, scale=7),
}


@pytest.mark.parametrize("name", PEERS)
def test_matches_scipy(name):
    ours, peer, age = life_distribution(name), PEERS[name], np.array([0.5, 3, 7, 15])
    mu, sigma = np.log(7), 0.4
    z = (np.log(age) - mu) / sigma
    assert ours.survival(age, mu, sigma) == pytest.approx(peer.sf(age))
    assert ours.log_cdf(z) == pytest.approx(peer.logcdf(age))
    assert ours.log_pdf(z) - np.log(sigma * age) == pytest.approx(peer.logpdf(age))
    assert ours.quantile(0.1, mu, sigma) == pytest.approx(peer.ppf(0.1))
    assert ours.mean(mu, sigma) == pytest.approx(peer.mean())
    assert ours.z_at_log_sf(ours.log_sf(z)) == pytest.approx(z, abs=1e-5)
    for function, slopes in ((ours.log_pdf, ours.log_pdf_slopes), (ours.log_sf, ours.log_sf_slopes)):
        assert slopes(z)[0] == pytest.approx((function(z + 1e-5) - function(z - 1e-5)) / 2e-5, abs=1e-6)
        assert slopes(z)[1] == pytest.approx((slopes(z + 1e-5)[0] - slopes(z - 1e-5)[0]) / 2e-5, abs=1e-6)


def test_renewal_function_of_the_gamma_of_shape_two():
    ages, renewals = renewal_function(stats.gamma(2).cdf, 10.0)
    assert renewals == pytest.approx(ages / 2 - 0.25 + np.exp(-2 * ages) / 4, abs=1e-4)
