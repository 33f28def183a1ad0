"""What every table of the config shares."""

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


def life_distribution(*others: str) -> AfterValidator:
    """Accepts the name of any life distribution, or one of `others`."""

    def known(name: str) -> str:
        # Imported late, so that a config which names no distribution does not wait for SciPy.
        from prefect_reliability.estimators.core.distributions import DISTRIBUTIONS

        if name not in (names := (*DISTRIBUTIONS, *others)):
            raise ValueError(f"must be one of {', '.join(map(repr, names))}")
        return name

    return AfterValidator(known)
