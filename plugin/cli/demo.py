"""The `demo` command."""

from pathlib import Path

from prefect_reliability.cli.run import prefect_session, run_config
from prefect_reliability.examples import write_demo
from prefect_reliability.schemas.config import load_config


def demo(directory: Path = Path("demo")) -> int:
    """Write the examples into `directory`, and run each."""
    configs = [load_config(path) for path in write_demo(directory)]
    with prefect_session():
        return max([run_config(config, None) for config in configs])
