"""What the sparse baselines share: the grid's atoms, and reading angles from the powers of the grid points."""

import numpy as np

from offgrid_cli.methods.base import Method, OptionsT
from offgrid_cli.methods.requirements import require_room_for_dictionary
from offgrid_cli.methods.steps.clusters import clusters_of
from offgrid_cli.methods.steps.peaks import peak_centroids
from offgrid_cli.methods.steps.scaling import ScaledObservation
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.spaces.grid import ends_meet
from offgrid_cli.solvers.covariance_fit import atoms_for, quadratic_forms
from offgrid_cli.types import Real

CHANGE_HELP = "Stop when a step changes the powers, weak and strong alike, by less than this fraction; 0 never stops."
# The solvers multiply each power by a factor, so one that started at zero could never grow. This is 90 dB below a
# sensor's mean power, so as to bias nothing.
LEAST_BEAM_POWER = 1e-9


class OnGridMethod(Method[OptionsT]):
    """A method that gives each grid point a power, most of them near zero, and reads the sources from those."""

    def why_unsupported(self, setting: Setting) -> str | None:
        """Return a reason to refuse if the method's tables over the grid would not fit in memory; otherwise None."""
        one_bin = setting._replace(frequencies=(None,))  # The method takes one bin at a time.
        return require_room_for_dictionary(one_bin, setting.grid.size)


class OnGridObservation(ScaledObservation):
    """A scaled observation with its `atoms`: the matrix a aᴴ for the steering vector a of each grid point."""

    def __init__(self, observation: Observation) -> None:
        super().__init__(observation)
        self.atoms = atoms_for(observation.array, observation.grid)

    def beam_powers(self) -> Real:
        """Return the delay-and-sum power aᴴR̂a for the steering vector a of each grid point. All are above zero."""
        powers = np.empty(self.observation.grid.size)
        quadratic_forms(self.atoms, self.covariance, powers)
        return np.maximum(powers, LEAST_BEAM_POWER)

    def starting_powers(self) -> Real:
        """Return a first guess at the grid points' powers: the delay-and-sum spectrum, scaled to a sum of 1."""
        powers = self.beam_powers()
        return np.asarray(powers / powers.sum())

    def sources_from_peaks(self, powers: Real) -> tuple[Real, Real]:
        """Return the angles and the total powers of the K highest peaks of the grid points' `powers`.

        This suits a solution that keeps a floor of small powers between the sources.
        """
        array, grid = self.observation.array, self.observation.grid
        no_offsets = np.zeros(grid.N)
        return peak_centroids(powers, no_offsets, grid, ends_meet(array, grid), self.num_sources)

    def sources_from_clusters(self, values: Real) -> tuple[Real, Real]:
        """Return the locations and the summed `values` of the largest clusters, at most one cluster for each source.

        `values` has an entry for each grid point, and a cluster is a group of neighbouring grid points. The locations
        have a row for each cluster. This suits a solution that is zero between the sources, and that may share one
        source between several grid points.
        """
        array, grid = self.observation.array, self.observation.grid
        return clusters_of(values, values, array, grid, ends_meet(array, grid), self.num_sources)
