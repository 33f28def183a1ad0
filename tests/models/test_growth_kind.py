"""Growth from config. The tank's failure at 2877 miles is reconstructed."""

import pytest
from group_data import group_data
from pytest import approx
from repairable_data import row

from prefect_reliability.models.kinds.growth import GrowthKind
from prefect_reliability.schemas.config import parse_config
from prefect_reliability.schemas.errors import ConfigError
from prefect_reliability.schemas.tables import conform

CONFIG = """
    [sources.test]
    kind = "maintenance"
    columns = { unit_id = "tank" }
    meters = { miles = "miles" }
    [models.tank]
    kind = "growth"
    scale = "miles"
"""


@pytest.mark.parametrize(
    ("method", "parameter", "value", "mtbf"),
    [("pexp", "growth", 1.6614, 297.2), ("crow_amsaa", "shape", 0.6526, 292.78)],
)
def test_the_tank(printed_data, method, parameter, value, mtbf):
    data = group_data(f'{CONFIG}method = "{method}"', test=(printed_data / "tank.csv").read_text())
    fit = GrowthKind().fit(data, seed=0, delay=None)
    tables = {name: conform(name, table) for name, table in fit.tables.items()}
    assert row(tables["parameters"], parameter=parameter)["estimate"] == approx(value, abs=5e-5)
    assert row(tables["metrics"], metric="current_mtbf")["estimate"] == approx(mtbf, rel=1e-3)
    assert fit.summary.startswith("Reliability is growing") and fit.warnings == ()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('kind = "growth"\nmethod = "crow_amsaa"\ninterval = "asymptotic"', "leave `interval` out"),
        ('kind = "competing_risks"\nmodes = { pump = "P 1", valve = ["p1"] }', "under both"),
    ],
)
def test_settings_that_contradict_each_other_are_config_errors(tmp_path, keys, words):
    with pytest.raises(ConfigError, match=words):
        parse_config(f'[sources.log]\nkind = "warranty"\n[models.m]\n{keys}', tmp_path / "reliability.toml")
