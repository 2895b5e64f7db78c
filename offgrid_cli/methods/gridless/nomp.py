import math

import numpy as np

from offgrid_cli.methods.base import Capabilities, Method
from offgrid_cli.methods.common_options import Options
from offgrid_cli.methods.estimate import Estimate, iteration_status
from offgrid_cli.methods.requirements import require_fewer_sources_than_sensors, require_room_for_table
from offgrid_cli.methods.steps.scaling import ScaledObservation
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.scans.manifolds import manifold
from offgrid_cli.options import Iterations, NonNegative, option
from offgrid_cli.solvers.pursuit import refine
from offgrid_cli.types import Complex, Real

# The most rounds of refinement while a source is still missing. It is a judgement that saves time: these angles need
# not settle, because they move again when the next source is added.
EARLY_ROUNDS = 10
LONGEST_STEP_IN_BEAMS = 0.25  # A Newton step can be trusted only well within a beamwidth.


class NompOptions(Options):
    max_iter: Iterations = option(500, "Most rounds of cyclic refinement.")
    tol: NonNegative = option(1e-6, "Stop when a round moves no angle by this many degrees.")


class Nomp(Method[NompOptions]):
    """Newtonised orthogonal matching pursuit: minimise ‖Y − A(θ) S‖² over K angles θ and their signals S.

    A(θ) holds the steering vectors. Y is a square root of the covariance, Y Yᴴ = R̂, which stands for the snapshots.
    """

    title = "NOMP"
    summary = "Newtonised matching pursuit (Mamandipoor, Ramasamy and Madhow 2016), on several snapshots."
    limits = "K < M. It ends at a local maximum of the deterministic likelihood."
    options_type = NompOptions
    capabilities = Capabilities(needs="plane wave")

    def why_unsupported(self, setting: Setting) -> str | None:
        """Return a reason to refuse unless there are fewer sources than sensors; otherwise return None."""
        return require_fewer_sources_than_sensors(setting) or require_room_for_table(setting)

    def estimate(self, observation: Observation) -> Estimate:
        """Find the sources one at a time, by Newtonised orthogonal matching pursuit.

        Each new source starts at the grid angle where the unexplained data (the residual) are strongest. Newton steps
        then refine the angles of all the sources found so far.
        """
        data = ScaledObservation(observation)
        array, grid = observation.array, observation.grid
        Y = np.ascontiguousarray(data.square_root())  # Y Yᴴ = R̂
        centred_positions = array.xy - array.xy.mean(axis=0)
        limits = _refinement_limits(observation)
        tol = math.radians(self.options.tol)

        angles = np.empty(0)  # in radians; `refine` moves them in place
        residual = Y
        for num_found in range(1, data.num_sources + 1):
            angles = np.append(angles, _strongest_grid_angle(residual, observation))
            most_rounds = self.options.max_iter
            if num_found < data.num_sources:
                most_rounds = min(most_rounds, EARLY_ROUNDS)
            residual, rounds, largest_move = refine(centred_positions, Y, angles, limits, most_rounds, tol)

        return Estimate(
            np.sort(grid.fold(np.degrees(angles))),
            status=iteration_status(largest_move, tol),
            iterations=rounds,
            objective=data.scale * float(np.vdot(residual, residual).real),
        )


def _refinement_limits(observation: Observation) -> Real:
    """Return the lowest angle, the highest angle and the longest Newton step that refinement allows, in radians.

    If the grid goes around the whole circle, the angle has no limits.
    """
    grid = observation.grid
    lowest, highest = (-math.inf, math.inf) if grid.is_circular else grid.span
    longest_step = LONGEST_STEP_IN_BEAMS * observation.array.beamwidth_deg
    return np.radians([lowest, highest, longest_step])


def _strongest_grid_angle(residual: Complex, observation: Observation) -> float:
    """Return the grid angle, in radians, whose steering vector a has the largest beam power ‖aᴴ residual‖²."""
    beams = residual.conj().T @ manifold(observation.array, observation.grid)
    powers = np.sum(beams.real**2 + beams.imag**2, axis=0)
    return math.radians(observation.grid.angles[powers.argmax()])
