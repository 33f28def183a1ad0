"""Warns where a few records change a key figure or a policy's verdict, and names them by file and row.

The second fit is stored with the first. Policies and file names are not part of a stored fit, so they are
brought in here, on every run.
"""

from collections.abc import Iterator
from dataclasses import replace

import polars as pl

from prefect_reliability.models.effects.present_life import state_for_policy
from prefect_reliability.models.fitted import FittedGroup
from prefect_reliability.models.influence import moved_figures
from prefect_reliability.models.outliers import Outliers, find_cost_outliers, find_outliers, without
from prefect_reliability.models.pricing import PolicyCosts
from prefect_reliability.pipeline.plan import policy_of
from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.config.policies import PolicyConfig
from prefect_reliability.schemas.doubts import DOUBTS, file_and_row, naming
from prefect_reliability.schemas.model_input import GroupData
from prefect_reliability.wording import brief

_INTERVAL_MOVE = 1.2
_MOST_FIGURES = 4
_TICKET_DAYS = 7
_WORDS = {
    "early_failure": "fails at age {value} {measure}, and the next earliest failure is at {nearest}",
    "great_age": "reaches age {value} {measure}, and the next greatest age is {nearest}",
    "odd_usage": "runs {value} {measure} a day, and the nearest other rate is {nearest}",
}
_AMOUNT = "has {measure} {value}, and the next largest is {nearest}"


def warn_of_influence(config: Config, groups: list[FittedGroup]) -> list[FittedGroup]:
    """One model's groups, with a warning added to each whose result rests on its outliers."""
    policies = {
        name: one for name, one in config.policies.items() if groups and one.model == groups[0].data.name
    }
    recorded = any(_reads_costs(one) for one in policies.values())
    examined = {place: _outliers(one, recorded) for place, one in enumerate(groups)}
    if not (found := {place: both for place, both in examined.items() if both[0]}):
        return groups
    others = [_without(one, found[place][0]) if place in found else one for place, one in enumerate(groups)]
    verdicts: dict[int, list[str]] = {place: [] for place in found}
    for name, settings in policies.items():
        costs = [PolicyCosts(settings, side, config.seed) for side in (groups, others)]
        for place, changes in verdicts.items():
            changes += _changed_verdict(name, settings, (groups[place], others[place]), costs, config.seed)
    warned = list(groups)
    for place, (outliers, figures) in found.items():
        if changes := figures[:_MOST_FIGURES] + verdicts[place]:
            warned[place] = _warned(groups[place], outliers, changes)
    return warned


def _reads_costs(settings: PolicyConfig) -> bool:
    return settings.planned_cost == "recorded" or (
        settings.planned_cost is not None and not isinstance(settings.failure_cost, float)
    )


def _outliers(group: FittedGroup, with_costs: bool) -> tuple[list[Outliers], list[str]]:
    """The outliers, and the key figures that they move. A held fit is of other data, and is not checked."""
    if group.fit is None or group.status == "held":
        return [], []
    found = find_outliers(group.data) if group.fit.without_outliers else []
    figures = moved_figures(group.fit, found, group.data.model.level) if found else []
    plain = [one for one in found if figures or not one.chance_move]
    return plain + (find_cost_outliers(group.data) if with_costs else []), figures


def _without(group: FittedGroup, outliers: list[Outliers]) -> FittedGroup:
    assert group.fit is not None
    refitted = any(one.finding != "large_cost" for one in outliers)
    fit = group.fit.without_outliers if refitted else group.fit
    return replace(group, data=without(group.data, outliers), fit=fit)


def _changed_verdict(
    name: str,
    settings: PolicyConfig,
    sides: tuple[FittedGroup, FittedGroup],
    costs: list[PolicyCosts],
    seed: int,
) -> Iterator[str]:
    try:
        now, other = (
            policy_of(settings, one, state_for_policy(one, seed), cost)[0].interval
            for one, cost in zip(sides, costs, strict=True)
        )
    except Exception:  # Planning says why it cannot be done, and a side with no verdict has none to compare.
        return
    if (now is None) != (other is None) or (
        now and other and max(now / other, other / now) >= _INTERVAL_MOVE
    ):
        then = "finds that no interval pays" if other is None else f"has an interval of {brief(other)}"
        yield f"the policy {name} {then}, {'whereas now no interval pays' if now is None else f'not {brief(now)}'}"


def _warned(group: FittedGroup, outliers: list[Outliers], changes: list[str]) -> FittedGroup:
    data = group.data
    named: dict[object, tuple[str, list[tuple]]] = {}
    for one in outliers:
        for records, unit_id, value in _records(data, one):
            words = _WORDS.get(one.finding, _AMOUNT).format(
                value=brief(value), measure=one.measure, nearest=brief(one.nearest)
            )
            first, *origin = (file_and_row(record, data.files) for record in records)
            counted_from = "".join(f", counting from {place}" for place in origin)
            subject = "planned work" if unit_id is None else f"unit {unit_id}"
            rows = [(record, unit_id, one.finding, one.measure, value, one.nearest) for record in records]
            named.setdefault((records[0], unit_id), (f"{first} ({subject} {words}{counted_from})", rows))
    text = (
        "A few records stand far apart from the rest (outliers), and change the result. "
        f"Without them, {'; '.join(changes)}. "
        f"{naming((example for example, _ in named.values()), len(named))} Correct any that are wrong."
    )
    said = data.model.merge_within_days is not None or "second_tickets" in data.counts
    if not said and any(_follows_a_repair(data, one) for one in outliers):
        text += " If they are second tickets for one breakdown, set `merge_within_days` on the model."
    doubts = pl.DataFrame([row for _, rows in named.values() for row in rows], schema=DOUBTS, orient="row")
    return replace(
        group,
        data=replace(data, doubts=pl.concat([data.doubts, doubts.unique(maintain_order=True)])),
        status="warning",
        reason=f"{group.reason or ''} {text}".strip(),
    )


def _records(data: GroupData, outliers: Outliers) -> Iterator[tuple[list[int | None], str | None, float]]:
    """Each outlier's rows, unit and value. An age is a difference, so the row that it counts from is named too."""
    rows = getattr(data, outliers.frame)[outliers.rows]
    if outliers.finding == "odd_usage":
        last = data.windows.select("unit_id", "end_record").unique("unit_id", keep="last")
        rows = rows.select("unit_id").join(last, on="unit_id", how="left", maintain_order="left")
    elif outliers.frame == "events" and outliers.finding in _WORDS:
        rows = rows.with_columns(data.windows["start_record"].gather(rows["window"]))
    for row, value in zip(rows.iter_rows(named=True), outliers.values, strict=True):
        records = dict.fromkeys(row.get(name) for name in ("record", "end_record", "start_record"))
        yield [record for record in records if record is not None] or [None], row.get("unit_id"), float(value)


def _follows_a_repair(data: GroupData, outliers: Outliers) -> bool:
    if outliers.finding != "early_failure" or data.model.windows() != "lives" or "days" not in data.scales:
        return False
    lives = data.windows[data.events["window"].gather(outliers.rows)]
    return bool(((lives["origin:days"] > 0) & (lives["end:days"] <= _TICKET_DAYS)).any())
