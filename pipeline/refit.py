"""Decides which groups have work to be done, and what is published for each once the fits are in.

`prepare_refit` and `finish_refit` open the warehouse briefly. The batches between them can run anywhere.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any

import polars as pl

from prefect_reliability.estimators.core.incomplete import ReportingDelay
from prefect_reliability.models.delay import reporting_delay
from prefect_reliability.models.fitted import FittedGroup, label
from prefect_reliability.models.fitting import Attempt, explain, outcome
from prefect_reliability.models.registry import model_kind
from prefect_reliability.pipeline.fit_keys import fit_key, method_key, settings_key, steps_key, work_key
from prefect_reliability.pipeline.group_work import Batch, Done, GroupWork, steps_of
from prefect_reliability.pipeline.influence import warn_of_influence
from prefect_reliability.pipeline.ingest import standing_refusals
from prefect_reliability.pipeline.inputs import read_model
from prefect_reliability.pipeline.kept_work import MOST_UNITS, Handover, KeptWork, forget_others
from prefect_reliability.pipeline.results import refusal_lines
from prefect_reliability.pipeline.run import Run
from prefect_reliability.progress import note
from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.config.places import work_folder
from prefect_reliability.schemas.errors import ConfigError, WarehouseError
from prefect_reliability.schemas.model_input import GroupData
from prefect_reliability.warehouse import Warehouse
from prefect_reliability.warehouse.history import FIT_HISTORY, GoodFit, History
from prefect_reliability.wording import counted

# Each Prefect task costs milliseconds, and more as their number grows. This many keep a cluster busy.
MOST_BATCHES = 48


@dataclass
class _PendingModel:
    """One model's groups, with the key of each one's fit, or else the `blocked_reason` to fitting any."""

    name: str
    groups: list[GroupData]
    keys: list[str] = field(default_factory=list)
    delay: ReportingDelay | None = None
    alerts: pl.DataFrame | None = None
    blocked_reason: str | None = None
    has_data: bool = True


class PendingFits:
    """A refit that has read its data. `batches` holds the groups whose work no earlier run has left whole."""

    def __init__(
        self, config: Config, models: list[_PendingModel], stored: dict[str, bytes], refused: dict[str, str]
    ) -> None:
        self.models = models
        self.stored = stored
        self.refused = refused
        self.attempts: dict[str, Attempt] = {}
        self.prepared: dict[str, Mapping[str, Any]] = {}
        """By the key of the fit, as are the others."""
        self.kept: dict[str, KeptWork] = {}
        pieces = {}
        for model in models:
            steps = steps_of(config, model.name, len(model.groups))
            shared = steps_key(config, model.name, len(model.groups))
            for key, data in zip(model.keys, model.groups, strict=False):
                if steps and data.running.height <= MOST_UNITS:
                    self.kept[key] = KeptWork(
                        work_folder(config.warehouse_path), work_key(data, key, shared), steps
                    )
                if key in stored and key in self.kept and self.kept[key].is_whole:
                    self.prepared[key] = self.kept[key]
                elif steps or key not in stored:
                    pieces[key] = GroupWork(data, model.delay, config.seed, stored.get(key), steps)
        order = sorted(
            pieces, key=lambda key: -(pieces[key].data.events.height + pieces[key].data.windows.height)
        )
        count = min(len(order), MOST_BATCHES)
        self.batches = [Batch({key: pieces[key] for key in order[first::count]}) for first in range(count)]

    def receive(self, done: dict[str, Done]) -> None:
        """Empties `done`, which a task runner may hold to the end of the flow."""
        while done:
            key, (ended, prepared) = done.popitem()
            if key not in self.stored:
                self.attempts[key] = ended
            on_disk = ended.content is not None and key in self.kept and self.kept[key].keep(prepared)
            self.prepared[key] = self.kept[key] if on_disk else Handover(prepared)

    def lose(self, batch: Batch, error: Exception) -> None:
        """The batch's task failed. A stored fit stands, and the later stages do what was to follow it."""
        failed = Attempt(error=explain(error))
        self.attempts.update({key: failed for key in batch.pieces if key not in self.stored})


class Fits:
    """Every model and group after a refit."""

    def __init__(self, refused: dict[str, str]) -> None:
        self.groups: list[FittedGroup] = []
        self.with_data: list[FittedGroup] = []
        """The groups whose units could be read, and so can be planned for."""
        self.alerts: list[pl.DataFrame] = []
        self.refused = refused
        self.record = pl.DataFrame(schema=FIT_HISTORY)

    @property
    def problems(self) -> tuple[str, ...]:
        """Each refused source, and each fit that is not current. Groups that share a fault share a line."""
        faults: dict[tuple[str, str, str | None], list[str | None]] = {}
        for one in self.groups:
            if one.status in ("held", "failed"):
                faults.setdefault((one.data.name, one.status, one.reason), []).append(one.data.group)
        lines = refusal_lines(self.refused)
        for (model, status, reason), groups in faults.items():
            which = label(model, groups[0] if len(groups) == 1 else f"{len(groups)} groups")
            lines.append(f"Model {which} {'is held' if status == 'held' else 'failed'}: {reason}")
        return tuple(lines)


def prepare_refit(run: Run) -> PendingFits:
    config = run.config
    with run.stage("exposure", "Reading the warehouse"):
        refused = standing_refusals(config)
        models = [_read_model(run, name, refused) for name in config.models]
        with Warehouse(config.warehouse_path).connect() as connection:
            stored = History(connection).reusable([key for model in models for key in model.keys], run.as_of)
        return PendingFits(config, models, stored, refused)


def _read_model(run: Run, name: str, refused: dict[str, str]) -> _PendingModel:
    config, settings = run.config, run.config.models[name]
    note(f"Building the observation windows of {name}")
    model_kind(settings.kind)
    try:
        groups, alerts = read_model(config, name, run.as_of)
    except (WarehouseError, OSError):
        raise
    except Exception as error:
        known = _last_good(run, name)
        # Settings that have worked before are no mistake in the config: the data has changed under them.
        if isinstance(error, ConfigError) and not known and not refused:
            raise
        blanks = [_without_data(run, name, group) for group in sorted(known, key=str) or [None]]
        return _PendingModel(name, blanks, blocked_reason=explain(error), has_data=False)

    model = _PendingModel(name, groups, alerts=alerts)
    try:
        model.delay = reporting_delay(groups)
    except Exception as error:
        model.blocked_reason = f"The reporting delay could not be estimated: {explain(error)}"
    if lacking := sorted(refused.keys() & {source for data in groups for source in data.sources}):
        # A fit to what remains would look right, and understate the failures.
        model.blocked_reason = f"Not refitted, because the source {' and '.join(lacking)} was refused."
    if model.blocked_reason:
        return model
    method = method_key(settings, config.seed, model.delay)
    model.keys = [fit_key(data, method) for data in groups]
    return model


def _without_data(run: Run, name: str, group: str | None) -> GroupData:
    settings, empty = run.config.models[name], pl.DataFrame()
    scales = tuple(settings.age_scales())
    return GroupData(name, settings, group, run.as_of, False, scales, empty, empty, empty, empty, empty)


def _last_good(run: Run, name: str) -> dict[str | None, GoodFit]:
    with Warehouse(run.config.warehouse_path).connect() as connection:
        return History(connection).last_good(name, settings_key(run.config.models[name]), run.as_of)


def finish_refit(run: Run, pending: PendingFits) -> Fits:
    """Put the last good fit in the place of each that failed, and record every outcome."""
    fits, rows, attempts = Fits(pending.refused), [], pending.attempts
    with run.stage("refit", "Storing the fits"):
        for model in pending.models:
            settings = settings_key(run.config.models[model.name])
            ended = _settle(run, model, pending.stored, attempts)
            groups = warn_of_influence(run.config, [one for _, one in ended])
            for (key, _), one in zip(ended, groups, strict=True):
                if key and one.status != "held":
                    one = one.with_prepared(pending.prepared.get(key, {}))
                fits.groups.append(one)
                if model.has_data:
                    fits.with_data.append(one)
                which = (run.id, run.as_of, model.name, one.data.group, settings, key)
                rows.append((*which, one.status, one.reason, one.reused))
            if model.alerts is not None:
                fits.alerts.append(model.alerts)
        fits.record = pl.DataFrame(rows, schema=FIT_HISTORY, orient="row")
        fresh = {key: ended.content for key, ended in attempts.items() if ended.content is not None}
        with Warehouse(run.config.warehouse_path).connect() as connection:
            History(connection).record_fits(fits.record, fresh, run.as_of, run.config.today())
        forget_others(work_folder(run.config.warehouse_path), pending.kept.values())
    return fits


def _settle(
    run: Run, model: _PendingModel, stored: dict[str, bytes], attempts: dict[str, Attempt]
) -> list[tuple[str | None, FittedGroup]]:
    """Each group's outcome, with the key of the fit behind it."""
    ended: list[tuple[str | None, FittedGroup]] = []
    for index, data in enumerate(model.groups):
        key = None if model.blocked_reason else model.keys[index]
        if key in stored:
            ended.append((key, outcome(data, Attempt(stored[key]), model.delay, reused=True)))
        else:
            attempt = attempts[key] if key else Attempt(error=model.blocked_reason)
            ended.append((key if attempt.content else None, outcome(data, attempt, model.delay)))
    if all(key for key, _ in ended):
        return ended
    good = _last_good(run, model.name)
    return [
        (last.fit_key, _held(one, last, run.as_of))
        if not key and (last := good.get(one.data.group))
        else (key, one)
        for key, one in ended
    ]


def _held(failed: FittedGroup, last: GoodFit, as_of: date) -> FittedGroup:
    old = outcome(failed.data, Attempt(last.content), failed.delay)
    age = (as_of - last.as_of).days
    reason = (
        f"{(failed.reason or '').rstrip('.')}. The last good fit is held: it is of {last.as_of}, and "
        f"{counted(age, 'day')} old. "
        f"{old.reason or ''}"
    )
    return replace(old, status="held", reason=reason.strip(), fitted_as_of=last.as_of)


def refit(run: Run) -> Fits:
    """The whole refit, in this thread."""
    pending = prepare_refit(run)
    with run.stage("refit", "Fitting"):
        for batch in pending.batches:
            pending.receive(batch.do())
    return finish_refit(run, pending)
