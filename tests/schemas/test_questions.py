"""A question that `init` leaves in a config stops a run, and any way of settling it lets the run go on."""

import pytest

from prefect_reliability.cli import exit_status
from prefect_reliability.pipeline.run import open_run
from prefect_reliability.schemas.config import parse_config
from prefect_reliability.schemas.errors import ConfigError

SOURCE = '[sources.log]\nkind = "maintenance"\npath = "log.csv"\n'
LINE = "# actions = { failure = [\"CRM\"] }  # EDIT: (required) Which values of 'Type' are failures?\n"


def asked(text, tmp_path):
    return [(one.line, one.setting) for one in parse_config(text, tmp_path / "a.toml").open_questions]


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_a_marked_comment_is_an_open_question(end, tmp_path):
    text = f"{SOURCE}{LINE}# EDIT: (required) Are these all the units?\n".replace("\n", end)
    assert asked(text, tmp_path) == [(4, "sources.log.actions"), (5, "sources.log")]


@pytest.mark.parametrize(
    "lines",
    [
        LINE.removeprefix("# "),
        f'{LINE}actions.failure = ["PRM"]\n',
        f'{LINE}[sources.log.actions]\nfailure = ["PRM"]\n',
        "# max_rejected = 1.0  # EDIT: the file would be refused\n",
    ],
    ids=["uncommented", "on another line", "in a table", "from an earlier version"],
)
def test_these_stop_nothing(lines, tmp_path):
    assert asked(SOURCE + lines, tmp_path) == []


def test_the_key_of_another_table_settles_nothing(tmp_path):
    other = SOURCE.replace("log]", "other]") + 'actions.failure = ["CRM"]\n'
    assert asked(SOURCE + LINE + other, tmp_path) == [(4, "sources.log.actions")]


def test_no_run_starts_and_nothing_is_written(tmp_path, capsys):
    config = tmp_path / "reliability.toml"
    config.write_text(SOURCE + LINE)
    with pytest.raises(ConfigError, match=r"line 4, .* Which values of 'Type'"), open_run(config):
        pass
    for command in ("run", "serve"):
        assert exit_status([command, "--config", str(config)]) == 2
        assert "Which values of 'Type'" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [config]
