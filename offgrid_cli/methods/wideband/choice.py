"""The frequencies that a method takes for itself."""

from collections.abc import Sequence


def chosen_bins(frequencies: Sequence[float | None], band: tuple[float, float] | None, most: int | None) -> list[int]:
    places = [
        place
        for place, frequency in enumerate(frequencies)
        if band is None or frequency is None or band[0] - 1e-6 <= frequency <= band[1] + 1e-6
    ]
    if most is None or most >= len(places):
        return places
    return [places[(2 * n + 1) * len(places) // (2 * most)] for n in range(most)]
