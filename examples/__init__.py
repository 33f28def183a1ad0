"""The demo: two real tables and a simulated fleet, each with its config."""

from datetime import date
from importlib.resources import files
from pathlib import Path

from prefect_reliability.examples.simulated_fleet import simulate_fleet_files
from prefect_reliability.schemas.errors import ConfigError

__all__ = ["write_demo"]

PROJECTS = ("auto", "steel", "fleet")
_MARK = ".prefect-reliability-demo"


def write_demo(folder: str | Path, today: date | None = None) -> list[Path]:
    """Write the demo's projects into `folder`, and return their configs. Files already there are kept.

    The simulated fleet's records end on `today`. Raises `ConfigError` if the folder holds other work.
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
    inbox = target / "fleet" / "inbox"
    if not inbox.exists():
        for name, frame in simulate_fleet_files(today or date.today()).items():
            (inbox / name).parent.mkdir(parents=True, exist_ok=True)
            frame.write_csv(inbox / name)
    return [target / name / "reliability.toml" for name in PROJECTS]
