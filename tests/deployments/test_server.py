"""Finding a server, its password, and what happens on a Prefect that has moved its inner parts."""

import os
import socket
import subprocess
import sys

import httpx
import pytest
from prefect.context import use_profile
from prefect.settings import PREFECT_API_URL, Profile

from prefect_reliability.deployments import access, server


def test_the_password_is_kept_unless_others_could_read_it(tmp_path):
    first = access.stored_password(tmp_path)
    assert access.stored_password(tmp_path) == first != access.stored_password(tmp_path / "other")
    access.password_file(tmp_path).chmod(0o644)
    assert access.stored_password(tmp_path) != first
    assert access.password_file(tmp_path).stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("variable", "remedy"), [(False, "the Prefect profile 'staging'"), (True, "or unset PREFECT_API_URL")]
)
def test_a_server_that_is_down_is_traced_to_where_its_url_is_set(monkeypatch, variable, remedy):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{deaf.getsockname()[1]}/api"
        if variable:
            monkeypatch.setenv("PREFECT_API_URL", url)
        profile = Profile(name="staging", settings={PREFECT_API_URL: url})
        with (
            use_profile(profile, override_environment_variables=True),
            pytest.raises(server.ServerError, match=remedy),
            server.prefect_api(),
        ):
            pass


def test_without_prefect_s_queues_they_are_given_time_instead(monkeypatch):
    pauses = []
    monkeypatch.setitem(sys.modules, "prefect.events.worker", None)
    monkeypatch.setattr(server.time, "sleep", pauses.append)
    server._send_what_is_waiting()
    assert pauses == [server._FLUSH_SECONDS]


def test_without_prefect_s_app_its_command_serves_with_the_password(tmp_path):
    code = (
        "import sys; sys.modules['prefect.server.api.server'] = None\n"
        "from prefect_reliability.deployments.server_process import main; main('embedded', 0, [])"
    )
    env = os.environ | {"PREFECT_HOME": str(tmp_path), "PREFECT_SERVER_API_AUTH_STRING": "me:secret"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-P", "-c", code], env=env, **pipes) as process:
        url = f"http://127.0.0.1:{int(process.stdout.readline())}/api/hello"
        answers = [httpx.get(url, auth=auth, timeout=60).status_code for auth in (None, ("me", "secret"))]
    assert answers == [401, 200]
    with pytest.raises(httpx.ConnectError):
        httpx.get(url)
