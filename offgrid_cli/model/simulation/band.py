"""The frequencies of a wideband scenario, and each source's level at them."""

from collections.abc import Sequence
from dataclasses import dataclass

from offgrid_cli.model.arrays import Array
from offgrid_cli.types import Real


@dataclass(frozen=True)
class Band:
    """The frequencies of a wideband scenario, and each source's level at them."""

    frequencies: tuple[float, ...]
    """In Hz, rising."""
    levels: tuple[tuple[float, ...], ...]
    """For each frequency and source, the factor on its power."""

    def arrays(self, top: Array) -> tuple[Array, ...]:
        """Return the array at each frequency of the band, with its positions in that frequency's wavelengths.

        `top` is the array at the highest frequency.
        """
        return tuple(array.interned() for array in arrays_over_band(top, self.frequencies))


def arrays_over_band(top: Array, frequencies: Sequence[float] | Real) -> list[Array]:
    """Return a copy of `top`, the array at the last frequency, in the wavelengths of each of the frequencies."""
    return [top.at_frequency(frequency / frequencies[-1]) for frequency in frequencies]
