"""`init` at a real pseudo-terminal."""

import os
import select
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from starting import questions

from prefect_reliability.schemas.config import load_config

pty = pytest.importorskip("pty")

ORDERS = Path(__file__).parents[1] / "cases" / "init" / "order-type" / "iw39.csv"
# A test run in the background inherits an ignored SIGINT, which a user's shell does not pass on.
MAIN = """import signal; signal.signal(signal.SIGINT, signal.default_int_handler)
from prefect_reliability.cli import main; main()"""
PROMPT = b"Enter to decide later]: "


def converse(folder, replies, *flags):
    """Type each reply at its prompt, or send it if it is a signal. Returns the exit status and the screen."""
    ours, theirs = pty.openpty()
    command = [sys.executable, "-c", MAIN, "init", ORDERS, *flags]
    screen, typed = b"", 0
    with subprocess.Popen(command, cwd=folder, stdin=theirs, stdout=theirs, stderr=theirs) as process:
        os.close(theirs)
        try:
            while select.select([ours], [], [], 120)[0] and (more := _read(ours)):
                screen += more
                if screen.count(PROMPT) > typed:
                    reply, typed = replies[typed], typed + 1
                    os.write(ours, reply) if isinstance(reply, bytes) else process.send_signal(reply)
            assert typed == len(replies), screen
            return process.wait(60), screen.decode()
        finally:
            process.kill()
            os.close(ours)


def _read(terminal):
    try:
        return os.read(terminal, 4096)
    except OSError:  # Linux's way of saying that the other side has closed.
        return b""


def test_answers_go_into_the_config_and_a_bad_one_is_asked_again(tmp_path):
    status, screen = converse(tmp_path, [b"2\n", b"yes\n", b"1\n", b"5\n"])
    assert status == 0
    assert "'CRM', 98 rows, such as 'LEAK REPAIR'" in screen
    assert "Type a number (1-5)." in screen
    config = load_config(tmp_path / "reliability.toml")
    assert config.open_questions == ()
    assert config.sources["iw39"].actions == {"failure": ["CRM"], "preventive": ["PRM"], "ignore": ["PDM"]}


@pytest.mark.parametrize(("replies", "flags"), [([b"\n"], []), ([b"\x04"], []), ([], ["--no-input"])])
def test_a_question_that_is_not_answered_stays_in_the_config(replies, flags, tmp_path):
    assert converse(tmp_path, replies, *flags)[0] == 0
    assert list(questions(tmp_path / "reliability.toml")) == ["sources.iw39.actions"]


def test_an_interrupt_writes_nothing(tmp_path):
    status, screen = converse(tmp_path, [signal.SIGINT])
    assert (status, list(tmp_path.iterdir())) == (2, [])
    assert "Nothing was written" in screen
    assert "Traceback" not in screen
