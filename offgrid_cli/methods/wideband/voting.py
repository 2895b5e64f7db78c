"""Running a narrowband method at each frequency of a band, and combining its answers."""

from collections.abc import Sequence

import numpy as np

from offgrid_cli.methods.base import AnyMethod, Method
from offgrid_cli.methods.common_options import Options
from offgrid_cli.methods.estimate import Estimate, with_consistent_status
from offgrid_cli.methods.steps.peaks import find_peaks
from offgrid_cli.methods.wideband.bin_weights import bin_weights
from offgrid_cli.model.observation import Observation
from offgrid_cli.types import UNCONVERGED, Real, Status

# A vote is spread over this share of its frequency's beamwidth. A wider one would merge sources that the narrowband
# methods resolve, and a narrower one would split the votes for one source.
VOTE_WIDTH_IN_BEAMS = 0.1
LEAST_DENSITY = 1e-100  # Peaks are refined on 1 / density, so it must not be zero.


class Voting(Method[Options]):
    """Wraps a narrowband method. Its answers at all frequencies are votes, and the peaks of their density win."""

    def __init__(self, narrowband: AnyMethod) -> None:
        super().__init__(narrowband.options)
        self._narrowband = narrowband

    def estimate(self, observation: Observation) -> Estimate:
        """Run the narrowband method on each frequency bin, and return the locations where the answers gather most.

        The estimate's spectrum is the density of the answers. If any bin did not converge, the estimate takes the
        status of the first such bin. A bin that failed has no vote, and if all failed, the first one's message is kept.
        """
        bins = observation.bins
        estimates = [with_consistent_status(self._narrowband.estimate(bin_)) for bin_ in bins]
        if not any(len(estimate.doas_deg) for estimate in estimates):
            return Estimate.failure(estimates[0].message)
        locations, density = _peaks_of_votes([estimate.locations for estimate in estimates], bins)
        status, message = Status.OK, ""
        if unconverged := [estimate.status for estimate in estimates if estimate.status in UNCONVERGED]:
            status, message = unconverged[0], f"{len(unconverged)} of {len(bins)} frequencies did not converge"
        return Estimate.in_space(observation.array.space, locations, spectrum=density, status=status, message=message)


def _peaks_of_votes(answers: Sequence[Real], bins: Sequence[Observation]) -> tuple[Real, Real]:
    """Return the peaks of a Gaussian kernel density of the answers, and that density at the grid points.

    `answers` has the locations that were found in each frequency bin, and each location is one vote. A vote from a
    higher frequency is narrower, and a vote from a bin with a clearer signal weighs more.
    """
    grid, space = bins[0].grid, bins[0].array.space
    counts = [len(answer) for answer in answers]
    votes = np.concatenate([answer for answer in answers if len(answer)])
    widths = np.repeat([max(VOTE_WIDTH_IN_BEAMS * bin_.array.beamwidth_deg, grid.step) for bin_ in bins], counts)
    weights = np.repeat(bin_weights(bins), counts)

    def density_at(locations: Real) -> Real:
        """Return the weighted sum of a Gaussian around each vote, at each of these locations."""
        distances = space.separation(locations[:, None], votes) / widths
        return np.asarray(np.sum(weights * np.exp(-0.5 * distances**2) / widths, axis=1) + LEAST_DENSITY)

    density = density_at(grid.locations)
    return find_peaks(density, density_at, bins, refine=True), density
