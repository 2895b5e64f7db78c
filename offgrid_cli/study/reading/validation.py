"""Checking raw values against a declaration, with faults in the user's own terms."""

from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from offgrid_cli.errors import suggest
from offgrid_cli.study.reading.raw_config import Fault, Key, fold

Model = TypeVar("Model", bound=BaseModel)

EXPECTED = {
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
LIMITS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}


def section_of(model: type[BaseModel], name: str) -> type[BaseModel] | None:
    """The declaration that a key's value, or each item of it, follows."""
    pending = [model.model_fields[name].annotation]
    while pending:
        annotation = pending.pop()
        if isinstance(annotation, type) and not get_args(annotation) and issubclass(annotation, BaseModel):
            return annotation
        pending += get_args(annotation)
    return None


def declared_name(model: type[BaseModel], spelling: str, key: Key, also: tuple[str, ...] = ()) -> str:
    """The declared key that `spelling` means, whatever its letter case."""
    names = {fold(name): name for name in (*model.model_fields, *also)}
    if fold(spelling) in names:
        return names[fold(spelling)]
    if spelling.isdigit():
        mend = "A decimal comma splits a number in two; use a point."
    elif ":" in spelling:
        mend = "Put a space after the colon."
    else:
        mend = suggest(spelling, names.values())
        for name in model.model_fields:
            section = section_of(model, name)
            if section and fold(spelling) in map(fold, section.model_fields):
                mend = f"It belongs under `{name}`, as `{name}.{spelling}`."
    raise Fault((*key, spelling), f"unknown {'option' if key[:1] == ('methods',) else 'key'}. {mend}")


def respell(model: type[BaseModel], data: Any, key: Key, also: tuple[str, ...] = ()) -> Any:
    """`data` with every key as it is declared. An unknown key, or one given twice, is a fault."""
    if isinstance(data, list):
        return [respell(model, item, (*key, index)) for index, item in enumerate(data)]
    if not isinstance(data, dict):
        return data
    result = {}
    for spelling, value in data.items():
        name = declared_name(model, str(spelling), key, also)
        if name in result:
            raise Fault((*key, spelling), f"`{name}` is given twice, in two spellings. Remove one.")
        section = None if name in also else section_of(model, name)
        result[name] = respell(section, value, (*key, name)) if section else value
    return result


def validate(model: type[Model], data: Any, key: Key = ()) -> Model:
    try:
        return model.model_validate(data)
    except ValidationError as invalid:
        error = invalid.errors()[0]
        where = tuple(part for part in error["loc"] if isinstance(part, int) or "[" not in part)
        if error["type"] == "missing" and isinstance(where[-1], int):
            raise Fault((*key, *where[:-1]), "it is too short. Give two numbers, as in [-30, 30].") from None
        raise Fault((*key, *where), _in_words(error)) from None


def _in_words(error: ErrorDetails) -> str:
    kind, context = error["type"], error.get("ctx", {})
    found = "nothing" if error["input"] is None else f"`{str(error['input'])[:60]}`"
    if kind == "missing":
        return "it is missing. Add it."
    if kind == "value_error":
        return f"{context['error']}."
    if kind == "literal_error":
        choices = [choice.strip(" '") for choice in context["expected"].replace(" or ", ",").split(",")]
        return f"{found} is not one of the choices. {suggest(str(error['input']), choices)}"
    for limit, words in LIMITS.items():
        if limit in context:
            bound = f"{context[limit]:,}" if isinstance(context[limit], int) else f"{context[limit]:g}"
            return f"{found} is out of range. Make it {words} {bound}."
    if kind in ("too_short", "too_long"):
        words, bound = (
            ("at least", context["min_length"]) if kind == "too_short" else ("at most", context["max_length"])
        )
        return f"it has {context['actual_length'] or 'no'} values. Give {words} {bound}."
    expected = EXPECTED.get(kind.partition("_")[0])
    if expected is None:
        return f"{found} does not fit: {error['msg']}."
    if isinstance(error["input"], list):
        return f"it takes one value, {expected}. To try several, list them under `sweep`."
    if isinstance(error["input"], str) and "," in error["input"] and "number" in expected:
        return f"{found} is not {expected}. Use a decimal point, and no thousands separator."
    return f"{found} does not fit. Give {expected}."
