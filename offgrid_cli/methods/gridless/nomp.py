import math

import numpy as np

from offgrid_cli.methods.base import Capabilities, Method
from offgrid_cli.methods.common_options import Options
from offgrid_cli.methods.estimate import Estimate, iteration_status
from offgrid_cli.methods.requirements import require_fewer_sources_than_sensors
from offgrid_cli.methods.steps.scaling import Scaled
from offgrid_cli.model.manifolds import manifold
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.options import Iterations, NonNegative, option
from offgrid_cli.solvers.pursuit import refine

EARLY_ROUNDS = 10  # before the last source is in


class NompOptions(Options):
    max_iter: Iterations = option(500, "Most rounds of cyclic refinement.")
    tol: NonNegative = option(1e-6, "Stop when a round moves no angle by this many degrees.")


class Nomp(Method[NompOptions]):
    title = "NOMP"
    summary = "Newtonised matching pursuit (Mamandipoor, Ramasamy and Madhow 2016), on several snapshots."
    limits = "K < M. It ends at a local maximum of the deterministic likelihood."
    options_type = NompOptions
    capabilities = Capabilities(needs="plane wave")

    def why_unsupported(self, setting: Setting) -> str | None:
        return require_fewer_sources_than_sensors(setting)

    def estimate(self, observation: Observation) -> Estimate:
        data, array, grid, options = Scaled(observation), observation.array, observation.grid, self.options
        rank = min(observation.num_snapshots, data.sensors)
        residual = root = np.ascontiguousarray((data.vectors * np.sqrt(data.values))[:, -rank:])
        span = (-math.inf, math.inf) if grid.is_circular else grid.span
        limits, tol = np.radians([*span, array.beamwidth_deg / 4]), math.radians(options.tol)
        angles, centred = np.empty(0), array.xy - array.xy.mean(axis=0)
        for left in range(data.sources - 1, -1, -1):
            seen = residual.conj().T @ manifold(array, grid)
            angles = np.append(angles, math.radians(grid.angles[np.sum(seen.real**2 + seen.imag**2, axis=0).argmax()]))
            most = min(EARLY_ROUNDS, options.max_iter) if left else options.max_iter
            residual, rounds, change = refine(centred, root, angles, limits, most, tol)
        objective = data.scale * float(np.vdot(residual, residual).real)
        status = iteration_status(change, tol)
        return Estimate(np.sort(grid.fold(np.degrees(angles))), status=status, iterations=rounds, objective=objective)
