"""The paper's group lasso, solved exactly by an active-set method."""

from dataclasses import replace
from functools import lru_cache

from offgrid_cli.limits import MAX_BYTES
from offgrid_cli.methods.base import ANY_DIRECTION
from offgrid_cli.methods.paper.measurement import Measurement
from offgrid_cli.methods.paper.off_grid import ETA_HELP, OffGridMethod, OffGridOptions
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.scans.dictionary import dictionary_bytes
from offgrid_cli.model.scans.manifolds import simplest_equivalent
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.options import Iterations, NonNegative, Positive, option
from offgrid_cli.solvers.group_lasso import active_set
from offgrid_cli.solvers.group_lasso.problems import GroupLasso, Solution

# A dictionary that takes more memory than this to build is applied as an operator. On a line, its products are so quick
# that it is stored whenever it fits.
MOST_STORED_BYTES = 1e8


class ActiveSetOptions(OffGridOptions):
    eta: Positive | None = option(None, ETA_HELP)
    max_iter: Iterations = option(20_000, "Most rays to add.")
    tol: NonNegative = option(1e-8, "Stop at this relative duality gap; 0 goes on to rounding error.")


class ActiveSet(OffGridMethod[ActiveSetOptions]):
    """Minimises ½‖y − Gx‖² + η‖x‖₂,₁ over the cones |p_i| ≤ r s_i, exactly.

    Each step adds a ray of the cone whose optimality condition is violated most, and drops the rays whose weights reach
    zero. That is Goldfarb and Idnani's dual method. `OffGridMethod` defines the symbols.
    """

    title = "Active set"
    summary = "The exact optimum of the paper's group lasso, certified by its duality gap."
    options_type = ActiveSetOptions
    capabilities = replace(OffGridMethod.capabilities, spaces=(*ANY_DIRECTION, "near field"))

    def stores_dictionary(self, array: Array, grid: Grid, num_bins: int) -> bool:
        """Return whether G is small enough to be quicker as a matrix. The weighted fit always needs the matrix."""
        if self.options.weighted:
            return True
        is_line_of_plane_waves = array.is_line and "lags" in array.steering_structure
        most_bytes = MAX_BYTES if is_line_of_plane_waves else MOST_STORED_BYTES
        return _dictionary_bytes(array, grid, num_bins) <= most_bytes

    def problem(self, data: Measurement) -> GroupLasso:
        """Return the group lasso to solve: minimise ½‖y − Gx‖² + η‖x‖₂,₁, with G and y from `data`.

        The first term fits the covariance. The second term makes x sparse, and its weight η is the option `eta`.
        """
        return data.lasso(self.options.eta)

    def solve(self, problem: GroupLasso, data: Measurement, trace: bool) -> Solution:
        """Solve the group lasso by the active-set method, which adds one grid point's contribution at a time.

        It stops when the objective is proved to be within the share `tol` of the optimum. `trace` is ignored.
        """
        return active_set.solve(problem, self.options.max_iter, self.options.tol)


@lru_cache(maxsize=16)
def _dictionary_bytes(array: Array, grid: Grid, num_bins: int) -> float:
    """Return about how much memory it takes to build the dictionary as a matrix."""
    return dictionary_bytes(simplest_equivalent(array, grid), grid.size, num_bins)
