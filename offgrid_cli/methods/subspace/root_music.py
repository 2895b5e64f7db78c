import numpy as np

from offgrid_cli.methods.common_options import Options
from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.subspace.shift_invariant import ShiftInvariantMethod, angles_from_phase_steps
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.solvers.roots import inner_roots

# Finding the roots takes a time in proportion to M². Up to this number of solves times M², plain Python should finish
# before the compiled kernel has loaded. The value affects only the time.
MOST_UNCOMPILED_WORK = 5000


class RootMusic(ShiftInvariantMethod[Options]):
    """MUSIC without a grid: the K roots of a(1/z)ᵀ Eₙ Eₙᴴ a(z) that are inside the unit circle and nearest to it.

    Eₙ holds the noise eigenvectors, and a(z) = (1, z, z², …). Each root is a source's phase step between neighbours.
    """

    title = "Root-MUSIC"
    summary = "The roots of MUSIC's polynomial nearest the unit circle (Barabell 1983)."

    def is_quick_uncompiled(self, setting: Setting, solves: int) -> bool:
        """Return whether plain Python would finish this many solves before the compiled root finder has loaded."""
        return solves * setting.array.size**2 <= MOST_UNCOMPILED_WORK

    def estimate(self, observation: Observation) -> Estimate:
        """Return the angles of the roots of MUSIC's polynomial that lie nearest the unit circle, inside it."""
        _, eigenvectors = np.linalg.eigh(observation.covariance)
        noise_subspace = eigenvectors[:, : -observation.num_sources]
        roots = inner_roots(noise_subspace @ noise_subspace.conj().T).tolist()
        nearest_circle_first = sorted(roots, key=abs, reverse=True)
        return Estimate(angles_from_phase_steps(nearest_circle_first, observation))
