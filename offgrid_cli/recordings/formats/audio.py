"""WAV and the other sound formats of libsndfile."""

import re
from pathlib import Path

import soundfile

from offgrid_cli.recordings.table import Piece, Table, damaged

UNKNOWN_LENGTH = 0x7FFF0000  # and above: what recorders that write to a pipe put in the header
SHORT = r" : (?P<was>\d+) \(should be (?P<is>\d+)\)"
CUTS = (
    (rf"^ *(?:data|SSND|Data Size *){SHORT}", UNKNOWN_LENGTH),
    (rf"^riff{SHORT}", 2**62),  # W64
    (r"frame count (?P<is>\d+) does not match value from 'ds64' chunk of (?P<was>\d+)", 2**62),
)


def read_audio(path: Path) -> Table:
    try:
        info = soundfile.info(path)
    except soundfile.SoundFileError as error:
        raise damaged(path, error) from None
    # libsndfile reads a cut file without complaint, and mentions it only in its log.
    for pattern, limit in CUTS:
        if (cut := re.search(pattern, info.extra_info, re.MULTILINE)) and int(cut["is"]) < int(cut["was"]) < limit:
            raise damaged(path, f"{cut['is']} of the {cut['was']} that its header counts")
    if not info.frames:
        raise damaged(path, "it holds no sound")

    def read(rows: slice, columns: slice) -> Piece:
        try:
            samples: Piece = soundfile.read(path, start=rows.start or 0, stop=rows.stop, always_2d=True)[0]
        except soundfile.SoundFileError as error:
            raise damaged(path, error) from None
        if len(samples) < len(range(*rows.indices(info.frames))):
            raise damaged(path, "it ends before its header says")
        return samples[:, columns]

    return Table(
        (info.frames, info.channels), False, read, sensor_axis=1, rate=float(info.samplerate), is_sound_file=True
    )
