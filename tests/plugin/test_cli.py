"""Help and mistakes: the right exit status, no traceback, and no wait for Prefect."""

import os
import socket
import subprocess
import sys

import pytest

from prefect_reliability.cli import exit_status

SOURCE = "\n[sources.s]\nkind = 'units'\n"


@pytest.mark.parametrize(
    ("top", "arguments", "words"),
    [
        ("keep_run = 3", ["run"], "Did you mean 'keep_runs'?"),
        ("nightly = 'at two'", ["serve"], "not a valid cron schedule"),
        ("nightly = '0 2 31 2 *'", ["serve"], "not a valid cron schedule"),
        ("timezone = 'Europe/Berln'", ["status"], "'Europe/Berlin'"),
        ("", ["run", "--as-of", "31/12/2024"], "Write it as 2024-12-31"),
        ("", ["run", "--config", "other.toml"], "other.toml"),
        ("", ["run", "--asof"], "--asof"),
        ("", ["rn"], "rn"),
        ("models.m.kind = 'nowhere:Kind'", ["run"], "cannot be imported"),
    ],
)
def test_a_mistake_exits_2_with_its_remedy(tmp_path, monkeypatch, capsys, top, arguments, words):
    (tmp_path / "reliability.toml").write_text(top + SOURCE)
    monkeypatch.chdir(tmp_path)
    assert exit_status(arguments) == 2
    assert words in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["reliability.toml"]


def test_help_and_config_errors_import_nothing_heavy(tmp_path):
    code = (
        "import sys; from prefect_reliability.cli import _COMMANDS, exit_status\n"
        "print([exit_status(a) for a in [['--help'], *([c, '--help'] for c in _COMMANDS), ['run'], ['serve']]])\n"
        "print({'prefect', 'great_expectations', 'numba'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.splitlines()[-2:] == [str([0] * 8 + [2, 2]), "set()"]


def test_a_name_that_the_terminal_cannot_encode_is_escaped(tmp_path):
    command = [sys.executable, "-m", "prefect_reliability", "init", "log.csv"]
    (tmp_path / "log.csv").write_text("Hours,Größe\n20,a\n35,b\n", encoding="utf-8")
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | {"PYTHONIOENCODING": "ascii"}, capture_output=True
    )
    assert (done.returncode, rb"Gr\xf6\xdfe" in done.stdout) == (0, True), done.stderr


def test_a_server_that_does_not_answer_is_named(tmp_path, capsys):
    from prefect.settings import PREFECT_API_URL, PREFECT_CLIENT_MAX_RETRIES, temporary_settings

    (tmp_path / "reliability.toml").write_text(SOURCE)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{ours.getsockname()[1]}"
        with temporary_settings({PREFECT_API_URL: f"http://{address}/api", PREFECT_CLIENT_MAX_RETRIES: 0}):
            assert exit_status(["run", "--config", str(tmp_path / "reliability.toml")]) == 1
    assert address in capsys.readouterr().err
