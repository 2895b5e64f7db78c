"""The base of every set of options that a user can type: one declaration gives the check and the help."""

import json
import math
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, field_validator

# The outer limits keep squares and products of these values within floating point.
Positive = Annotated[float, Field(gt=0, le=1e100)]
NonNegative = Annotated[float, Field(ge=0, le=1e100)]
Fraction = Annotated[float, Field(gt=0, lt=1)]
Iterations = Annotated[int, Field(ge=1, le=10**9)]


class OptionSet(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @field_validator("*", mode="before")
    @classmethod
    def _as_typed(cls, value: Any, info: ValidationInfo) -> Any:
        """A choice may be in any letter case, and true is not the number 1."""
        annotation = cls.model_fields[info.field_name or ""].annotation
        if isinstance(value, str) and Literal in map(get_origin, (annotation, *get_args(annotation))):
            return value.strip().lower().replace("_", "-").replace(" ", "-")
        values = value if isinstance(value, list | tuple) else [value]
        if any(isinstance(item, bool) for item in values) and bool not in (annotation, *get_args(annotation)):
            raise ValueError("true and false do not fit here")
        return value


def option(default: Any, description: str, **limits: Any) -> Any:
    return Field(default, description=description, **limits)


def option_rows(model: type[BaseModel]) -> list[tuple[str, str, str, str]]:
    """Each option's name, default, values and meaning, for `offgrid methods` and the docs."""
    schema = model.model_json_schema()["properties"]
    rows = []
    for name, field in model.model_fields.items():
        default = (
            "" if field.is_required() or field.default_factory or field.default is None else json.dumps(field.default)
        )
        rows.append((name, default.strip('"'), _values(schema[name]), field.description or ""))
    return rows


def _values(schema: dict[str, Any]) -> str:
    schema = schema.get("anyOf", [schema])[0]
    if "enum" in schema:
        return ", ".join(schema["enum"])
    signs = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
    limits = [f"{sign} {schema[key]:g}" for key, sign in signs.items() if abs(schema.get(key, math.inf)) < 1e9]
    kinds = {
        "boolean": "true, false",
        "string": "text",
        "array": "pair" if "prefixItems" in schema else "list",
    }
    return kinds.get(schema.get("type", ""), ", ".join(limits))
