"""The SQL expressions of `derive`, which can read their row and nothing else.

DuckDB parses an expression, and only the forms and functions listed here are let through. So there is no
subquery, file, setting, clock or random number. It then runs in an empty database with no access to the outside.
"""

import json
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cache
from itertools import product
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

Node = dict[str, Any]
Use = Literal["text", "number", "date", "timestamp", "number or date"]

# Each function, by what its arguments are: text, number, date and time, or (v) a number or a date.
# The last letter serves for any further arguments.
_SIGNATURES = {
    "t": "|| ~~ ~~* !~~ !~~* ~~~ ^@ like_escape ilike_escape not_like_escape not_ilike_escape concat concat_ws "
    "contains starts_with ends_with prefix suffix lower upper lcase ucase trim ltrim rtrim length len char_length "
    "replace translate reverse strip_accents instr strpos position levenshtein regexp_matches regexp_full_match "
    "regexp_extract regexp_replace string_split str_split regexp_split_to_array strptime try_strptime md5",
    "tn": "left right substr substring",
    "tnt": "lpad rpad",
    "ttn": "split_part",
    "n": "* / // % ** ^ abs round floor ceil ceiling trunc sign sqrt exp ln log log2 log10 pow power mod make_date "
    "make_timestamp to_years to_months to_weeks to_days to_hours to_minutes to_seconds",
    "v": "+ - greatest least",
    "d": "year quarter month week day dayofweek isodow dayofyear monthname dayname hour minute last_day epoch",
    "dt": "strftime date_add",
    "td": "date_part datepart date_trunc datetrunc date_diff datediff date_sub",
}
_LETTERS: dict[str, Use] = {"t": "text", "n": "number", "v": "number or date", "d": "timestamp"}
FUNCTIONS = {name: letters for letters, names in _SIGNATURES.items() for name in names.split()}
_CHOICES = ("if", "nullif")
_FORMS = {
    "COLUMN_REF",
    "CONSTANT",
    "FUNCTION",
    "OPERATOR",
    "COMPARISON",
    "CONJUNCTION",
    "BETWEEN",
    "CASE",
    "CAST",
    "TYPE",
}
_FORM_NAMES = {"STAR": "*", "WINDOW": "a window function", "COLLATE": "COLLATE"}
_CLAUSES = ("where_clause", "group_expressions", "having", "qualify", "sample", "modifiers")
_NUMBER_TYPE = re.compile(r"U?(TINY|SMALL|BIG|HUGE)?INT(EGER|\d+)?|DOUBLE|FLOAT\d*|REAL|DECIMAL|NUMERIC")
_SQL_TYPES: dict[Use, tuple[str, ...]] = {
    "text": ("VARCHAR",),
    "number": ("INTEGER",),
    "date": ("DATE",),
    "timestamp": ("TIMESTAMP",),
    "number or date": ("INTEGER", "DATE"),
}
_MOST_TRIALS = 64
_SEALED: dict[str, Any] = {
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "threads": 1,
    "memory_limit": "1GB",
}


@dataclass(frozen=True)
class CellReference:
    """One way in which an expression reads one column."""

    header: str
    use: Use
    lenient: bool = False
    """Whether a cell that cannot be read that way is taken as blank, as under TRY_CAST."""


@dataclass(frozen=True)
class Expression:
    """A checked expression. `template` has the column "cell <n>" wherever it reads `cells[n]`."""

    cells: tuple[CellReference, ...]
    template: str

    def sql(self, db: "DuckDBPyConnection", value: Callable[[int], str]) -> str:
        """The expression's text, with the SQL `value(n)` for each cell."""
        tree = json.loads(self.template)
        for node in [node for node in _nodes(tree) if node["class"] == "COLUMN_REF"]:
            place = int(node["column_names"][0].removeprefix("cell "))
            node.clear()
            node.update(_only_expression(_tree(db, value(place))))
        [(statement,)] = db.execute("SELECT json_deserialize_sql(?)", [json.dumps(tree)]).fetchall()
        return str(statement).removeprefix("SELECT ")


def sealed_database() -> "DuckDBPyConnection":
    """An empty database that can open no file, address or extension, and ignores the machine's time zone."""
    import duckdb

    db = duckdb.connect(config=_SEALED)
    db.execute(
        """SET temp_directory = ''; SET enable_progress_bar = false; SET python_enable_replacements = false;
        SET TimeZone = 'UTC'; SET Calendar = 'gregorian';
        SET enable_external_access = false; SET lock_configuration = true"""
    )
    return db


@cache
def parse_expression(text: str) -> Expression:
    """Raises `ValueError` for wrong syntax, wrong types, or anything that reaches beyond the row."""
    with sealed_database() as db:
        try:
            return _parse(db, text)
        except RecursionError:
            raise ValueError("it is nested too deeply. Use concat or IN for a long list") from None


def _parse(db: "DuckDBPyConnection", text: str) -> Expression:
    tree = _tree(db, text)
    root = _only_expression(tree)
    root["alias"] = ""
    for node in _nodes(root):
        _require_allowed(node)
    cells: dict[CellReference, int] = {}
    for node, cell in list(_cells(root, "text")):
        node["column_names"] = [f"cell {cells.setdefault(cell, len(cells))}"]
    expression = Expression(tuple(cells), json.dumps(tree))
    _require_types_that_fit(db, expression)
    return expression


def first_line(error: Exception) -> str:
    """What DuckDB objects to, without its listing of the query."""
    return re.sub(r"^[\w ]+ Error: ", "", str(error)).partition("\n")[0].partition(". You might")[0][:200]


def _tree(db: "DuckDBPyConnection", text: str) -> Node:
    [(serial,)] = db.execute("SELECT json_serialize_sql(?)", [f"SELECT {text}"]).fetchall()
    tree: Node = json.loads(serial)
    if tree.get("error"):
        raise ValueError(
            f"it is not a valid SQL expression ({tree.get('error_message', '').partition(chr(10))[0]})"
        )
    return tree


def _only_expression(tree: Node) -> Node:
    query = tree["statements"][0]["node"]
    if (
        len(tree["statements"]) > 1
        or len(query.get("select_list", ())) != 1
        or query["from_table"]["type"] != "EMPTY"
        or any(query.get(clause) for clause in _CLAUSES)
    ):
        raise ValueError("write one expression on the row, with no FROM or other clause")
    return query["select_list"][0]


def _nodes(part: Any) -> Iterator[Node]:
    for node in _children([part]):
        yield node
        for child in _children(node):
            yield from _nodes(child)


def _children(part: Any) -> Iterator[Node]:
    """The nearest expressions inside a part of the tree, in order."""
    for value in part.values() if isinstance(part, dict) else part if isinstance(part, list) else ():
        if isinstance(value, dict) and "class" in value:
            yield value
        else:
            yield from _children(value)


def _require_allowed(node: Node) -> None:
    if node["class"] not in _FORMS:
        form = _FORM_NAMES.get(node["class"], f"a {node['class'].lower().replace('_', ' ')}")
        raise ValueError(f"an expression can only read its own row, so it cannot contain {form}")
    if node["class"] == "COLUMN_REF" and len(node["column_names"]) > 1:
        name = ".".join(node["column_names"])
        raise ValueError(f'an expression cannot read a table. If {name} is a column, write it as "{name}"')
    if node["class"] == "COLUMN_REF" and node["column_names"][0].lower() in (
        "current_date",
        "current_timestamp",
    ):
        raise ValueError("an expression cannot read the clock. Write the date itself")
    if node["class"] == "FUNCTION":
        name = node["function_name"].lower()
        if node.get("schema") not in (None, "", "main"):
            raise ValueError(f"write the function as {name}(...), with nothing before its name")
        if name not in (*FUNCTIONS, *_CHOICES):
            close = get_close_matches(name, FUNCTIONS, n=1, cutoff=0.85)
            raise ValueError(
                f"{name} is not one of the text, number and date functions that `derive` allows"
                + (f". Perhaps you meant {close[0]}" if close else "")
            )


def _cells(node: Node, use: Use, lenient: bool = False) -> Iterator[tuple[Node, CellReference]]:
    """Each reference to a column, with what the expression around it takes the cell for."""
    if node["class"] == "COLUMN_REF":
        yield node, CellReference(node["column_names"][0], use, lenient)
        return
    children = list(_children(node))
    for child, wanted in zip(children, _uses(node, children, use), strict=True):
        yield from _cells(child, wanted, bool(node.get("try_cast")))


def _uses(node: Node, children: list[Node], outer: Use) -> list[Use]:
    name, size = node.get("function_name", "").lower(), len(children)
    if name in FUNCTIONS:
        letters = FUNCTIONS[name]
        return [_LETTERS[letters[min(place, len(letters) - 1)]] for place in range(size)]
    if node["class"] == "CAST":
        return [_type_use(node)] * size
    if node["class"] == "BETWEEN" or "THAN" in node["type"]:
        return [_shown_by(children) or "number or date"] * size
    if node["type"].startswith("COMPARE_"):
        return [_shown_by([one for one in children if not _is_text(one)]) or "text"] * size
    if node["class"] == "CASE" or name in _CHOICES or node["type"] == "OPERATOR_COALESCE":
        # Conditions are expressions of their own, so only the results can be bare columns.
        shown = _shown_by([one for one in children if not _is_text(one)])
        return [shown or outer] * size
    return ["text"] * size


def _shown_by(operands: list[Node]) -> Use | None:
    """What the other operands show a bare column to be."""
    for node in operands:
        literal = node.get("literal", {})
        if _is_text(node):
            return "date" if re.fullmatch(r"\d{4}-\d\d-\d\d", literal["text"]) else "text"
        if literal.get("kind") in ("INTEGER", "NUMERIC"):
            return "number"
        if node["class"] == "CAST" and _type_use(node) != "text":
            return _type_use(node)
        if FUNCTIONS.get(node.get("function_name", "").lower()) in ("n", "v"):
            return "number or date"
    return None


def _is_text(node: Node) -> bool:
    return bool(node.get("literal", {}).get("kind") == "STRING")


def _type_use(cast: Node) -> Use:
    name = cast["type_expr"].get("type_name", "").upper()
    if _NUMBER_TYPE.fullmatch(name):
        return "number"
    return "date" if name == "DATE" else "timestamp" if name in ("TIMESTAMP", "DATETIME") else "text"


def _require_types_that_fit(db: "DuckDBPyConnection", expression: Expression) -> None:
    import duckdb

    objections = []
    for types in product(*(_SQL_TYPES[cell.use] for cell in expression.cells)):
        values = [f"CAST(blank AS {name})" for name in types]
        try:
            sql = expression.sql(db, values.__getitem__)
            result = db.sql(f"SELECT {sql} FROM (SELECT NULL::VARCHAR AS blank)")
            result.fetchall()
        except duckdb.Error as error:
            objections.append(first_line(error))
            if len(objections) == _MOST_TRIALS:
                return
            continue
        if re.search(r"\[|\bINTERVAL", kind := str(result.types[0])):
            raise ValueError(f"it must give text, a number or a date, and gives {kind}")
        return
    raise ValueError(f"it cannot be evaluated ({objections[0]})")
