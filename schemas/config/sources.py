"""The `[sources.*]` tables."""

import codecs
from datetime import date, datetime
from typing import Annotated, Literal, Self

import polars as pl
from pydantic import AfterValidator, ConfigDict, Field, NonNegativeInt, field_validator, model_validator

from prefect_reliability.schemas.config.base import Section, as_lists, suggest
from prefect_reliability.schemas.config.expressions import parse_expression
from prefect_reliability.schemas.config.places import without_credentials
from prefect_reliability.schemas.config.queries import QueryKeys
from prefect_reliability.schemas.rows import FIELDS, Action, fold_text

EVENT_KINDS = ("warranty", "maintenance")
TRIANGLE_FIELDS = ("in_service_date", "quantity")


def known_encoding(encoding: str) -> str:
    """Python's name for a text encoding. Raises `ValueError` if there is none."""
    try:
        "a".encode(encoding)
    except (LookupError, ValueError):
        raise ValueError(
            f'{encoding!r} is not a known encoding. Try "cp1252", "cp1251" or "shift_jis"'
        ) from None
    return codecs.lookup(encoding).name


def _checked(expression: str) -> str:
    parse_expression(expression)
    return expression


class Expectation(Section):
    """One of Great Expectations' checks. Every other key is an argument of that check."""

    model_config = ConfigDict(extra="allow", frozen=True)

    type: str
    severity: Literal["critical", "warning", "info"] = "critical"


class SourceConfig(QueryKeys):
    """Where one kind of row comes from, and how its columns are named."""

    kind: Literal["units", "warranty", "maintenance", "readings"]
    path: Annotated[str, AfterValidator(without_credentials)] | None = None
    fleet: str | None = None
    columns: dict[str, str | list[str]] = {}
    derive: dict[str, Annotated[str, AfterValidator(_checked)]] = {}
    missing: dict[str, list[float | str | date]] = {}
    lines: bool | None = None
    actions: dict[Action, list[str]] = {}
    default_action: Action = "failure"
    meters: dict[str, str] = {}
    entry_meters: dict[str, str] = {}
    after_meters: dict[str, str] = {}
    gaps: list[str] = []
    layout: Literal["rows", "triangle"] = "rows"
    cumulative: bool | None = None
    max_rejected: float = Field(default=0.1, ge=0, le=1)
    snapshot: bool = False
    expectations: list[Expectation] = []

    date_format: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    separator: str | None = None
    header_row: NonNegativeInt | None = None
    sheet: str | list[str] | None = None

    @property
    def has_events(self) -> bool:
        return self.kind in EVENT_KINDS

    def headers(self, field: str) -> list[str]:
        """The columns that `columns` names for a field."""
        given = self.columns.get(field, "")
        return [header for header in ([given] if isinstance(given, str) else given) if header]

    def meter_headers(self) -> list[str]:
        """The columns that `meters`, `entry_meters` and `after_meters` name."""
        return [*self.meters.values(), *self.entry_meters.values(), *self.after_meters.values()]

    def field_names(self) -> dict[str, pl.DataType]:
        """The fields that this source can have, with their types."""
        if self.layout == "triangle":
            return {name: FIELDS["units"][name] for name in TRIANGLE_FIELDS}
        fields = dict(FIELDS[self.kind])
        return fields | ({"after_date": pl.Date()} if "action" in fields else {})

    def fields_by_name(self) -> list[str]:
        """The fields that are taken from a column of their own name, if there is one."""
        # The quantity on a claim's line counts parts or hours, and not failures.
        settled = {*self.columns, *self.derive, *(["quantity"] if self.lines else [])}
        return [name for name in FIELDS[self.kind] if name not in settled and self.layout == "rows"]

    @model_validator(mode="before")
    @classmethod
    def _a_triangle_is_a_snapshot(cls, table: object) -> object:
        if isinstance(table, dict) and table.get("layout") == "triangle":
            return {**table, "snapshot": True}
        return table

    _lists = field_validator("missing", mode="before")(as_lists)

    @field_validator("sheet")
    @classmethod
    def _names_a_sheet(cls, sheet: str | list[str] | None) -> str | list[str] | None:
        if sheet == []:
            raise ValueError('the list is empty. Name the sheets, or write "*" for all')
        return sheet

    @field_validator("date_format")
    @classmethod
    def _reads_its_own_output(cls, form: str | None) -> str | None:
        if form is None:
            return None
        try:
            readable = datetime.strptime(datetime(2024, 1, 31).strftime(form), form).year == 2024
        except Exception:  # A repeated directive raises re.error, an unknown one ValueError.
            readable = False
        if not readable:
            raise ValueError(f'{form!r} is not a date format. Write it like "%d/%m/%Y" or "%m/%d/%Y"')
        return form

    @field_validator("encoding")
    @classmethod
    def _is_a_codec(cls, encoding: str | None) -> str | None:
        return None if encoding is None else known_encoding(encoding)

    @field_validator("separator")
    @classmethod
    def _is_one_character(cls, separator: str | None) -> str | None:
        if separator is not None and (len(separator.encode()) != 1 or separator in '"\r\n'):
            raise ValueError('must be one plain character, such as ";" or "\\t"')
        return separator

    @field_validator("actions")
    @classmethod
    def _one_meaning_a_word(cls, actions: dict[Action, list[str]]) -> dict[Action, list[str]]:
        meaning: dict[str, str] = {}
        for action, words in actions.items():
            for word in words:
                if meaning.setdefault(fold_text(word), action) != action:
                    raise ValueError(f"{word!r} is under both {meaning[fold_text(word)]} and {action}")
        return actions

    @model_validator(mode="after")
    def _columns_fit_the_kind(self) -> Self:
        triangle = self.layout == "triangle"
        known = list(self.field_names())
        for name in self.columns:
            if name not in known:
                kind = "triangle" if triangle else self.kind
                raise ValueError(f"columns.{name} is not a field of a {kind} source. {suggest(name, known)}")
        if (self.actions or self.default_action != "failure") and not self.has_events:
            raise ValueError("only warranty and maintenance sources have actions")
        if self.kind == "readings" and not self.meters:
            raise ValueError('a readings source needs meters, such as meters = { miles = "Odometer" }')
        if triangle and (self.kind == "readings" or self.meters or self.actions or self.query):
            raise ValueError('a triangle is a file of kind = "warranty", with no meters, actions or query')
        for meter in self.after_meters:
            if meter not in self.meters or meter in self.gaps or not self.has_events:
                raise ValueError(
                    f"after_meters names {meter!r}, which must be one of the meters of an event source, and not in gaps"
                )
        for meter in self.gaps:
            if meter not in self.meters or not self.has_events:
                raise ValueError(f"gaps names {meter!r}, which must be one of the meters of an event source")
        return self

    @model_validator(mode="after")
    def _rows_can_be_put_together(self) -> Self:
        triangle = self.layout == "triangle"
        for name in self.columns:
            headers = self.headers(name)
            if len(set(headers)) < len(headers):
                raise ValueError(f"columns.{name} lists one column twice")
            if headers and name in self.derive:
                raise ValueError(f"{name} is under both `columns` and `derive`. Keep one")
            if triangle and len(headers) > 1:
                raise ValueError(f"columns.{name} of a triangle is one column")
        if triangle and (self.derive or self.missing or self.lines or self.header_row == 0):
            raise ValueError("a triangle needs a header row, and cannot use `derive`, `missing` or `lines`")
        if self.cumulative is not None and not triangle:
            raise ValueError('cumulative is for a triangle of running totals, with layout = "triangle"')
        if self.lines and (not self.has_events or self.gaps):
            raise ValueError(
                "`lines` applies only to warranty and maintenance sources, and cannot be combined with `gaps`"
            )
        if self.lines and self.cursor:
            raise ValueError(
                "a cursor could read some of an event's lines without the others. Add them up in the query, or "
                "use snapshot in place of cursor"
            )
        return self

    @model_validator(mode="after")
    def _query_is_whole(self) -> Self:
        if self.query is not None and self.path is not None:
            raise ValueError("give either a path or a query, not both")
        if self.cursor and (self.snapshot or self.gaps):
            raise ValueError(
                "a cursor reads only the new rows, so it cannot be combined with `snapshot` or `gaps`"
            )
        return self


def _with_shipments(sources: dict[str, SourceConfig]) -> dict[str, SourceConfig]:
    """A triangle holds units as well as events, so it is read a second time as a units source."""
    whole = dict(sources)
    for name, source in sources.items():
        if source.layout == "triangle" and source.kind != "units":
            twin = source.model_copy(update={"kind": "units", "expectations": []})
            if whole.setdefault(f"{name}_shipments", twin) != twin:
                raise ValueError(f"the name {name}_shipments is taken by the units of the triangle {name}")
    return whole


Sources = Annotated[dict[str, SourceConfig], AfterValidator(_with_shipments)]
