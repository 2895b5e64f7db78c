"""SigMF: a pair of files, a collection, or an archive, which may be compressed.

The sigmf package holds a compressed archive in memory and takes no notice of `core:offset`, so only its schema and
sample types are used here.
"""

import hashlib
import json
from pathlib import Path, PurePosixPath
from typing import Any

import jsonschema
import numpy as np
from sigmf.schema import get_schema

from offgrid_cli.errors import InputError, suggest
from offgrid_cli.recordings.formats.archives import Archive, Folder, Source
from offgrid_cli.recordings.formats.raw import Samples, Stretch
from offgrid_cli.recordings.layout import Layout
from offgrid_cli.recordings.table import Table, damaged
from offgrid_cli.recordings.waves import same_carrier

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
USED = {
    "global": ("datatype", "num_channels", "sample_rate", "offset", "trailing_bytes", "dataset", "sha512"),
    "captures": ("sample_start", "header_bytes", "frequency"),
}


def read_sigmf(path: Path, layout: Layout) -> list[Table]:
    source: Source = Folder(path.parent) if path.suffix in (META, DATA, COLLECTION) else Archive(path)
    names, notes = [path.stem], list[str]()
    if isinstance(source, Archive):
        names, notes = _from_archive(path, source, layout.variable)
    elif path.suffix == COLLECTION:
        names = _streams(path, source, path.name)
    tables = [_read_recording(path, source, name, layout) for name in names]
    tables[0].notes += notes
    return tables


def _from_archive(path: Path, archive: Archive, wanted: str | None) -> tuple[list[str], list[str]]:
    recordings = {PurePosixPath(name).stem: name.removesuffix(META) for name in archive.names if name.endswith(META)}
    collections = [name for name in archive.names if name.endswith(COLLECTION)]
    chosen = [name.strip() for name in wanted.split(",")] if wanted else list(recordings)
    if not wanted and len(collections) == 1:
        chosen = [PurePosixPath(name).name for name in _streams(path, archive, collections[0])]
    elif not wanted and (count := sum(name.endswith(META) for name in archive.names)) != 1:
        raise InputError(
            f"{path} holds {count} recordings: {', '.join(recordings)}. "
            "Choose with --variable NAME, or with a,b for a channel each."
        )
    for name in chosen:
        if name not in recordings:
            raise InputError(f"{path} has no recording `{name}`. {suggest(name, recordings)}")
    return [recordings[name] for name in chosen], [f"Read {', '.join(chosen)} from the archive."] * (
        len(recordings) > 1
    )


def _streams(path: Path, source: Source, name: str) -> list[str]:
    """A collection's recordings, in its order: objects since SigMF 1.1, and pairs before."""
    try:
        streams = _load(path, source, name)["collection"]["core:streams"]
        names = [str(stream["name"] if isinstance(stream, dict) else stream[0]) for stream in streams]
    except (KeyError, TypeError, IndexError) as error:
        raise damaged(path, f"its streams are not listed: {error}") from None
    if not names:
        raise damaged(path, "it lists no streams")
    return [one.removesuffix(META) for one in names]


def _load(path: Path, source: Source, name: str) -> Any:
    try:
        return json.loads(source.text(name))
    except (ValueError, RecursionError) as error:
        raise (error if isinstance(error, InputError) else damaged(path, error)) from None


def _checked(path: Path, metadata: Any) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """The fields that are used, without `core:`, each checked against the specification's schema."""
    sections = get_schema()["properties"]
    captures = sections["captures"]["items"]
    rules = {"global": sections["global"]["properties"], "captures": captures.get("anyOf", [captures])[0]["properties"]}

    def fields(section: str, values: Any) -> dict[str, Any]:
        if not isinstance(values, dict):
            raise damaged(path, f"`{section}` is missing or malformed")
        used = {name: values[f"core:{name}"] for name in USED[section] if values.get(f"core:{name}") is not None}
        for name, value in used.items():
            for error in jsonschema.Draft7Validator(rules[section].get(f"core:{name}", {})).iter_errors(value):
                raise InputError(f"{path}: `core:{name}` breaks the SigMF specification ({error.message}). Mend it.")
        return used

    whole = fields("global", metadata.get("global") if isinstance(metadata, dict) else None)
    if "datatype" not in whole:
        raise damaged(path, "`core:datatype` is missing")
    return whole, [fields("captures", one) for one in metadata.get("captures") or [{}]]


def _read_recording(path: Path, source: Source, name: str, layout: Layout) -> Table:
    metadata = _load(path, source, name + META)
    whole, captures = _checked(path, metadata)
    dataset = (
        str(PurePosixPath(name).with_name(PurePosixPath(whole["dataset"]).name)) if "dataset" in whole else name + DATA
    )
    file, begin, size = source.locate(dataset)
    if "sha512" in whole and _digest(file, begin, size) != whole["sha512"].lower():
        raise damaged(path, "its data do not match `core:sha512`")
    samples = Samples(whole["datatype"], int(whole.get("num_channels", 1)))
    headers = [int(capture.get("header_bytes", 0)) for capture in captures]
    total, left = divmod(size - sum(headers) - int(whole.get("trailing_bytes", 0)), samples.frame_bytes)
    # Indices are absolute, and the file starts at `offset`; but some writers count from the file's start anyway.
    starts, offset = [int(capture.get("sample_start", 0)) for capture in captures], int(whole.get("offset", 0))
    offset *= starts[0] >= offset
    edges = [0, *(start - offset for start in starts[1:]), total]
    if left or total <= 0 or edges != sorted(edges) or _last_annotated(metadata) - int(whole.get("offset", 0)) > total:
        raise damaged(path, f"its {size} bytes do not hold whole samples for all its captures and annotations")
    chosen, notes = _choose_captures(path, captures, edges, layout)
    stretches = [
        Stretch(begin + sum(headers[: n + 1]) + edges[n] * samples.frame_bytes, edges[n + 1] - edges[n]) for n in chosen
    ]
    table = samples.table(file, stretches)
    table.rate, table.carrier, table.notes = (
        whole.get("sample_rate"),
        captures[chosen[0]].get("frequency") or None,
        notes,
    )
    return table


def _last_annotated(metadata: dict[str, Any]) -> int:
    spans = [
        (one.get("core:sample_start"), one.get("core:sample_count", 0))
        for one in metadata.get("annotations") or []
        if isinstance(one, dict)
    ]
    return max(
        (start + count for start, count in spans if isinstance(start, int) and isinstance(count, int)), default=0
    )


def _choose_captures(
    path: Path, captures: list[dict[str, Any]], edges: list[int], layout: Layout
) -> tuple[list[int], list[str]]:
    """An array's response depends on the carrier, so captures at different ones must not be mixed."""
    filled = [n for n in range(len(captures)) if edges[n + 1] > edges[n]]
    carriers = [captures[n]["frequency"] for n in filled if captures[n].get("frequency")]
    if layout.capture:
        chosen = [n for n in filled if n + 1 == layout.capture]
    elif all(same_carrier(carrier, carriers[0]) for carrier in carriers):
        return filled, []
    else:
        chosen = [n for n in filled if same_carrier(captures[n].get("frequency", 0), layout.frequency or -1)]
    if not chosen:
        listing = "".join(
            f"\n  {n + 1}: samples {edges[n]} to {edges[n + 1]}, at {captures[n].get('frequency', 0):g} Hz"
            for n in filled[:20]
        )
        raise InputError(f"{path} has these captures. Choose with --frequency HZ or --capture N:{listing}")
    return chosen, [f"Read {len(chosen)} of {len(captures)} captures, from number {chosen[0] + 1}."]


def _digest(file: Any, begin: int, size: int) -> str:
    digest = hashlib.sha512()
    for start in range(0, size, 1 << 22):
        digest.update(np.memmap(file, np.uint8, "r", begin + start, min(1 << 22, size - start)).data)
    return digest.hexdigest()
