"""The base of every set of options that a user can type: one declaration gives the check and the help."""

import json
from functools import cache
from typing import Annotated, Any, Literal, NamedTuple, get_args, get_origin

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    field_validator,
)
from pydantic.fields import FieldInfo

# The outer limits keep squares and products of these values within floating point.
Positive = Annotated[float, Field(gt=0, le=1e100)]
NonNegative = Annotated[float, Field(ge=0, le=1e100)]
Fraction = Annotated[float, Field(gt=0, lt=1)]
Iterations = Annotated[int, Field(ge=1, le=10**9)]

LARGEST_LIMIT_SHOWN = 1e9  # Limits of this size or more only guard against overflow, so the help leaves them out.
LIMIT_SIGNS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}


class OptionSet(BaseModel):
    """A set of options that cannot be changed once made. Unknown names, NaN and infinity are refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @field_validator("*", mode="before")
    @classmethod
    def _normalize_typed_value(cls, value: Any, info: ValidationInfo) -> Any:
        """Return an option's value, as the user typed it, in the form that pydantic's own checks expect.

        If the option is a choice among names, `Some_Name` and `some name` both become `some-name`. True and false are
        refused where the option is not a boolean, because pydantic would take them for the numbers 1 and 0.
        """
        if value is None:
            return value
        annotation = cls.model_fields[info.field_name or ""].annotation
        accepted_types = (annotation, *get_args(annotation))
        if isinstance(value, str) and Literal in map(get_origin, accepted_types):
            return value.strip().lower().replace("_", "-").replace(" ", "-")
        items = value if isinstance(value, list | tuple) else [value]
        if any(isinstance(item, bool) for item in items) and bool not in accepted_types:
            raise ValueError("true and false do not fit here")
        return value


def option(default: Any, description: str, **limits: Any) -> Any:
    """Declare a field of an `OptionSet`, with its default, its help text and pydantic's limits, such as `ge=1`."""
    return Field(default, description=description, **limits)


class OptionRow(NamedTuple):
    """The texts that describe one option in a table of help."""

    name: str
    default: str
    allowed_values: str
    description: str


def option_rows(model: type[BaseModel]) -> list[OptionRow]:
    """Return a row of help for each option of `model`, for `offgrid methods` and the docs."""
    schemas = model.model_json_schema()["properties"]
    return [
        OptionRow(name, _describe_default(field), _describe_allowed_values(schemas[name]), field.description or "")
        for name, field in model.model_fields.items()
    ]


def _describe_default(field: FieldInfo) -> str:
    """Return an option's default as a user would type it, or an empty text if it has no fixed default."""
    if field.is_required() or field.default_factory or field.default is None:
        return ""
    return json.dumps(field.default).strip('"')


def _describe_allowed_values(schema: dict[str, Any]) -> str:
    """Return what an option accepts, such as "minus, plus", "pair" or "> 0, < 1", given its JSON schema."""
    if "anyOf" in schema:  # Of a union such as `float | None`, only the first type is described.
        schema = schema["anyOf"][0]
    if "enum" in schema:
        return ", ".join(schema["enum"])
    json_type = schema.get("type")
    if json_type == "boolean":
        return "true, false"
    if json_type == "string":
        return "text"
    if json_type == "array":
        return "pair" if "prefixItems" in schema else "list"
    limits = []
    for keyword, sign in LIMIT_SIGNS.items():
        if keyword in schema and abs(schema[keyword]) < LARGEST_LIMIT_SHOWN:
            limits.append(f"{sign} {schema[keyword]:g}")
    return ", ".join(limits)


@cache
def _boolean_adapter() -> TypeAdapter[bool]:
    """Return pydantic's check of a boolean, which is slow to make."""
    return TypeAdapter(bool)


def flag_or(word: str) -> BeforeValidator:
    """Return the check of an option that is true, false or this `word`, with one plain message for any other value."""

    def check(value: Any) -> Any:
        if str(value).strip().lower() == word:
            return word
        try:
            return _boolean_adapter().validate_python(value)
        except ValidationError:
            raise ValueError(f"give true, false or {word}") from None

    return BeforeValidator(check)
