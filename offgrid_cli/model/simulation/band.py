"""The frequencies of a wideband scenario, and each source's level at them."""

from dataclasses import dataclass

from offgrid_cli.model.arrays import Array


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
        scales = [frequency / self.frequencies[-1] for frequency in self.frequencies]
        return tuple(top.with_positions(top.positions * scale).interned() for scale in scales)
