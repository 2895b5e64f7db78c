import numpy as np

from offgrid_cli.methods.common_options import Options
from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.subspace.shift_invariant import ShiftInvariantMethod, angles_of
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.solvers.roots import inner_roots


class RootMusic(ShiftInvariantMethod[Options]):
    title = "Root-MUSIC"
    summary = "The roots of MUSIC's polynomial nearest the unit circle (Barabell 1983)."

    def is_quick_uncompiled(self, setting: Setting, solves: int) -> bool:
        return solves * setting.array.size**2 <= 5000

    def estimate(self, observation: Observation) -> Estimate:
        noise = np.linalg.eigh(observation.covariance)[1][:, : -observation.num_sources]
        roots = inner_roots(noise @ noise.conj().T).tolist()
        return Estimate(angles_of(sorted(roots, key=abs, reverse=True), observation))
