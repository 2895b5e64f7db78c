"""The frequencies that a method's options `band` and `bins` choose."""

from collections.abc import Sequence

ROUNDING_HZ = 1e-6  # A frequency on the edge of a band must not be lost to rounding.


def chosen_bins(frequencies: Sequence[float | None], band: tuple[float, float] | None, most: int | None) -> list[int]:
    """Return the indices of the frequencies within `band`, thinned out evenly if there are more than `most`.

    The frequencies and the band's two ends are in Hz. None for `band` or `most` sets no limit. A frequency of None is
    unknown, and counts as within the band.
    """
    in_band = []
    for index, frequency in enumerate(frequencies):
        if band is None or frequency is None or band[0] - ROUNDING_HZ <= frequency <= band[1] + ROUNDING_HZ:
            in_band.append(index)
    if most is None or most >= len(in_band):
        return in_band
    # Cut the band into `most` equal parts, and take the middle of each.
    return [in_band[(2 * part + 1) * len(in_band) // (2 * most)] for part in range(most)]
