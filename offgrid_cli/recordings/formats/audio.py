"""WAV and the other sound formats of libsndfile."""

import re
from pathlib import Path

import soundfile

from offgrid_cli.recordings.table import Numbers, Table, damaged_file_error

# A recorder that writes to a pipe cannot know the length, and puts a value at least this large in the header.
UNKNOWN_LENGTH_32_BIT = 0x7FFF0000
UNKNOWN_LENGTH_64_BIT = 2**62

# The lines of libsndfile's log that compare the length stated in the header with the length found in the file.
# Each has the stated length from which on it means "unknown".
WRONG_LENGTH = r" : (?P<stated>\d+) \(should be (?P<found>\d+)\)"
LENGTH_MISMATCHES = (
    (rf"^ *(?:data|SSND|Data Size *){WRONG_LENGTH}", UNKNOWN_LENGTH_32_BIT),  # WAV, AIFF and AU
    (rf"^riff{WRONG_LENGTH}", UNKNOWN_LENGTH_64_BIT),  # W64
    (r"frame count (?P<found>\d+) does not match value from 'ds64' chunk of (?P<stated>\d+)", UNKNOWN_LENGTH_64_BIT),
)


def read_audio(path: Path) -> Table:
    """Open a sound file as a real table, with a row for each instant and a column for each channel."""
    try:
        info = soundfile.info(path)
    except soundfile.SoundFileError as error:
        raise damaged_file_error(path, error) from None
    _check_not_truncated(path, info.extra_info)
    if info.frames == 0:
        raise damaged_file_error(path, "it holds no sound")

    def read(rows: slice, columns: slice) -> Numbers:
        """Read some instants (rows) of some channels (columns) from the sound file."""
        start, stop, _ = rows.indices(info.frames)
        try:
            samples: Numbers = soundfile.read(path, start=start, stop=stop, always_2d=True)[0]
        except soundfile.SoundFileError as error:
            raise damaged_file_error(path, error) from None
        if len(samples) < stop - start:
            raise damaged_file_error(path, "it ends before its header says")
        return samples[:, columns]

    shape = (info.frames, info.channels)
    return Table(shape, is_complex=False, read=read, sensor_axis=1, rate=float(info.samplerate), is_sound_file=True)


def _check_not_truncated(path: Path, log: str) -> None:
    """Raise an error if a sound file is shorter than its header says.

    The library libsndfile reads such a file without complaint, and mentions the fault only in `log`, its report on the
    file. A huge stated length is no fault: a recorder writes that when it does not know the length in advance.
    """
    for pattern, unknown_length in LENGTH_MISMATCHES:
        mismatch = re.search(pattern, log, re.MULTILINE)
        if mismatch is None:
            continue
        found = int(mismatch["found"])
        stated = int(mismatch["stated"])
        if found < stated < unknown_length:
            raise damaged_file_error(path, f"{found} of the {stated} that its header counts")
