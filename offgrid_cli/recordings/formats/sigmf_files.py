"""SigMF: a pair of files, a collection, or an archive, which may be compressed.

The sigmf package holds a compressed archive in memory and takes no notice of `core:offset`, so only its schema and
sample types are used here.
"""

import hashlib
from pathlib import Path, PurePosixPath

import numpy as np

from offgrid_cli.errors import InputError, suggest
from offgrid_cli.recordings.formats.archives import Archive, ByteRange, Folder
from offgrid_cli.recordings.formats.raw import SampleFormat, Segment
from offgrid_cli.recordings.formats.sigmf_metadata import (
    COLLECTION_SUFFIX,
    DATA_SUFFIX,
    META_SUFFIX,
    Capture,
    Metadata,
    read_collection,
    read_metadata,
)
from offgrid_cli.recordings.layout import Layout
from offgrid_cli.recordings.table import Table, damaged_file_error
from offgrid_cli.recordings.waves import same_carrier

HASH_BLOCK_BYTES = 1 << 22  # The data are hashed 4 MiB at a time, so that their length costs no memory.
MAX_CAPTURES_LISTED = 20  # A message lists no more, so that it fits on a screen.


def read_sigmf(path: Path, layout: Layout) -> list[Table]:
    """Open a SigMF recording, collection or archive, and return a table for each recording that is to be used.

    A recording is a pair of files, .sigmf-meta and .sigmf-data. A collection is a file that lists recordings. A path
    with any other suffix is taken for an archive.
    """
    if path.suffix not in (META_SUFFIX, DATA_SUFFIX, COLLECTION_SUFFIX):
        return _read_archive(path, layout)
    folder = Folder(path.parent)
    names = read_collection(path, folder, path.name) if path.suffix == COLLECTION_SUFFIX else [path.stem]
    return [_read_recording(path, folder, name, layout) for name in names]


def _read_archive(path: Path, layout: Layout) -> list[Table]:
    """Return a table for each chosen recording in a SigMF archive.

    The option --variable chooses the recordings by name. Without it, the archive's only collection (a list of
    recordings) is used, or else its only recording. If there is neither, an error asks the user to choose.
    """
    archive = Archive(path)
    meta_files = [name for name in archive.names if name.endswith(META_SUFFIX)]
    # Users name a recording without the folder that it has within the archive.
    full_names = {PurePosixPath(name).stem: name.removesuffix(META_SUFFIX) for name in meta_files}
    collections = [name for name in archive.names if name.endswith(COLLECTION_SUFFIX)]

    if layout.variable:
        chosen = [name.strip() for name in layout.variable.split(",")]
    elif len(collections) == 1:
        chosen = [PurePosixPath(name).name for name in read_collection(path, archive, collections[0])]
    elif len(meta_files) == 1:
        chosen = list(full_names)
    else:
        raise InputError(
            f"{path} holds {len(meta_files)} recordings: {', '.join(full_names)}. "
            "Choose with --variable NAME, or with a,b for a channel each."
        )
    for name in chosen:
        if name not in full_names:
            raise InputError(f"{path} has no recording `{name}`. {suggest(name, full_names)}")

    tables = [_read_recording(path, archive, full_names[name], layout) for name in chosen]
    if len(full_names) > 1:
        tables[0].notes.append(f"Read {', '.join(chosen)} from the archive.")
    return tables


def _read_recording(path: Path, container: Folder | Archive, name: str, layout: Layout) -> Table:
    """Open the SigMF recording `name` in a folder or an archive as a table. `path` is for messages.

    A recording consists of captures, which are parts that were each made with one tuning of the receiver. The table
    joins the chosen captures end to end. If the metadata have a checksum, the data are checked against it.
    """
    metadata = read_metadata(path, container, name)
    fields = metadata.global_fields
    data = container.locate(_data_file_name(name, metadata))
    if "sha512" in fields and _sha512(data) != fields["sha512"].lower():
        raise damaged_file_error(path, "its data do not match `core:sha512`")

    sample_format = SampleFormat(fields["datatype"], int(fields.get("num_channels", 1)))
    edges = _capture_edges(path, metadata, data.size, sample_format)
    segments = _capture_segments(metadata.captures, edges, data.start, sample_format)
    chosen, notes = _choose_captures(path, metadata.captures, edges, layout)

    table = sample_format.open_table(data.file, [segments[index] for index in chosen])
    table.notes = notes
    table.rate = fields.get("sample_rate")
    carrier = metadata.captures[chosen[0]].frequency
    if carrier != 0:  # 0 means that the file states no carrier.
        table.carrier = carrier
    return table


def _data_file_name(name: str, metadata: Metadata) -> str:
    """Return the name of the file that holds the samples of the SigMF recording `name`.

    It is `name` with .sigmf-data, unless the field `dataset` gives another. It always lies in the metadata's folder.
    """
    if "dataset" not in metadata.global_fields:
        return name + DATA_SUFFIX
    name_without_folder = PurePosixPath(metadata.global_fields["dataset"]).name
    return str(PurePosixPath(name).with_name(name_without_folder))


def _sha512(data: ByteRange) -> str:
    """Return the SHA-512 hash of a range of bytes, in hexadecimal."""
    digest = hashlib.sha512()
    for offset in range(0, data.size, HASH_BLOCK_BYTES):
        block_size = min(HASH_BLOCK_BYTES, data.size - offset)
        digest.update(np.memmap(data.file, np.uint8, "r", data.start + offset, block_size).data)
    return digest.hexdigest()


def _capture_edges(path: Path, metadata: Metadata, file_size: int, sample_format: SampleFormat) -> list[int]:
    """Return the index of the first sample of each capture (part) of a SigMF recording, then the number of samples.

    Two captures of 100 samples give [0, 100, 200]. An error is raised if `file_size`, the size of the data file in
    bytes, does not fit the metadata.
    """
    header_bytes = sum(capture.header_bytes for capture in metadata.captures)
    trailing_bytes = int(metadata.global_fields.get("trailing_bytes", 0))
    length, extra_bytes = divmod(file_size - header_bytes - trailing_bytes, sample_format.bytes_per_instant)

    # SigMF's indices are absolute, and the file's first sample has the index `offset`.
    # But some writers count the captures from the start of the file anyway.
    offset = int(metadata.global_fields.get("offset", 0))
    starts = [capture.sample_start for capture in metadata.captures]
    if starts[0] >= offset:
        starts = [start - offset for start in starts]
    edges = [0, *starts[1:], length]

    holds_whole_samples = length > 0 and extra_bytes == 0
    holds_all_captures = edges == sorted(edges)
    holds_all_annotations = metadata.annotations_end - offset <= length
    if not (holds_whole_samples and holds_all_captures and holds_all_annotations):
        raise damaged_file_error(
            path, f"its {file_size} bytes do not hold whole samples for all its captures and annotations"
        )
    return edges


def _capture_segments(
    captures: list[Capture], edges: list[int], first_byte: int, sample_format: SampleFormat
) -> list[Segment]:
    """Return the first byte and the number of samples of each capture (part) of a SigMF recording.

    The recording's data begin at `first_byte` of their file. Capture n has the samples from `edges[n]` up to
    `edges[n + 1]`, and may have a header in front of them.
    """
    segments = []
    position = first_byte
    for index, capture in enumerate(captures):
        length = edges[index + 1] - edges[index]
        position += capture.header_bytes
        segments.append(Segment(position, length))
        position += length * sample_format.bytes_per_instant
    return segments


def _choose_captures(
    path: Path, captures: list[Capture], edges: list[int], layout: Layout
) -> tuple[list[int], list[str]]:
    """Return the indices of the captures (parts) of a SigMF recording to read, and notes on that choice for the user.

    An array's response depends on the carrier, so captures at different carriers must not be mixed: the user then
    chooses with --capture or --frequency. Capture n has the samples from `edges[n]` up to `edges[n + 1]`. A capture's
    frequency is 0 if the file does not state it.
    """
    nonempty = [index for index in range(len(captures)) if edges[index + 1] > edges[index]]
    carriers = [captures[index].frequency for index in nonempty if captures[index].frequency != 0]
    if layout.capture:
        chosen = [index for index in nonempty if index + 1 == layout.capture]
    elif all(same_carrier(carrier, carriers[0]) for carrier in carriers):
        return nonempty, []
    elif layout.frequency:
        chosen = [index for index in nonempty if same_carrier(captures[index].frequency, layout.frequency)]
    else:
        chosen = []
    if chosen:
        return chosen, [f"Read {len(chosen)} of {len(captures)} captures, from number {chosen[0] + 1}."]

    listing = "".join(
        f"\n  {index + 1}: samples {edges[index]} to {edges[index + 1]}, at {captures[index].frequency:g} Hz"
        for index in nonempty[:MAX_CAPTURES_LISTED]
    )
    raise InputError(f"{path} has these captures. Choose with --frequency HZ or --capture N:{listing}")
