"""Checks of a recording before any method sees it: for dead channels, a DC offset, and doubtful units."""

import numpy as np

from offgrid_cli.errors import InputError, warn
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.recordings.channels import format_channels
from offgrid_cli.recordings.covariances import Covariances, accumulate
from offgrid_cli.recordings.dc_offset import ROUNDING_LEVEL, find_dc_offset
from offgrid_cli.recordings.recording import SEVERAL_FILES_HINT, Recording
from offgrid_cli.recordings.stft import Stft
from offgrid_cli.recordings.waves import SPEED_OF_LIGHT, same_carrier

# These thresholds are judgements. Each trades missed faults against false alarms on unusual but correct recordings.
DEAD_POWER_RATIO = 1e-3  # A channel is dead if its power is 30 dB below that of the typical live channel.
MIN_SNAPSHOTS_TO_JUDGE_POWER = 4  # In fewer snapshots, a live channel may be that weak by chance.
MAX_SENSORS_IN_ONE_SNAPSHOT = 32  # A longer vector may well be one channel against time.

# The credible gaps between neighbouring sensors, all in wavelengths. Most arrays have about 0.5.
MIN_GAP_GIVEN_IN_WAVELENGTHS = 0.2  # Smaller numbers are probably metres.
MIN_GAP_GIVEN_IN_METRES = 0.02  # With a frequency the unit is known, so only a far smaller gap is doubted.
MAX_GAP_GIVEN_IN_METRES = 30.0  # Millimetres that are taken for metres give about 500.
USUAL_GAPS = (0.05, 2)  # If the user's numbers give such a gap when read as metres, they may be metres.


def survey(recording: Recording, stft: Stft | None, array: Array, grid: Grid, sources: int) -> Covariances:
    """Return the covariances of a whole recording, after checking it for a DC offset, missing data and dead channels.

    A DC offset (a constant that the receiver adds) is stored in `recording.offset`, so that it is taken off here and in
    all later snapshots. Missing snapshots are noted in `recording.notes`. `stft` selects a band, or is None. `sources`
    is the number of sources expected, and `grid` has the directions that they may come from.
    """
    if stft is None or stft.is_affected_by_dc:
        data = accumulate(recording, None, 0, recording.length)
        offset = find_dc_offset(recording, data, array, grid, sources)
        if offset is not None:
            recording.offset = offset
    # Without a band or an offset, the covariance from above is already the right one.
    if stft is not None or recording.offset.any():
        data = accumulate(recording, stft, 0, recording.length)

    if data.snapshots == 0:
        raise InputError(f"{recording.path} holds nothing but NaN. Check the file and the channels.")
    if stft is None and data.snapshots < recording.length:
        missing = recording.length - data.snapshots
        recording.notes.append(
            f"Left out {missing:,} of {recording.length:,} snapshots, which are NaN on every channel."
        )
    warn_of_dead_channels(recording, data)
    return data


def warn_of_dead_channels(recording: Recording, data: Covariances) -> None:
    """Warn of channels that have far less power than the others, and raise an error if all of them are zero."""
    powers = np.einsum("fmm->m", data.matrices).real  # the diagonals, summed over the frequency bins
    if not powers.any():
        raise InputError(f"{recording.path} is all zeros where it was read. Check the file and the channels.")
    # Silent channels are left out of the median, which would otherwise be zero if most channels are silent.
    typical_power = np.median(powers[powers > ROUNDING_LEVEL * powers.max()])
    is_dead = powers < DEAD_POWER_RATIO * typical_power
    may_be_chance = data.snapshots < MIN_SNAPSHOTS_TO_JUDGE_POWER and (powers != 0).all()
    if is_dead.any() and not may_be_chance:
        channels = np.array(recording.channels)
        dead = format_channels(channels[is_dead].tolist())
        live = format_channels(channels[~is_dead].tolist())
        warn(
            f"{recording.path}: channel {dead} is dead, with under {DEAD_POWER_RATIO:g} of "
            f"the others' power. Leave it out with --channels {live}."
        )


def warn_of_one_channel(recording: Recording) -> None:
    """Warn if a long vector was taken for one snapshot of many sensors, since it may be one channel against time."""
    size = len(recording.channels)
    if recording.length == 1 and size > MAX_SENSORS_IN_ONE_SNAPSHOT and not recording.layout.sensors:
        warn(
            f"{recording.path} was taken for one snapshot of {size} sensors, but may be one channel. "
            f"{SEVERAL_FILES_HINT}; if it is a snapshot, --sensors columns says so."
        )


def check_units(recording: Recording, array: Array, wavelength: float | None, may_be_sparse: bool) -> None:
    """Warn, or raise an error, if the gaps between the sensors suggest that the user's units or frequency are wrong.

    The positions in `array` are in wavelengths. `wavelength` is the wavelength in metres with which they were
    converted, or None if the user gave them in wavelengths. With `may_be_sparse`, very wide gaps are accepted.
    """
    stated_carrier = recording.carrier
    given_carrier = recording.layout.frequency
    if stated_carrier and given_carrier and not same_carrier(stated_carrier, given_carrier):
        warn(
            f"{recording.path} states a carrier of {stated_carrier:g} Hz, but --frequency {given_carrier:g} is used. "
            "Check which is right."
        )

    nearest_neighbour_distances = np.sort(array.distances, axis=1)[:, 1]  # Column 0 is the distance to itself.
    gap = float(np.median(nearest_neighbour_distances))
    if wavelength is None:
        _warn_if_gap_may_be_metres(gap, stated_carrier)
    elif gap < MIN_GAP_GIVEN_IN_METRES:
        warn(
            f"the sensors are only {gap:.2g} wavelengths apart. Check the units: lengths are in metres, not "
            "kilometres or degrees; the frequency is in Hz; and --speed is the speed of the wave."
        )
    elif gap > MAX_GAP_GIVEN_IN_METRES and not may_be_sparse:
        raise InputError(
            f"the sensors are {gap * wavelength:.3g} m apart, which is {gap:.0f} wavelengths: the units look like "
            "millimetres. Give metres; or, if that is right, the --span to search."
        )


def _warn_if_gap_may_be_metres(gap: float, stated_carrier: float | None) -> None:
    """Warn if the gap between sensors, which was taken to be in wavelengths, was probably meant in metres.

    There are two signs of that. The gap may be very small. Or the file may state a carrier (`stated_carrier`, in Hz) at
    which `gap` metres would be a usual spacing, such as half a wavelength.
    """
    may_be_metres = gap < MIN_GAP_GIVEN_IN_WAVELENGTHS
    fix = "--frequency HZ"
    if stated_carrier:
        fix = f"--frequency {stated_carrier:g}, the carrier that the file states"
        gap_if_metres = gap * stated_carrier / SPEED_OF_LIGHT  # in wavelengths
        unit_matters = not same_carrier(gap_if_metres, gap)  # It does not if the wavelength is one metre.
        smallest_usual, largest_usual = USUAL_GAPS
        if smallest_usual < gap_if_metres < largest_usual and unit_matters:
            may_be_metres = True
    if may_be_metres:
        warn(f"the units are taken for wavelengths, so the sensors are {gap:.3g} apart. For metres give {fix}.")


def settle_sign(recording: Recording, array: Array, is_near_field: bool) -> None:
    """Set `recording.conjugates` so that --phase plus is the default, for sound on an array that is not a line.

    --phase is the sign in a sensor's response, exp(± j 2π d sin θ). Sound reaches the nearer sensors first, which gives
    the plus sign. With the minus sign, the estimate would be the direction that the sound travels towards. On a line,
    the sign only chooses which end has the positive angles, so nothing is changed. But a curved wave fits only the
    right sign, so that is the default in the near field too.
    """
    is_sound = not recording.is_complex and recording.layout.band is not None
    if is_sound and is_near_field:
        if recording.layout.phase == "minus":
            raise InputError(
                "with --phase minus, a sound wave would curve the wrong way for any distance. Leave it out."
            )
        recording.conjugates = True
        return
    if not is_sound or not array.space.is_periodic:  # The angle of a line does not go round the whole circle.
        return
    if recording.layout.phase == "minus":
        warn("with --phase minus, the angle is the one that the sound travels towards, not comes from. Leave it out.")
    recording.conjugates = recording.layout.phase != "minus"
