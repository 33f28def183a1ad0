"""The demo: two real tables and a simulated fleet, each with its config, and simulated warranty claims."""

from datetime import date
from importlib.resources import files
from pathlib import Path

from prefect_reliability.examples.simulated_fleet import simulate_fleet_files
from prefect_reliability.examples.simulated_warranty import simulate_warranty_files
from prefect_reliability.schemas.errors import ConfigError

__all__ = ["write_demo"]

PROJECTS = ("auto", "steel", "fleet")
_SIMULATED = {"fleet/inbox": simulate_fleet_files, "warranty": simulate_warranty_files}
_MARK = ".prefect-reliability-demo"


def write_demo(folder: str | Path, today: date | None = None) -> list[Path]:
    """Write the demo's data and configs, without running them. Files that are already there are kept.

    Args:
        folder: A new or empty folder, or one that holds the demo already.
        today: The day on which the simulated records end. By default, today.

    Returns:
        The paths of the configs.

    Raises:
        ConfigError: The folder holds other work.

    Example:
        >>> from prefect_reliability.examples import write_demo
        >>> [config.parent.name for config in write_demo("another-demo")]
        ['auto', 'steel', 'fleet']
    """
    target = Path(folder)
    if target.exists() and not (target / _MARK).exists() and (target.is_file() or any(target.iterdir())):
        raise ConfigError(f"{target} exists and is not a demo folder. Name a new or empty folder.")
    target.mkdir(parents=True, exist_ok=True)
    (target / _MARK).touch()
    for name in (*PROJECTS, "printed"):
        (target / name).mkdir(exist_ok=True)
        for packaged in files(__name__).joinpath(name).iterdir():
            if (
                packaged.name.endswith((".toml", ".csv", ".md"))
                and not (target / name / packaged.name).exists()
            ):
                (target / name / packaged.name).write_bytes(packaged.read_bytes())
    for place, simulate in _SIMULATED.items():
        if not (inbox := target / place).exists():
            for name, frame in simulate(today or date.today()).items():
                (inbox / name).parent.mkdir(parents=True, exist_ok=True)
                frame.write_csv(inbox / name)
    return [target / name / "reliability.toml" for name in PROJECTS]
