from dataclasses import replace

import numpy as np

from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.requirements import require_fewer_sources_than_sensors
from offgrid_cli.methods.sparse.on_grid import OnGridMethod, OnGridObservation
from offgrid_cli.methods.steps.peaks import find_peaks
from offgrid_cli.methods.subspace.spectral import RefinedOptions
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.scans.manifolds import simplest_equivalent
from offgrid_cli.model.spaces.grid import Grid, ends_meet
from offgrid_cli.options import Iterations, option
from offgrid_cli.solvers.covariance_fit import SMALLEST_POWER, iaa
from offgrid_cli.types import Real

# The least that is added to the diagonal of R, as a share of a sensor's mean power. It keeps R invertible.
LEAST_LOADING = 1e-7
# A fine grid over a narrow span would grow huge if it went on over all directions. So it may grow by at most this
# factor, which is a judgement that trades time against the fineness of the grid.
MOST_GRID_GROWTH = 4


class IaaOptions(RefinedOptions):
    max_iter: Iterations = option(15, "Iterations.")


class Iaa(OnGridMethod[IaaOptions]):
    """The iterative adaptive approach: repeat γ_i ← a_iᴴ R⁻¹ R̂ R⁻¹ a_i / (a_iᴴ R⁻¹ a_i)², with R = Σ γ_i a_i a_iᴴ.

    a_i is the steering vector of grid point i, and γ_i is its power. The sources are the highest peaks of γ.
    """

    title = "IAA"
    summary = "The iterative adaptive approach, IAA-APES (Yardibi, Li, Stoica, Xue and Baggeroer 2010)."
    limits = "K < M."
    options_type = IaaOptions

    def why_unsupported(self, setting: Setting) -> str | None:
        """Return why the method does not apply, or None if it does.

        It needs fewer sources than sensors, and enough memory for its tables over the grid.
        """
        return require_fewer_sources_than_sensors(setting) or super().why_unsupported(setting)

    def estimate(self, observation: Observation) -> Estimate:
        """Run IAA on a grid over all directions, and return its highest peaks within the range of the user's grid."""
        grid = observation.grid
        array = simplest_equivalent(observation.array, grid)
        is_plane_wave = "plane wave" in array.steering_structure
        # IAA has no noise term. The grid points' powers must explain the noise too, which comes from all directions.
        # But a user's response need not be known outside the grid.
        whole_grid = _grid_over_all_directions(array, grid) if is_plane_wave else grid
        data = OnGridObservation(replace(observation, array=array, grid=whole_grid))
        # The grid points can imitate white noise only on a line whose phase step goes through a whole turn over the
        # grid. On any other array, the noise power must be added to the model as diagonal loading.
        if is_plane_wave and array.is_line and ends_meet(array, whole_grid):
            loading = LEAST_LOADING
        else:
            loading = max(data.noise_power(), LEAST_LOADING)
        powers = data.beam_powers() / data.num_sensors**2
        W, Z = iaa(data.atoms, data.covariance, powers, loading, self.options.max_iter)  # It updates `powers`.

        def spectrum_at(locations: Real) -> Real:
            """Return IAA's power aᴴZa / (aᴴWa)² at any locations, where W = R⁻¹ and Z = W R̂ W."""
            a = array.normalised_steering(locations)
            aZa = np.sum(a.conj() * (Z @ a), axis=0).real
            aWa = np.sum(a.conj() * (W @ a), axis=0).real
            aWa[aWa == 0] = 1  # No sensor responds there.
            return np.asarray(np.maximum(aZa, SMALLEST_POWER) / aWa**2)

        spectrum = powers if whole_grid == grid else spectrum_at(grid.locations)
        locations = find_peaks(spectrum, spectrum_at, [observation], self.options.refine)
        return Estimate.at(locations, spectrum=spectrum * data.scale, iterations=self.options.max_iter)


def _grid_over_all_directions(array: Array, grid: Grid) -> Grid:
    """Return a grid over all the directions that the array can tell apart.

    The new grid has the same step as `grid`, or a wider step if that would take too many points.
    """
    if grid.is_circular:
        return grid
    low, high = array.space.whole_span
    points_at_same_step = round((high - low) / grid.step)
    default_points = Grid.over(array).N
    most_points = max(MOST_GRID_GROWTH * grid.N, default_points)
    return Grid.over(array, min(points_at_same_step, most_points))
