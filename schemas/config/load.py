"""Reads the config, and turns each mistake into a line that names the key and the fix."""

import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from prefect_reliability.schemas.config.base import suggest
from prefect_reliability.schemas.config.model import CustomModel, ModelConfig
from prefect_reliability.schemas.config.questions import open_questions
from prefect_reliability.schemas.config.renewal import LifeModel, SrpModel
from prefect_reliability.schemas.config.repairable import CompetingRisksModel, GrowthModel
from prefect_reliability.schemas.config.root import Config
from prefect_reliability.schemas.config.sources import SourceConfig
from prefect_reliability.schemas.config.time_scale import TimeScaleModel
from prefect_reliability.schemas.errors import ConfigError

MODEL_KINDS: dict[str, type[ModelConfig]] = {
    "competing_risks": CompetingRisksModel,
    "srp": SrpModel,
    "life": LifeModel,
    "time_scale": TimeScaleModel,
    "growth": GrowthModel,
}


def load_config(path: str | Path = "reliability.toml") -> Config:
    """Read and check a config file.

    Args:
        path: The TOML file.

    Returns:
        The config, with its keys as attributes and its defaults filled in.

    Raises:
        ConfigError: The file cannot be read, or is wrong. The message lists every mistake found.

    Example:
        >>> from prefect_reliability.schemas.config import load_config
        >>> load_config("fleet/reliability.toml").models["injectors"].slots
        6
    """
    file = Path(path).absolute()
    try:
        data = file.read_bytes()
    except OSError as error:
        raise ConfigError(
            f"Cannot read the config {path}: {error.strerror}. "
            "Name it with --config, or write one with `prefect-reliability init FILES...`."
        ) from error
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ConfigError(
            f"{file.name}, line {line}: this is not UTF-8 text. Save the file as UTF-8."
        ) from error
    return parse_config(text, file)


def parse_config(text: str, file: Path) -> Config:
    """Check the text of a config, without reading a file.

    Args:
        text: The config, in TOML.
        file: Where the config would be. Its relative paths start from that folder.

    Returns:
        The config, with its keys as attributes and its defaults filled in.

    Raises:
        ConfigError: The text is wrong. The message lists every mistake found.

    Example:
        >>> from pathlib import Path
        >>> from prefect_reliability.schemas.config import parse_config
        >>> parse_config('sources.cars = { kind = "units", path = "cars.csv" }', Path("cars.toml")).nightly
        '0 2 * * *'
    """
    try:
        raw = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = " Put a Windows path in 'single quotes'." if "\\" in str(error) or "hex" in str(error) else ""
        raise ConfigError(f"{file.name} is not valid TOML: {error}.{hint}") from error
    problems = ["file: unknown key."] if "file" in raw else []
    if isinstance(raw.get("models"), dict):
        raw["models"] = {name: _model(name, table, problems) for name, table in raw["models"].items()}
    config = _validate(Config, {**raw, "file": file}, (), problems)
    if not problems:
        problems.extend(_broken_references(config))
    if problems:
        raise ConfigError("\n".join(f"{file.name}: {problem}" for problem in problems))
    config._questions = open_questions(text)
    return config


def raise_if_unsettled(config: Config) -> None:
    """Raise `ConfigError`, listing the questions that `init` left in the config and that are still open."""
    if config.open_questions:
        lines = [f"{config.file.name}, {question}" for question in config.open_questions]
        raise ConfigError("\n".join(["Nothing was run. First settle each line marked EDIT:", *lines]))


def require_source(config: Config, name: str) -> SourceConfig:
    """Raises `ConfigError` where there is no such source."""
    if name not in config.sources:
        raise ConfigError(f"There is no source {name!r}. {suggest(name, config.sources)}")
    return config.sources[name]


def _model(name: str, table: Any, problems: list[str]) -> ModelConfig:
    kind = table.get("kind") if isinstance(table, dict) else None
    model = None
    if not isinstance(kind, str):
        problems.append(f"models.{name}.kind: this key is required. Choose from: {', '.join(MODEL_KINDS)}.")
    elif kind in MODEL_KINDS or ":" in kind:
        model = _validate(MODEL_KINDS.get(kind, CustomModel), table, ("models", name), problems)
    else:
        problems.append(
            f"models.{name}.kind: {kind!r} is not a known kind of model. {suggest(kind, MODEL_KINDS)}"
        )
    return model or ModelConfig(kind="")


def _validate(section: type[BaseModel], table: Any, prefix: tuple[str, ...], problems: list[str]) -> Any:
    try:
        return section.model_validate(table)
    except ValidationError as error:
        by_key: dict[str, str] = {}
        for fault in error.errors():
            key = ".".join((*prefix, *_written_path(table, fault)))
            # A key that takes one of several types fails once for each: the message about its value wins.
            if key not in by_key or not fault["type"].endswith("_type"):
                by_key[key] = _explain(section, fault)
        shallow = {key for key in by_key for other in by_key if key and other.startswith(f"{key}.")}
        problems.extend(
            f"{key}: {text}".removeprefix(": ") for key, text in by_key.items() if key not in shallow
        )
        return None


def _written_path(table: Any, fault: Any) -> list[str]:
    """The fault's location, without the type names that pydantic puts into it."""
    path = []
    for part in fault["loc"]:
        if isinstance(table, dict) and part in table:
            path.append(str(part))
            table = table[part]
    return [*path, str(fault["loc"][-1])] if fault["type"] == "missing" else path


def _explain(section: type[BaseModel], fault: Any) -> str:
    given = fault["input"]
    match fault["type"]:
        case "extra_forbidden":
            return f"unknown key. {suggest(str(fault['loc'][-1]), _keys_at(section, fault['loc'][:-1]))}"
        case "missing":
            return "this key is required."
        case "literal_error":
            choices = fault["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
            return f"{given!r} is not allowed. {suggest(str(given), choices)}"
        case "value_error":
            return str(fault["ctx"]["error"]).rstrip(".") + "."
        case "list_type":
            return f"must be a list, such as [{given!r}]."
    return f"{fault['msg'].replace('Input should', 'must')}, not {given!r}."


def _keys_at(section: type[BaseModel], location: tuple[Any, ...]) -> list[str]:
    for part in location:
        if part in section.model_fields:
            section = next(_sections_in(section.model_fields[part].annotation), section)
    return [name for name, field in section.model_fields.items() if not field.exclude]


def _sections_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if not get_args(annotation) and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in get_args(annotation):
        yield from _sections_in(inner)


def _broken_references(config: Config) -> Iterator[str]:
    """Names that one table uses and no other defines."""
    if not config.sources:
        yield "there is no source. Add a [sources.<name>] table with `kind` and `path`."
    for section in ("kpis", "policies", "forecasts", "spares", "warnings"):
        for name, table in getattr(config, section).items():
            if table.model not in config.models:
                yield f"{section}.{name}.model: there is no model {table.model!r}. {suggest(table.model, config.models)}"
    for name, policy in config.policies.items():
        if policy.model in config.models and (misfit := policy.misfit(config.models[policy.model])):
            yield f"policies.{name}.{misfit[0]}: {misfit[1]}."
    meters = sorted({"days", *(meter for source in config.sources.values() for meter in source.meters)})
    for name, model in config.models.items():
        for key, scales in (
            ("scale", model.age_scales()),
            ("limit", model.limit),
            ("usage_rate", model.usage_rate),
        ):
            for scale in scales:
                if scale not in meters:
                    yield f"models.{name}.{key}: no source has a meter {scale!r}. {suggest(scale, meters)}"
        for source in model.where.get("source", []):
            if source not in config.sources:
                yield f"models.{name}.where.source: there is no source {source!r}. {suggest(source, config.sources)}"
