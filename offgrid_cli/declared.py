"""The base of every set of options that a user can type: one declaration gives the check and the help."""

from typing import Annotated, Any, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, field_validator

# The outer limits keep squares and products of these values within floating point.
Positive = Annotated[float, Field(gt=0, le=1e100)]
NonNegative = Annotated[float, Field(ge=0, le=1e100)]
Fraction = Annotated[float, Field(gt=0, lt=1)]
Iterations = Annotated[int, Field(ge=1, le=10**9)]


class Declared(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @field_validator("*", mode="before")
    @classmethod
    def _true_is_not_a_number(cls, value: Any, info: ValidationInfo) -> Any:
        annotation = cls.model_fields[info.field_name or ""].annotation
        values = value if isinstance(value, list | tuple) else [value]
        if any(isinstance(item, bool) for item in values) and bool not in (annotation, *get_args(annotation)):
            raise ValueError("true and false do not fit here")
        return value


def option(default: Any, description: str, **limits: Any) -> Any:
    return Field(default, description=description, **limits)
