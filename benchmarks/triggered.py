"""A triggered run that touches one of 200 groups, beside the first run, on simulated claims.

Both are runs of the triggered deployment under `serve`. Each is timed by the server from Running to Completed.
The time from the file's landing, which adds the settling, the debounce and a new process, is printed too.
"""

import argparse
import json
import os
import re
import secrets
import subprocess
import sys
import tempfile
import time
from datetime import date, timedelta
from pathlib import Path

import httpx
import numpy as np
import polars as pl

CONFIG = """
name = "benchmark"
settle_seconds = 1

[sources.units]
kind = "units"
path = "units.csv"

[sources.claims]
kind = "warranty"
path = "claims/*"

[policies.overhaul]
model = "claims"
planned_cost = 3000
failure_cost = 2000

[models.claims]
group_by = ["plant"]
"""
# A quick fit and a slow one, each with the units in a group: the ratio turns on what a fit costs.
KINDS = {"competing_risks": ('kind = "competing_risks"', 500), "srp": ('kind = "srp"\nslots = 6', 50)}
SIGN_IN = ("benchmark", secrets.token_urlsafe())
SHAPES = {"Cooling": 1.5, "Electrical": 0.8, "Gearbox": 2.2}


def simulate(groups, size):
    """Units up to five years old, with gamma frailty and one claim a mode expected in 1,000 days."""
    rng, count, today = np.random.default_rng(0), groups * size, np.datetime64(date.today())
    age, frailty = rng.integers(200, 1800, count), rng.gamma(2.0, 0.5, count)
    units = pl.DataFrame(
        {"unit_id": np.arange(count), "in_service_date": today - age, "plant": np.arange(count) % groups}
    )
    claims = []
    for mode, shape in SHAPES.items():
        unit = np.repeat(np.arange(count), rng.poisson(frailty * (age / 1000) ** shape))
        at = np.ceil(age[unit] * rng.random(len(unit)) ** (1 / shape)).astype(int)
        claims.append(pl.DataFrame({"unit_id": unit, "date": today - age[unit] + at, "mode": mode}))
    return units, pl.concat(claims).with_row_index("event_id")


def wait_for(condition, server):
    while not (value := condition()):
        if server.poll() is not None:
            sys.exit("`serve` ended early.")
        time.sleep(0.5)
    return value


def deliver(folder, name, claims, url, server):
    """Drop a file, and wait for the run that it triggers."""

    def ended():
        query = {
            "flow_runs": {"state": {"type": {"any_": ["COMPLETED", "FAILED", "CRASHED"]}}},
            "sort": "START_TIME_ASC",
        }
        return httpx.post(f"{url}/api/flow_runs/filter", json=query, auth=SIGN_IN, timeout=120).json()

    before, began = len(ended()), time.monotonic()
    claims.write_csv(folder / "claims" / name)
    [run] = wait_for(lambda: ended()[before:], server)
    waited = time.monotonic() - began
    if run["state_type"] != "COMPLETED":
        sys.exit(run["state"]["message"])
    latest = folder / "published" / "latest"
    refitted = (~pl.read_parquet(latest / "fits.parquet")["reused"]).sum()
    stages = json.loads((latest / "manifest.json").read_text())["seconds"]
    print(
        f"{name}: {refitted} groups fitted in a run of {run['total_run_time']:.1f} s, {waited:.1f} s after landing"
    )
    print("   ", ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in stages.items()))
    return run["total_run_time"], waited


def main(groups, kind):
    model, size = KINDS[kind]
    units, claims = simulate(groups, size)
    print(f"{kind}: {groups} groups, {units.height:,} units, {claims.height:,} claims")
    late = claims.filter(pl.col("date") < date.today() - timedelta(30)).tail(1)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "claims").mkdir()
        (folder / "reliability.toml").write_text(CONFIG + model)
        units.write_csv(folder / "units.csv")
        env = {key: value for key, value in os.environ.items() if key != "PREFECT_API_URL"}
        env.update(PREFECT_HOME=str(folder / "prefect"), PREFECT_SERVER_API_PORT="0")
        env["PREFECT_SERVER_API_AUTH_STRING"] = ":".join(SIGN_IN)
        log = folder / "serve.log"
        with log.open("w") as output:
            command = [sys.executable, "-m", "prefect_reliability", "serve"]
            server = subprocess.Popen(command, cwd=folder, env=env, stdout=output, stderr=output)
        try:
            url = wait_for(lambda: re.search(r"Prefect: +(\S+)", log.read_text()), server)[1]
            first = deliver(folder, "first.csv", claims.join(late, on="event_id", how="anti"), url, server)
            second = deliver(folder, "triggered.csv", late, url, server)
        finally:
            server.terminate()
            server.wait()
    print(f"Triggered run / first run: {second[0] / first[0]:.2f} (target: at most 0.25)")
    print(f"The same from the file's landing: {second[1] / first[1]:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--groups", type=int, default=200)
    parser.add_argument("--kind", choices=KINDS, default="competing_risks")
    main(**vars(parser.parse_args()))
