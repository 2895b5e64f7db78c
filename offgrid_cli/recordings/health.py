"""What is wrong with a recording before any method sees it: dead channels, a constant offset, doubtful units."""

import math

import numpy as np

from offgrid_cli.errors import InputError, warn
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.grid import Grid, manifold
from offgrid_cli.model.misfit import spikes
from offgrid_cli.recordings.covariances import Covariances, accumulate
from offgrid_cli.recordings.recording import SEVERAL_FILES, Recording, format_channels
from offgrid_cli.recordings.stft import Stft
from offgrid_cli.recordings.waves import SPEED_OF_LIGHT, same_carrier

DEAD = 1e-3  # of the typical live channel's power
ALIKE = 0.9  # the share of one vector's energy that lies along another
CLOSEST, CLOSEST_IN_METRES, FARTHEST_IN_METRES = 0.2, 0.02, 30.0  # credible gaps between sensors, in wavelengths
LONGEST_SNAPSHOT = 32


def survey(recording: Recording, stft: Stft | None, array: Array, grid: Grid, sources: int) -> Covariances:
    """The whole recording's covariances. A receiver's offset is taken off, here and from now on."""
    if stft is None or (not stft.is_sound and stft.bins[0] <= 1 and stft.bins[-1] >= -1):
        data = accumulate(recording, None, 0, recording.length)
        if _is_an_offset(recording, data, array, grid, sources):
            assert data.mean is not None
            recording.offset = (data.mean.conj() if recording.conjugates else data.mean) * recording.gains
    if stft or recording.offset.any():
        data = accumulate(recording, stft, 0, recording.length)
    if not data.snapshots:
        raise InputError(f"{recording.path} holds nothing but NaN. Check the file and the channels.")
    if stft is None and data.snapshots < recording.length:
        missing = recording.length - data.snapshots
        recording.notes.append(
            f"Left out {missing:,} of {recording.length:,} snapshots, which are NaN on every channel."
        )
    warn_of_dead_channels(recording, data)
    return data


def _is_an_offset(recording: Recording, data: Covariances, array: Array, grid: Grid, sources: int) -> bool:
    """A constant that looks like a plane wave is a tone at the carrier, unless it is the same in every channel and
    there are sources enough without it."""
    mean, count, size = data.mean, data.snapshots, array.size
    assert mean is not None
    if recording.layout.mean != "auto":
        return recording.layout.mean == "remove"
    energy, rest = float(np.vdot(mean, mean).real), data.matrices[0] - np.outer(mean, mean.conj())
    values = np.linalg.eigvalsh(rest)
    # By chance, its energy is tr(R) / T, and seldom above that by ten times the largest eigenvalue over T.
    if count < 3 or energy <= max((values.sum() + 10 * values[-1]) / (count - 2), 0.02 * values[-1], 0):
        return False
    raw = (mean.conj() if recording.conjugates else mean) * recording.gains
    is_level = abs(raw.sum()) ** 2 > ALIKE * size * np.vdot(raw, raw).real
    is_a_wave = np.abs(mean.conj() @ manifold(array, grid)).max() ** 2 > ALIKE * size * energy
    if is_a_wave and not is_level:
        return False
    others = spikes(values, count - 1) if values[-1] > 1e-12 * energy else 0
    share = f"{recording.path}: a constant holds {energy / (energy + values.sum()):.0%} of the power"
    if others >= (sources if is_a_wave else 1):
        warn(f"{share}, and was taken off as a receiver's DC offset. If it is a tone at the carrier, give --mean keep.")
        return True
    warn(f"{share}, and was kept as a tone at the carrier. If it is a receiver's DC offset, give --mean remove.")
    return False


def warn_of_dead_channels(recording: Recording, data: Covariances) -> None:
    powers = np.einsum("fmm->m", data.matrices).real
    if not powers.any():
        raise InputError(f"{recording.path} is all zeros where it was read. Check the file and the channels.")
    dead = powers < DEAD * np.median(powers[powers > 1e-12 * powers.max()])
    if dead.any() and (data.snapshots > 3 or not powers[dead].all()):
        channels = np.array(recording.channels)
        warn(
            f"{recording.path}: channel {format_channels(channels[dead].tolist())} is dead, with under {DEAD:g} of "
            f"the others' power. Leave it out with --channels {format_channels(channels[~dead].tolist())}."
        )


def warn_of_one_channel(recording: Recording) -> None:
    size = len(recording.channels)
    if recording.length == 1 and size > LONGEST_SNAPSHOT and not recording.layout.sensors:
        warn(
            f"{recording.path} was taken for one snapshot of {size} sensors, but may be one channel. {SEVERAL_FILES}; "
            "if it is a snapshot, --sensors columns says so."
        )


def check_units(recording: Recording, array: Array, wavelength: float | None, may_be_sparse: bool) -> None:
    """Of a geometry that the user gave."""
    gap = float(np.median(np.sort(array.distances, axis=1)[:, 1]))
    stated, given = recording.carrier, recording.layout.frequency
    if stated and given and not same_carrier(stated, given):
        warn(
            f"{recording.path} states a carrier of {stated:g} Hz, but --frequency {given:g} is used. Check which holds."
        )
    if wavelength is None:
        as_metres = gap * stated / SPEED_OF_LIGHT if stated else math.nan
        if gap < CLOSEST or (0.05 < as_metres < 2 and not same_carrier(as_metres, gap)):
            mend = f"--frequency {stated:g}, the carrier that the file states" if stated else "--frequency HZ"
            warn(f"the units are taken for wavelengths, so the sensors are {gap:.3g} apart. For metres give {mend}.")
    elif gap < CLOSEST_IN_METRES:
        warn(
            f"the sensors are only {gap:.2g} wavelengths apart. Check the units: lengths are in metres, not "
            "kilometres or degrees; the frequency is in Hz; and --speed is the wave's."
        )
    elif gap > FARTHEST_IN_METRES and not may_be_sparse:
        raise InputError(
            f"the sensors are {gap * wavelength:.3g} m apart, which is {gap:.0f} wavelengths: the units look like "
            "millimetres. Give metres; or, if that is right, the --span to search."
        )


def settle_sign(recording: Recording, array: Array) -> None:
    """Real sound reaches the nearer sensors first. Off a line, that leaves no choice of sign."""
    if recording.is_complex or recording.layout.band is None or not array.space.turns:
        return
    if recording.layout.phase == "minus":
        warn("with --phase minus, the angle is the one that the sound travels towards, not comes from. Leave it out.")
    recording.conjugates = recording.layout.phase != "minus"
