"""How a config names one of the user's parts: `{function: "mine.py:simulate", dither: 0.5}`.

Every key but `function` is an option of that function, so such a section has no declared keys.
"""

import json
from typing import Annotated, Any

from pydantic import PlainSerializer, PlainValidator, WithJsonSchema

from offgrid_cli.study.reading.raw_config import Key, normalise_name

SIMULATOR: Key = ("simulator",)
RESPONSE: Key = ("array", "response")
SCORE: Key = ("score",)
DATASET: Key = ("dataset",)
TAKE_A_FUNCTION = (SIMULATOR, RESPONSE, SCORE)
DATA_SUFFIXES = (".npz", ".mat", ".h5", ".hdf5")

Section = dict[str, Any]


def as_section(value: Any) -> Section:
    """Return the mapping that a config's value stands for. `mine.py:simulate` is short for {function: …}.

    The name of a file of data is short for {file: …}. Only these two keys may be spelt in any letter case.
    """
    if not isinstance(value, dict):
        is_data_file = isinstance(value, str) and value.strip().lower().endswith(DATA_SUFFIXES)
        return {"file" if is_data_file else "function": value}
    own_key = "function" if names_a_function(value) else "file"
    return {own_key if normalise_name(str(name)) == own_key else str(name): item for name, item in value.items()}


def names_a_function(value: Any) -> bool:
    """Return whether the value of a section names a user's function. For `score`, it may also be a built-in measure."""
    if isinstance(value, dict):
        return any(normalise_name(str(name)) == "function" for name in value)
    return callable(value) or (isinstance(value, str) and ":" in value)


def options_of(section: Section) -> dict[str, Any]:
    """Return the keywords that a section passes to its function."""
    return {name: value for name, value in section.items() if name != "function"}


def name_of_object(value: Any) -> str:
    """Return the text `module:name` that stands for a Python object when a config is saved as a file.

    A function or a class is named itself. Any other object is named by its class.
    """
    named = value if hasattr(value, "__qualname__") else type(value)
    return f"{named.__module__}:{named.__qualname__}"


def as_plain_data(section: Section) -> Section:
    """Return a section in the form in which it is saved, with the name of any Python object in place of the object."""
    function = section.get("function", "")
    return section if isinstance(function, str) else section | {"function": name_of_object(function)}


def checked_section(value: Any) -> Section | None:
    """Return a config's value as a section, or raise a ValueError if it cannot be one. None stays None."""
    if value is None:
        return None
    section = as_section(value)
    named = section.get("function", section.get("file"))
    if named is None or isinstance(named, int | float | list | dict):
        raise ValueError('it names no function. Write it as {function: "mine.py:name"}, followed by any options')
    try:
        json.dumps(options_of(section))
    except TypeError:
        raise ValueError("options must be numbers, text, lists or mappings, to be saved with the run") from None
    return section


UserSection = Annotated[
    Any,
    PlainValidator(checked_section),
    PlainSerializer(as_plain_data, when_used="json-unless-none"),
    WithJsonSchema({}),
]
