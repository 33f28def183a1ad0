"""What every table of the config shares."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Probability = Annotated[float, Field(gt=0, lt=1)]


class Section(BaseModel):
    """A table of the config: frozen, and closed to unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)


def as_list(value: Any) -> Any:
    """One item may be written without its brackets."""
    return value if isinstance(value, list | tuple) else [value]


def as_lists(table: Any) -> Any:
    """`as_list`, for each value of a table."""
    return {key: as_list(value) for key, value in table.items()} if isinstance(table, dict) else table


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest of `choices`, or all of them."""
    known = list(choices)
    if close := get_close_matches(word.lower(), known, n=1):
        return f"Did you mean {close[0]!r}?"
    return f"Choose from: {', '.join(known)}." if known else "None is defined."


def life_distribution(*others: str) -> AfterValidator:
    """Accepts the name of any life distribution, or one of `others`."""

    def known(name: str) -> str:
        # Imported late, so that a config which names no distribution does not wait for SciPy.
        from prefect_reliability.estimators.core.distributions import DISTRIBUTIONS

        if name not in (names := (*DISTRIBUTIONS, *others)):
            raise ValueError(f"must be one of {', '.join(map(repr, names))}")
        return name

    return AfterValidator(known)
