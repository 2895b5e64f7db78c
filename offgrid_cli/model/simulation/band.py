"""The frequencies of a wideband scenario, and each source's level at them."""

from dataclasses import dataclass

from offgrid_cli.model.arrays import Array


@dataclass(frozen=True)
class Band:
    frequencies: tuple[float, ...]
    """In Hz, rising."""
    levels: tuple[tuple[float, ...], ...]
    """For each frequency and source, the factor on its power."""

    def arrays(self, top: Array) -> tuple[Array, ...]:
        """In each frequency's wavelengths, from the array in those of the highest."""
        return tuple(Array(top.positions * (one / self.frequencies[-1])).interned() for one in self.frequencies)
