"""The wavelength of a recording, which turns sensor positions in metres into positions in wavelengths."""

from offgrid_cli.errors import InputError
from offgrid_cli.recordings.layout import Layout

SPEED_OF_LIGHT = 299_792_458.0  # m/s
SPEED_OF_SOUND = 343.0  # m/s, in dry air at 20 °C
# A relative error e in the carrier moves an angle θ from broadside by e tan θ radians: here, 0.3° at 45°.
CARRIER_TOLERANCE = 5e-3


def same_carrier(first: float, second: float) -> bool:
    """Return whether two carrier frequencies are so close that using one for the other barely changes an estimate."""
    return abs(first - second) <= CARRIER_TOLERANCE * abs(first)


def wavelength_of(layout: Layout, is_complex: bool) -> float | None:
    """Return the wavelength in metres that the user's options imply, or raise an error if the options conflict.

    Real samples with --band are sound, and the result is the wavelength at the top of the band. Otherwise it is the
    wavelength of the carrier, --frequency. Without a carrier it is None: the user's lengths are already in wavelengths.
    """
    if layout.frame and not layout.band:
        raise InputError("--frame sets the STFT of --band. Give a band, or leave it out.")
    if layout.band and not is_complex:
        if layout.frequency:
            raise InputError("a frequency and a band are both given. Keep the band for sound; for I and Q add --iq.")
        if max(layout.band) <= 0:
            raise InputError("a band of sound lies above 0 Hz. For I and Q add --iq.")
        speed = SPEED_OF_SOUND if layout.speed is None else layout.speed
        return speed / max(layout.band)
    if layout.frequency:
        speed = SPEED_OF_LIGHT if layout.speed is None else layout.speed
        return speed / layout.frequency
    if layout.speed:
        raise InputError("a speed is of use only with a frequency or a band. Give one, or leave the speed out.")
    return None
