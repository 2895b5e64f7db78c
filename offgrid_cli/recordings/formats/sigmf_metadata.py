"""The JSON files of SigMF: a recording's metadata, and a collection's list of recordings."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import jsonschema
from sigmf.schema import get_schema

from offgrid_cli.errors import InputError
from offgrid_cli.recordings.formats.archives import Archive, Folder
from offgrid_cli.recordings.table import damaged_file_error

META_SUFFIX = ".sigmf-meta"
DATA_SUFFIX = ".sigmf-data"
COLLECTION_SUFFIX = ".sigmf-collection"
USED_FIELDS = {
    "global": ("datatype", "num_channels", "sample_rate", "offset", "trailing_bytes", "dataset", "sha512"),
    "captures": ("sample_start", "header_bytes", "frequency"),
}


class Capture(NamedTuple):
    """A part of a SigMF recording that was made with one setting of the receiver."""

    sample_start: int
    header_bytes: int
    """The number of bytes in front of its samples that are not samples."""
    frequency: float
    """The carrier in Hz, or 0 if none is stated."""


class Metadata(NamedTuple):
    """The parts of a .sigmf-meta file that are used."""

    global_fields: dict[str, Any]
    """The fields of the section `global`, by their names without `core:`."""
    captures: list[Capture]
    annotations_end: int
    """The index of the sample after the last one that is annotated, or 0 if none is."""


def read_metadata(path: Path, container: Folder | Archive, name: str) -> Metadata:
    """Read and check the .sigmf-meta file of the recording `name` in a folder or an archive. `path` is for messages.

    The result has the global fields, the captures (the parts of the recording), and the end of the annotated samples.
    """
    document = _load_json(path, container, name + META_SUFFIX)
    global_section = document.get("global") if isinstance(document, dict) else None
    rules = _schema_rules()
    global_fields = _checked_fields(path, "global", global_section, rules)
    if "datatype" not in global_fields:
        raise damaged_file_error(path, "`core:datatype` is missing")

    captures = []
    for section in document.get("captures") or [{}]:  # With no captures, the whole file is one.
        fields = _checked_fields(path, "captures", section, rules)
        sample_start = int(fields.get("sample_start", 0))
        header_bytes = int(fields.get("header_bytes", 0))
        captures.append(Capture(sample_start, header_bytes, fields.get("frequency", 0)))
    return Metadata(global_fields, captures, _end_of_annotations(document.get("annotations") or []))


def read_collection(path: Path, container: Folder | Archive, name: str) -> list[str]:
    """Return the names of the recordings that the collection file `name` lists, in order. `path` is for messages."""
    try:
        streams = _load_json(path, container, name)["collection"]["core:streams"]
        # A stream is an object since SigMF 1.1, and was a pair of name and hash before.
        names = [str(stream["name"] if isinstance(stream, dict) else stream[0]) for stream in streams]
    except (KeyError, TypeError, IndexError) as error:
        raise damaged_file_error(path, f"its streams are not listed: {error}") from None
    if not names:
        raise damaged_file_error(path, "it lists no streams")
    return [stream_name.removesuffix(META_SUFFIX) for stream_name in names]


def _load_json(path: Path, container: Folder | Archive, name: str) -> Any:
    """Parse the JSON file `name` in a folder or an archive. If that fails, report the file at `path` as damaged."""
    try:
        return json.loads(container.read_text(name))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise damaged_file_error(path, error) from None


def _schema_rules() -> dict[str, dict[str, Any]]:
    """Return the JSON schema of each field in the SigMF specification, by section and then by the field's name."""
    sections = get_schema()["properties"]
    capture = sections["captures"]["items"]
    if "anyOf" in capture:  # Some versions of the schema wrap it so.
        capture = capture["anyOf"][0]
    return {"global": sections["global"]["properties"], "captures": capture["properties"]}


def _checked_fields(path: Path, section_name: str, section: Any, rules: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """Check one section of SigMF metadata, and return its fields that are in `USED_FIELDS`, named without `core:`.

    Each of these fields is checked against its JSON schema in `rules`. Other fields are not checked, so that a fault in
    them does not stop the file from being read.
    """
    if not isinstance(section, dict):
        raise damaged_file_error(path, f"`{section_name}` is missing or malformed")
    fields = {}
    for name in USED_FIELDS[section_name]:
        value = section.get(f"core:{name}")
        if value is None:
            continue
        validator = jsonschema.Draft7Validator(rules[section_name].get(f"core:{name}", {}))
        error = next(validator.iter_errors(value), None)
        if error is not None:
            raise InputError(f"{path}: `core:{name}` breaks the SigMF specification ({error.message}). Correct it.")
        fields[name] = value
    return fields


def _end_of_annotations(annotations: list[Any]) -> int:
    """Return the index just past the last sample that any SigMF annotation covers, or 0 if there is no annotation.

    Malformed annotations are ignored.
    """
    ends = []
    for annotation in annotations:
        if isinstance(annotation, dict):
            start = annotation.get("core:sample_start")
            count = annotation.get("core:sample_count", 0)
            if isinstance(start, int) and isinstance(count, int):
                ends.append(start + count)
    return max(ends, default=0)
