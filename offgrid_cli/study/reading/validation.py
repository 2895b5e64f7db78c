"""Checking a config's values against pydantic models, and explaining the errors in the user's terms."""

from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from offgrid_cli.errors import suggest
from offgrid_cli.study.reading.raw_config import ConfigError, Key, normalise_name
from offgrid_cli.study.user_parts.section import names_a_function

Model = TypeVar("Model", bound=BaseModel)

# What to ask the user for, by the first word of pydantic's error type (such as `int` in `int_parsing`).
TYPE_DESCRIPTIONS = {
    "int": "a whole number",
    "float": "a number",
    "finite": "a finite number",
    "bool": "true or false",
    "string": "text",
    "list": "a list, as in [1, 2]",
    "tuple": "a list, as in [1, 2]",
    "model": "keys and values, as in {key: value}",
    "dict": "keys and values, as in {key: value}",
}
LIMIT_DESCRIPTIONS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}
MAX_QUOTED_CHARACTERS = 60  # A message quotes this much of a bad value, so that it stays about one line long.


def section_of(model: type[BaseModel], name: str) -> type[BaseModel] | None:
    """Return the pydantic model of the config section that the field `name` of `model` holds.

    For example, the field "array" of `Config` gives `ArrayConfig`. The model is also found inside types such as
    `Optional[Section]` and `list[Section]`. The result is None if the field holds plain values.
    """
    pending = [model.model_fields[name].annotation]
    while pending:
        annotation = pending.pop()
        if isinstance(annotation, type) and not get_args(annotation) and issubclass(annotation, BaseModel):
            return annotation
        pending += get_args(annotation)
    return None


def declared_name(model: type[BaseModel], spelling: str, key: Key, also: tuple[str, ...] = ()) -> str:
    """Return the field of `model` that the user means by `spelling`, ignoring letter case, hyphens and spaces.

    `also` lists further names to accept. An unknown name raises an error, which is reported under the section `key`.
    """
    names = {normalise_name(name): name for name in (*model.model_fields, *also)}
    if normalise_name(spelling) in names:
        return names[normalise_name(spelling)]
    noun = "option" if key[:1] == ("methods",) else "key"
    advice = _advice_for_unknown_key(model, spelling, list(names.values()))
    raise ConfigError((*key, spelling), f"unknown {noun}. {advice}")


def _advice_for_unknown_key(model: type[BaseModel], spelling: str, known_names: list[str]) -> str:
    """Guess why the user wrote a key that the config section `model` does not have, and say how to fix it."""
    if spelling.isdigit():  # YAML reads {spacing: 0,5} as the two keys `spacing` and `5`.
        return "A decimal comma splits a number in two; use a point."
    if ":" in spelling:  # YAML reads {M:8} as the key `M:8`.
        return "Put a space after the colon."
    if normalise_name(spelling) == "far_field" and "grid" not in model.model_fields:
        return "It is `grid.far_field`, and holds for all methods. Sweep it to compare a method with itself."
    for name in reversed(model.model_fields):
        section = section_of(model, name)
        if section and normalise_name(spelling) in map(normalise_name, section.model_fields):
            return f"It belongs under `{name}`, as `{name}.{spelling}`."
    return suggest(spelling, known_names)


def normalise_keys(model: type[BaseModel], data: Any, key: Key, also: tuple[str, ...] = ()) -> Any:
    """Return a copy of `data` in which every key, at any depth, is spelled as `model` declares it.

    `key` is the path of `data` in the config, and `also` lists further keys to accept at the top level. A key that is
    unknown, or that is given twice in different spellings, raises an error.
    """
    if isinstance(data, list):
        return [normalise_keys(model, item, (*key, index)) for index, item in enumerate(data)]
    if not isinstance(data, dict):
        return data
    result = {}
    for spelling, value in data.items():
        name = declared_name(model, str(spelling), key, also)
        if name in result:
            raise ConfigError((*key, spelling), f"`{name}` is given twice, in two spellings. Remove one.")
        section = None if name in also else section_of(model, name)
        if name == "score" and names_a_function(value):  # Its other keys are that function's options.
            section = None
        result[name] = normalise_keys(section, value, (*key, name)) if section else value
    return result


def validate(model: type[Model], data: Any, key: Key = ()) -> Model:
    """Build `model` from `data`, which is at the path `key` in the config. A bad value raises a `ConfigError`."""
    try:
        return model.model_validate(data)
    except ValidationError as invalid:
        error = invalid.errors()[0]
        # Pydantic's path also names the member of a union that it tried, such as `list[float]`. That is not a key.
        path = tuple(part for part in error["loc"] if isinstance(part, int) or "[" not in part)
        lacks_list_item = error["type"] == "missing" and isinstance(path[-1], int)
        if lacks_list_item:
            raise ConfigError((*key, *path[:-1]), "it is too short. Give two numbers, as in [-30, 30].") from None
        raise ConfigError((*key, *path), _explain_error(error)) from None


def _explain_error(error: ErrorDetails) -> str:
    """Turn one of pydantic's validation errors into a message that names the cause and the fix."""
    kind = error["type"]
    context = error.get("ctx", {})
    if kind == "missing":
        return "it is missing. Add it."
    if kind == "value_error":
        return str(context["error"]).removesuffix(".") + "."
    if kind == "literal_error":
        quoted_choices = context["expected"].replace(" or ", ",").split(",")  # It reads: 'a', 'b' or 'c'
        choices = [choice.strip(" '") for choice in quoted_choices]
        return f"{_quote(error['input'])} is not one of the choices. {suggest(str(error['input']), choices)}"
    for comparison, description in LIMIT_DESCRIPTIONS.items():
        if comparison in context:
            limit = context[comparison]
            limit_text = f"{limit:,}" if isinstance(limit, int) else f"{limit:g}"
            return f"{_quote(error['input'])} is out of range. Make it {description} {limit_text}."
    if kind in ("too_short", "too_long"):
        length = context["actual_length"]
        cause = f"it has {length} values." if length else "it has no values."
        if kind == "too_short":
            return f"{cause} Give at least {context['min_length']}."
        return f"{cause} Give at most {context['max_length']}."
    return _explain_wrong_type(error)


def _explain_wrong_type(error: ErrorDetails) -> str:
    """Say which type of value was expected, for a pydantic error about a value of the wrong type."""
    value = error["input"]
    expected = TYPE_DESCRIPTIONS.get(error["type"].partition("_")[0])
    if expected is None:
        return f"{_quote(value)} does not fit: {error['msg']}."
    if isinstance(value, list):
        return f"it takes one value, {expected}. To try several, list them under `sweep`."
    if isinstance(value, str) and "," in value and "number" in expected:
        return f"{_quote(value)} is not {expected}. Use a decimal point, and no thousands separator."
    return f"{_quote(value)} does not fit. Give {expected}."


def _quote(value: Any) -> str:
    """Return the start of a user's value in backticks, for an error message. None is shown as "nothing"."""
    if value is None:
        return "nothing"
    return f"`{str(value)[:MAX_QUOTED_CHARACTERS]}`"
