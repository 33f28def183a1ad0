"""The TOML config, typed and checked."""

from prefect_reliability.schemas.config.load import load_config, parse_config
from prefect_reliability.schemas.config.root import Config

__all__ = ["Config", "load_config", "parse_config"]
