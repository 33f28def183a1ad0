"""What a user does with `init`: start a project from files, settle its questions, and run it."""

import re

from prefect_reliability.cli.init import init
from prefect_reliability.pipeline.check import check_inputs
from prefect_reliability.pipeline.stages import run_pipeline
from prefect_reliability.schemas.config import load_config


def start(folder, *files):
    config = folder / "reliability.toml"
    assert init(*files, config=config) == 0
    return config


def questions(config):
    return {one.setting: one.text for one in load_config(config).open_questions}


def accept(config):
    """Take each question's proposal, or go on in spite of it."""
    text = re.sub(r"(?m)^# (.*  # EDIT:)", r"\1", config.read_text())
    config.write_text(re.sub(r"(?m)^# EDIT:.*\n", "", text))
    return config


def counts(config, as_of):
    """The one group that the one model would be fitted to."""
    found = check_inputs(load_config(config), as_of)
    assert found.exit_status == 0, found
    ((group,),) = (model.groups for model in found.models)
    return group


def run(config, as_of="2024-01-01", *, forecast=False):
    if not forecast:  # It has tests of its own, and is most of a run's time.
        config.write_text(re.sub(r"\[forecasts.*\n.*\n.*\n", "", config.read_text()))
    result = run_pipeline(config, as_of)
    assert result.problems == ()
    return result.tables
