"""What a user's simulator is given."""

from dataclasses import dataclass

from offgrid_cli.model.arrays import Array
from offgrid_cli.types import Complex, Real


@dataclass(slots=True)
class Scene:
    """One trial as the config alone would give it, from which a user's `simulator` makes its own.

    There are M channels, K sources and T snapshots. With `wideband`, the last three arrays of data have a first axis
    for the frequencies. The simulator may change the data in place.

    Attributes
    ----------
    array
        The array that the estimators assume. With `wideband`, it is in the wavelengths of the highest frequency.
    arrays
        The array in the wavelengths of each frequency, the lowest first.
    doas_deg
        The K true angles.
    elevations_deg
        With two angles, the K true elevations; and otherwise None.
    distances
        In the near field, the K true distances; and otherwise None.
    num_snapshots
        T.
    noise_power
        The mean noise power of a channel, where a source has the power 1.
    frequencies
        With `wideband`, the frequency of each bin in Hz; and otherwise None.
    trial
        The number of this trial, counted from 0.
    signal
        A S, M × T: the sources as the array receives them, with any `impairments`.
    noise
        N, M × T.
    snapshots
        The sum of `signal` and `noise`. Any `quantizer` acts later, on what the simulator returns.
    """

    array: Array
    arrays: tuple[Array, ...]
    doas_deg: Real
    elevations_deg: Real | None
    num_snapshots: int
    noise_power: float
    frequencies: Real | None
    trial: int
    signal: Complex
    noise: Complex
    snapshots: Complex
    distances: Real | None = None

    @property
    def num_sources(self) -> int:
        """K, the number of sources."""
        return len(self.doas_deg)
