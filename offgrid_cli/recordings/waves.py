"""Wavelengths, and the health of the channels."""

import numpy as np

from offgrid_cli.errors import InputError, warn
from offgrid_cli.recordings.recording import Recording, format_channels
from offgrid_cli.types import Complex

SPEED_OF_LIGHT = 299_792_458.0
SPEED_OF_SOUND = 343.0
DEAD = 1e-3  # of the typical live channel's power


def wavelength_of(frequency: float | None, band: tuple[float, float] | None, speed: float | None) -> float:
    """In the unit of the user's lengths: metres, at the top of a band; or 1 if they are in wavelengths."""
    if frequency and band:
        raise InputError("a frequency and a band are both given. Keep the band for sound, the frequency for I and Q.")
    if band:
        return (speed or SPEED_OF_SOUND) / max(band)
    if frequency:
        return (speed or SPEED_OF_LIGHT) / frequency
    if speed:
        raise InputError("a speed is of use only with a frequency or a band. Give one, or leave the speed out.")
    return 1.0


def warn_of_dead_channels(recording: Recording, covariances: Complex) -> None:
    powers = np.einsum("fmm->m", covariances).real
    if not powers.any():
        raise InputError(f"{recording.path} is all zeros where it was read. Check the file and the channels.")
    dead = powers < DEAD * np.median(powers[powers > 1e-12 * powers.max()])
    if dead.any():
        channels = np.array(recording.channels)
        warn(
            f"{recording.path}: channel {format_channels(channels[dead].tolist())} is dead, with under {DEAD:g} of "
            f"the others' power. Leave it out with --channels {format_channels(channels[~dead].tolist())}."
        )
