"""Each mistake in a config is named by its key, with a fix."""

import pytest

from prefect_reliability.schemas.config import load_config
from prefect_reliability.schemas.errors import ConfigError

GOOD = """
[sources.claims]
kind = "warranty"
path = "claims.csv"
meters = { miles = "Odometer" }

[models.claims]
kind = "competing_risks"
where = { source = "claims", Year = [2020, 2021] }

[policies.overhaul]
model = "claims"
planned_cost = 400
failure_cost = 5000
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_reads_a_file_as_windows_saves_it(tmp_path, encoding):
    (tmp_path / "r.toml").write_bytes(GOOD.replace("\n", "\r\n").encode(encoding))
    config = load_config(tmp_path / "r.toml")
    assert config.models["claims"].where == {"source": ["claims"], "Year": ["2020", "2021"]}
    assert config.warehouse_path == tmp_path / "reliability.duckdb"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("meters", "metres", "sources.claims.metres: unknown key. Did you mean 'meters'?"),
        ("where =", "group = 1\nwhere =", "models.claims.group: unknown key. Did you mean 'group_by'?"),
        (
            "where =",
            'group_by = "Plant"\nwhere =',
            "models.claims.group_by: must be a list, such as ['Plant']",
        ),
        ("where =", 'scale = "mile"\nwhere =', "no source has a meter 'mile'. Did you mean 'miles'?"),
        (
            '"warranty"',
            '"waranty"',
            "sources.claims.kind: 'waranty' is not allowed. Did you mean 'warranty'?",
        ),
        ("competing_risks", "competing", "Did you mean 'competing_risks'?"),
        ("competing_risks", "srp", "models.claims.slots: this key is required"),
        ('model = "claims"', 'model = "claim"', "policies.overhaul.model: there is no model 'claim'"),
        ("5000", "-1", "policies.overhaul.failure_cost: must be greater than 0, not -1"),
        ("5000", "{ pump = -1 }", "policies.overhaul.failure_cost.pump: must be greater than or equal to 0"),
        ("[policies.", "[policy.", "policy: unknown key. Did you mean 'policies'?"),
        ("= 400", "400", "is not valid TOML"),
    ],
)
def test_a_mistake_names_its_key(tmp_path, old, new, message):
    (tmp_path / "r.toml").write_text(GOOD.replace(old, new))
    with pytest.raises(ConfigError) as raised:
        load_config(tmp_path / "r.toml")
    assert message in str(raised.value)


@pytest.mark.parametrize("key", ["url_env", "url_block"])
@pytest.mark.parametrize("table", ["[destinations.bi]", '[sources.cars]\nkind = "units"\nquery = "SELECT 1"'])
def test_a_database_url_in_the_config_is_refused_and_not_repeated(tmp_path, table, key):
    (tmp_path / "r.toml").write_text(f'{GOOD}\n{table}\n{key} = "postgresql://ann:hunter2@db/fleet"')
    with pytest.raises(ConfigError, match="Keep the URL itself out of the config") as raised:
        load_config(tmp_path / "r.toml")
    assert "hunter2" not in str(raised.value)
