"""Wavelengths."""

from offgrid_cli.errors import InputError
from offgrid_cli.recordings.layout import Layout

SPEED_OF_LIGHT = 299_792_458.0
SPEED_OF_SOUND = 343.0


def same_carrier(first: float, second: float) -> bool:
    """Near enough to move no angle by more than a fraction of a degree."""
    return abs(first - second) <= 5e-3 * abs(first)


def wavelength_of(layout: Layout, is_complex: bool) -> float | None:
    """In metres, at the top of a band of sound or at the carrier; None if lengths are in wavelengths."""
    if layout.frame and not layout.band:
        raise InputError("--frame sets the STFT of --band. Give a band, or leave it out.")
    if layout.band and not is_complex:
        if layout.frequency:
            raise InputError("a frequency and a band are both given. Keep the band for sound; for I and Q add --iq.")
        if max(layout.band) <= 0:
            raise InputError("a band of sound lies above 0 Hz. For I and Q add --iq.")
        return (layout.speed or SPEED_OF_SOUND) / max(layout.band)
    if layout.frequency:
        return (layout.speed or SPEED_OF_LIGHT) / layout.frequency
    if layout.speed:
        raise InputError("a speed is of use only with a frequency or a band. Give one, or leave the speed out.")
    return None
