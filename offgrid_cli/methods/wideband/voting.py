"""Combining the angles that a narrowband method finds at each frequency."""

from collections.abc import Sequence

import numpy as np

from offgrid_cli.methods.steps.peaks import read_peaks
from offgrid_cli.methods.wideband.evidence import weights_of
from offgrid_cli.model.observation import Observation
from offgrid_cli.types import Real

KERNEL_WIDTH = 0.1  # in beamwidths


def vote(answers: Sequence[Real], bins: Sequence[Observation]) -> tuple[Real, Real]:
    """The modes of the answers' density, and that density on the grid. Higher frequencies are sharper."""
    grid, space = bins[0].grid, bins[0].array.space
    if not any(map(len, answers)):
        return np.empty(0), np.zeros(grid.size)
    votes = np.concatenate([answer for answer in answers if len(answer)])
    widths = [max(KERNEL_WIDTH * one.array.beamwidth_deg, grid.step) for one in bins]
    width = np.repeat(widths, [len(answer) for answer in answers])
    say = np.repeat(weights_of(bins), [len(answer) for answer in answers])

    def density(angles: Real) -> Real:
        distances = space.distance(angles[:, None], votes) / width
        return np.asarray(np.sum(say * np.exp(-0.5 * distances**2) / width, axis=1) + 1e-100)

    on_grid = density(grid.directions)
    return read_peaks(on_grid, density, bins, refine=True), on_grid
