"""Combining the angles that a narrowband method finds at each frequency."""

from collections.abc import Sequence

import numpy as np

from offgrid_cli.methods.steps.peaks import highest_peaks, refine_peaks
from offgrid_cli.methods.wideband.evidence import weights_of
from offgrid_cli.model.directions import wrap
from offgrid_cli.model.observation import Observation
from offgrid_cli.types import Real

KERNEL_WIDTH = 0.1  # in beamwidths


def vote(answers: Sequence[Real], bins: Sequence[Observation]) -> tuple[Real, Real]:
    """The modes of the answers' density, and that density on the grid. Higher frequencies are sharper."""
    grid = bins[0].grid
    votes = np.concatenate(answers)
    widths = [max(KERNEL_WIDTH * one.array.beamwidth_deg, grid.step) for one in bins]
    width = np.repeat(widths, [len(answer) for answer in answers])

    say = np.repeat(weights_of(bins), [len(answer) for answer in answers])

    def density(angles: Real) -> Real:
        distances = wrap(angles[:, None] - votes) / width
        return np.asarray(np.sum(say * np.exp(-0.5 * distances**2) / width, axis=1) + 1e-100)

    on_grid = density(grid.angles)
    peaks = highest_peaks(on_grid, bins[0].num_sources if len(votes) else 0, grid.is_circular)
    return refine_peaks(density, grid.angles[peaks], grid), on_grid
