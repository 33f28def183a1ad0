"""Asks a test's own Prefect server what has happened."""

import time

import httpx


def wait_for(condition, seconds=300):
    """The first true value of `condition`. The limit only keeps a fault from hanging the tests."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "It never happened."
        time.sleep(0.5)
    return value


def post(url, path, body=None):
    response = httpx.post(f"{url}{path}", json={} if body is None else body, timeout=60).raise_for_status()
    return response.json() if response.content else None


def events(url, name, resource):
    found = post(
        url, "/events/filter", {"filter": {"event": {"name": [name]}, "resource": {"id": [resource]}}}
    )
    return found["events"]


def flow_runs(url, deployment, *states):
    query = {"deployments": {"name": {"any_": [deployment]}}}
    runs = post(url, "/flow_runs/filter", query)
    return [run for run in runs if not states or run["state_type"] in states]
