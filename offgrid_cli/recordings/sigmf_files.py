"""SigMF: a .sigmf-meta and .sigmf-data pair, or a .sigmf archive, with interleaved channels."""

import warnings
from pathlib import Path

from sigmf import sigmffile

from offgrid_cli.errors import InputError
from offgrid_cli.recordings.table import Piece, Table, as_matrix, damaged


def read_sigmf(path: Path) -> Table:
    if path.suffix != ".sigmf":
        for part in (path.with_suffix(".sigmf-meta"), path.with_suffix(".sigmf-data")):
            if not part.is_file():
                raise InputError(f"{part} is missing. A SigMF recording is a pair of files; keep them together.")
        path = path.with_suffix(".sigmf-meta")
    try:
        with warnings.catch_warnings():
            # The library only warns of a file that ends within a sample, or before an annotation.
            warnings.filterwarnings("error", "Data source")
            recording = sigmffile.fromfile(str(path))
    except Exception as error:  # its own errors, and those of JSON, tar and NumPy
        raise damaged(path, error) from None
    shape = (int(recording.sample_count), int(recording.get_global_field("core:num_channels", 1)))
    as_matrix(shape, str(path))

    def read(rows: slice, columns: slice) -> Piece:
        start, stop, _ = rows.indices(shape[0])
        samples: Piece = recording.read_samples(start, stop - start)
        return samples.reshape(stop - start, shape[1])[:, columns]

    rate = recording.get_global_field("core:sample_rate")
    return Table(shape, bool(recording.is_complex_data), read, sensor_axis=1, rate=rate)
