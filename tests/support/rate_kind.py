"""The cheapest of models, with a closed form: failures over exposure. Its options make it misbehave."""

import os
import signal
import time
from contextlib import suppress
from pathlib import Path

import polars as pl

from prefect_reliability.estimators import NotIdentifiableError
from prefect_reliability.tasks import ModelFit, ModelKind


class Rate(ModelKind):
    def fit(self, data, *, seed, delay):
        options = data.model.options
        events, exposure = (
            data.events["quantity"].sum(),
            (data.windows["end:days"] - data.windows["start:days"]).sum(),
        )
        if events > options.get("fail_above", events):
            raise ZeroDivisionError("too many events")
        if not events:
            raise NotIdentifiableError("No failure has been seen.")
        if "die_once" in options and Path(options["die_once"]).exists() and data.group == "A":
            Path(options["die_once"]).unlink()
            os.kill(os.getpid(), signal.SIGKILL)
        if "wait_while" in options and (gate := Path(options["wait_while"])).exists():
            with suppress(FileNotFoundError), gate.open("r+") as file:
                file.write("waiting")
            while gate.exists():
                time.sleep(0.1)
        rate, error = events / exposure, events**0.5 / exposure
        row = {"parameter": "rate", "estimate": rate, "lower": rate - 2 * error, "upper": rate + 2 * error}
        return ModelFit(
            units=data.units.height,
            events=int(events),
            log_likelihood=None,
            tables={"parameters": pl.DataFrame([row])},
            key_metrics=("rate",),
            state={"process": os.getpid()},
        )
