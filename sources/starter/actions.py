"""Which rows are failures: the column that says so, and what its values mean."""

import re
from dataclasses import dataclass

import polars as pl

from prefect_reliability.schemas.rows import ACTIONS, fold_text
from prefect_reliability.sources.starter import vocabulary
from prefect_reliability.sources.starter.draft import Question, by_action, sql_text
from prefect_reliability.sources.starter.profile import ColumnProfile, TableProfile
from prefect_reliability.sources.starter.roles import Roles
from prefect_reliability.sources.text import SHEET_ERROR
from prefect_reliability.wording import counted, listed, percent

MAX_WORDS = 30
_PLANNED_SHARE = 0.05
_MEANINGS = {
    "failure": "counted as failures",
    "preventive": "makes the component, or the whole unit, as good as new",
    "inspection": "neither a failure nor a renewal",
    "end": "a suspension: observation of the unit stops here (right-censored)",
    "ignore": "left out",
}


@dataclass
class ActionColumn:
    """A column that may tell failures from other rows."""

    column: ColumnProfile
    meanings: dict[str, str | None]
    """The action of each value, or None where it is not understood. A blank is `""`."""

    def words(self, *actions: str | None) -> list[str]:
        return [word for word, action in self.meanings.items() if action in actions]

    @property
    def has_survivors(self) -> bool:
        return bool(self.words("end"))

    @property
    def sorts_rows(self) -> bool:
        """Whether it tells kinds of event apart, and not only which rows were cancelled."""
        return bool(self.words("end", "preventive", "inspection", None))


def action_columns(columns: list[ColumnProfile], *, dated: bool) -> list[ActionColumn]:
    """The columns whose headers or values suggest actions, likeliest first."""
    found = [one for column in columns if (one := _read(column, dated))]
    return sorted(
        found,
        key=lambda one: (
            not (one.has_survivors and not vocabulary.is_flag(list(one.meanings))),
            not (one.sorts_rows and one.column.is_named("order_type") and " " in one.column.words),
            not one.words("end", "preventive", "inspection"),
            not one.sorts_rows,
            not (one.column.is_named("action") or one.column.is_named("order_type")),
            len(one.words(None)) > 0,
            -len(set(one.meanings.values())),
        ),
    )


def _read(column: ColumnProfile, dated: bool) -> ActionColumn | None:
    if not 0 < len(column.distinct) <= MAX_WORDS or column.is_date:
        return None
    words = list({fold_text(word): word for word in reversed(column.counts)}.values())
    words.sort(key=lambda word: -column.counts[word])
    is_named = column.is_named("action") or column.is_named("order_type")
    if vocabulary.is_flag(words):
        flags = {word: vocabulary.flag_action(word, column.words) for word in words}
        is_count = column.says(r"\b(n|no|number|count)\b")
        return ActionColumn(column, flags) if not is_count and (any(flags.values()) or is_named) else None
    meanings = {word: vocabulary.action_of(word) if word else None for word in words}
    if is_named:
        meanings |= {word: vocabulary.status_action(word) for word in words if not meanings[word]}
        if len(words) == 1 and not meanings[words[0]]:
            return None
    survivors = [word for word in words if re.fullmatch(vocabulary.SURVIVOR, word.lower())]
    unknown = [word for word in words if word and not meanings[word]]
    # Beside a word for survivors, a lone other word is the failure, and so is each value of a column of modes.
    if survivors and (column.is_named("mode") or len(words) == len(survivors) + 1 == len(unknown) + 1):
        named = {word: "failure" for word in words if word not in survivors and meanings[word] != "ignore"}
        return ActionColumn(column, meanings | named | ({"": None} if "" in words else {}))
    if is_named or survivors:
        return ActionColumn(column, meanings)
    if column.is_named("mode") and not dated:
        # In a table of lives, a blank mode or a word such as "Suspension" may be a survivor or a failure.
        unsure = [word for word in words if not word or meanings[word] == "end"]
        return (
            ActionColumn(column, {w: None if w in unsure else "failure" for w in words}) if unsure else None
        )
    planned = [word for word in words if re.search(vocabulary.PLANNED_WORK, word.lower())]
    planned = [word for word in planned if meanings[word] != "failure"]
    # "Lack of preventive maintenance" is a cause of failure, and "Inspection" a way of finding one.
    is_sorted = (planned and not column.says(r"\bcause\b")) or vocabulary.sorts_work(words, column.words)
    if is_sorted and len(words) > 1 and not column.says(r"\b(by|detect\w*|found|source|method)\b"):
        return ActionColumn(column, {w: None if a == "end" else a for w, a in meanings.items()})
    return None


def find_action(roles: Roles, *, dated: bool) -> list[ActionColumn]:
    """`action_columns`, less those that describe the unit rather than the row."""
    unit = roles.columns.get("unit_id")
    repeats = unit is not None and len(unit.values) > 1.5 * len(unit.distinct)
    return [
        one
        for one in action_columns([c for c in roles.table.columns if c is not unit], dated=dated)
        if not (unit and repeats and len(one.meanings) > 1 and one.column.is_constant_within(unit))
        or one.words("preventive", "inspection", "ignore")
    ]


def set_actions(roles: Roles, found: list[ActionColumn]) -> None:
    """Map the likeliest column's values, and ask about those that are not understood."""
    if not found:
        if not _ask_about_free_text(roles):
            _ask_about_rejections(roles)
        return
    best = found[0]
    meanings = _in_context(roles, best)
    roles.columns["action"] = best.column
    if vetoes := [other for other in found[1:] if other.words("ignore")]:
        cancelled = " OR ".join(
            f"{other.column.sql} IN ({', '.join(map(sql_text, other.words('ignore')))})" for other in vetoes
        )
        roles.guesses["derive.action"] = (
            f"CASE WHEN {cancelled} THEN 'ignore' ELSE {best.column.sql} END",
            f"the kind of work is in {best.column.header!r}, and {vetoes[0].column.header!r} says what was cancelled",
        )
    # A stray value is more likely a damaged row than a kind of work. The gate will quarantine it.
    for word in [word for word, action in meanings.items() if word and action is None]:
        if re.search(SHEET_ERROR, word) or best.column.counts[word] <= min(2, len(best.column.cells) / 1000):
            del meanings[word]
    if None in meanings.values():
        roles.questions.append(_question(roles, best.column, meanings))
        return
    actions = by_action({word: action for word, action in meanings.items() if action})
    if best.column.is_named("mode") and "failure" in actions and not vocabulary.is_flag(list(meanings)):
        actions["failure"] = ["*"]
    for action, meaning in _MEANINGS.items():
        if action in actions:
            roles.guesses[f"actions.{action}"] = (actions[action], meaning)


def _in_context(roles: Roles, found: ActionColumn) -> dict[str, str | None]:
    """The meanings, corrected by what the rest of the table shows."""
    meanings, column = dict(found.meanings), found.column
    if roles.is_life_table:
        # The list of units has the survivors.
        return {word: "ignore" if action == "end" else action for word, action in meanings.items()}
    is_ours = column.words == "action" and set(map(fold_text, meanings)) <= {*ACTIONS, ""}
    if is_ours:
        return {word: fold_text(word) or None for word in meanings}
    is_flag = vocabulary.is_flag(list(meanings))
    for word in found.words("end"):
        if not _closes_units(roles, column, word):
            meanings[word] = "inspection" if is_flag else None
    for word in found.words("preventive"):
        # With no component named, `preventive` would make the whole unit new, which routine service does not.
        if "component" not in roles.columns and "overhaul" not in word.lower():
            meanings[word] = "inspection"
    failures = found.words("failure")
    replacements = [word for word in failures if re.fullmatch(r"replace(d|ment)?", word.lower())]
    if len(failures) > len(replacements) and not column.is_named("mode"):
        meanings |= dict.fromkeys(replacements)
    if meanings.get("", "") is None and not ActionColumn(column, meanings).words(
        "end", "preventive", "inspection"
    ):
        is_status = (
            column.is_named("action") and all(map(vocabulary.is_workflow, failures)) and bool(failures)
        )
        meanings[""] = "failure" if is_status else None
    return meanings


def _closes_units(roles: Roles, column: ColumnProfile, word: str) -> bool:
    """Whether a value is on at most one row of each unit, and in a dated log on its last."""
    unit, day = roles.columns.get("unit_id"), roles.columns.get("date")
    if unit is None:
        return day is None
    marked = column.cells.eq_missing(word) if word else ~column.present
    rows = pl.DataFrame({"unit": unit.cells, "marked": marked, "day": day.dates if day else 0})
    sound = (pl.col("marked").sum().over("unit") == 1) & (pl.col("day") == pl.col("day").max().over("unit"))
    return bool(rows.select(sound.fill_null(True).filter("marked").mean() >= 0.9).item())


def _question(roles: Roles, column: ColumnProfile, meanings: dict[str, str | None]) -> Question:
    described = {word: _description(roles.table, column, word) for word in meanings if meanings[word] is None}
    not_failed = "ignore" if roles.is_life_table else "inspection" if "date" in roles.columns else "end"
    proposals = {word: action for word, action in meanings.items() if action}
    for word, text in described.items():
        hint = vocabulary.usual_action(word) or vocabulary.action_of(word) or vocabulary.action_of(text)
        if not word or hint or vocabulary.is_other_work(word):
            proposals[word] = "failure" if word and hint == "failure" else not_failed
    # Where only the other work has been recognised, what remains are the kinds of failure.
    are_failures = bool(proposals) and "failure" not in proposals.values()
    for word in described:
        is_first = "failure" not in proposals.values()
        proposals.setdefault(
            word, "failure" if are_failures or is_first or column.is_named("mode") else not_failed
        )
    rows = {
        word: counted(column.counts[word], "row") + (f", such as {text[:40]!r}" if text else "")
        for word, text in described.items()
    }
    shown = [f"{repr(word) if word else 'a blank'} ({rows.get(word) or meanings[word]})" for word in meanings]
    return Question(
        "actions",
        f"Which values of {column.header!r} are failures? It holds {', '.join(shown)}.",
        words={word: proposals[word] for word in meanings},
        doubted=rows,
    )


def _texts(table: TableProfile) -> list[ColumnProfile]:
    return [column for column in table.columns if column.says(vocabulary.FREE_TEXT)]


def _description(table: TableProfile, column: ColumnProfile, word: str) -> str:
    """The commonest free text on the rows with this value."""
    rows = column.cells.eq_missing(word) if word else ~column.present
    for text in _texts(table):
        if text is not column:
            return next(iter(ColumnProfile("", text.cells.filter(rows)).counts), "")
    return ""


def _planned_share(column: ColumnProfile) -> float:
    """The share of rows whose free text speaks of planned work, or 0 where that is too few to matter."""
    share = int(column.values.str.contains(f"(?i){vocabulary.PLANNED_WORK}").sum()) / max(
        len(column.cells), 1
    )
    return share if share >= _PLANNED_SHARE else 0.0


def _ask_about_free_text(roles: Roles) -> bool:
    """Returns whether it asked."""
    for text in _texts(roles.table):
        if share := _planned_share(text):
            example = text.values.filter(text.values.str.contains(f"(?i){vocabulary.PLANNED_WORK}"))[0]
            test = f"regexp_matches(lower({text.sql}), {sql_text(vocabulary.PLANNED_WORK)})"
            roles.ask(
                "derive.action",
                f"No column gives the kind of work, but in {percent(share)} of the rows {text.header!r} reads like "
                f"planned work, such as {example[:60]!r}. Are those rows failures?",
                {
                    "they are planned work": f"CASE WHEN {test} THEN 'inspection' ELSE 'failure' END",
                    "every row is a failure": None,
                },
            )
            return True
    return False


def _ask_about_rejections(roles: Roles) -> None:
    """Under a header other than "Status", "Rejected" may be said of the event or only of who pays for it."""
    for column in roles.free():
        words = [word for word in column.counts if word] if len(column.distinct) <= MAX_WORDS else []
        rejected = [word for word in words if vocabulary.action_of(word) == "ignore"]
        if rejected and any(vocabulary.is_workflow(word) for word in words if word not in rejected):
            test = f"{column.sql} IN ({', '.join(map(sql_text, rejected))})"
            roles.ask(
                "derive.action",
                f"{column.header!r} holds {column.tally()}. Are the rows with {listed(rejected)} failures?",
                {
                    "they should be left out": f"CASE WHEN {test} THEN 'ignore' ELSE 'failure' END",
                    "every row is a failure": None,
                },
            )
            return
