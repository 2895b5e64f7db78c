"""WAV and the other sound formats of libsndfile."""

import re
from pathlib import Path

import soundfile

from offgrid_cli.recordings.table import Piece, Table, as_matrix, damaged

UNKNOWN_LENGTH = 0x7FFF0000  # and above: what recorders that write to a pipe put in the header


def read_audio(path: Path) -> Table:
    try:
        info = soundfile.info(path)
    except soundfile.SoundFileError as error:
        raise damaged(path, error) from None
    # libsndfile reads a cut file without complaint, and mentions it only in its log.
    cut = re.search(r"^data : (\d+) \(should be (\d+)\)", info.extra_info, re.MULTILINE)
    if cut and int(cut[2]) < int(cut[1]) < UNKNOWN_LENGTH:
        raise damaged(path, f"{cut[2]} of {cut[1]} bytes of sound")
    as_matrix((info.frames, info.channels), str(path))

    def read(rows: slice, columns: slice) -> Piece:
        try:
            samples: Piece = soundfile.read(path, start=rows.start or 0, stop=rows.stop, always_2d=True)[0]
        except soundfile.SoundFileError as error:
            raise damaged(path, error) from None
        return samples[:, columns]

    return Table((info.frames, info.channels), False, read, sensor_axis=1, rate=float(info.samplerate))
