"""The method `omp`: orthogonal matching pursuit on the grid."""

from functools import partial

import numpy as np

from offgrid_cli.methods.base import ANY_SPACE, Capabilities, Method
from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.requirements import require_fewer_sources_than_sensors
from offgrid_cli.methods.steps.scaling import ScaledObservation
from offgrid_cli.methods.subspace.spectral import BLIND_SPOT, PeakOptions
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.scans.operators import beam_powers, needs_operator
from offgrid_cli.types import Complex, Real

# A residual with less than this share of the data's energy is rounding error, and holds no further source.
LEAST_RESIDUAL_SHARE = 1e-13


class Omp(Method[PeakOptions]):
    """Simultaneous orthogonal matching pursuit: K times, add the direction whose beam receives most of the residual.

    The beam of a steering vector a receives ‖aᴴ E‖². The residual E is what a least-squares fit of the directions
    chosen so far leaves of the snapshots. A direction is never moved again, which is the difference from `nomp`. A
    square root Y of the covariance, Y Yᴴ = R̂, stands for the snapshots, and gives the same choices.
    """

    title = "OMP"
    summary = "Simultaneous orthogonal matching pursuit (Tropp, Gilbert and Strauss 2006), with the ℓ2 norm."
    limits = "K < M. Each source is biased by the others' sidelobes, at any SNR."
    options_type = PeakOptions
    capabilities = Capabilities(spaces=ANY_SPACE)

    def why_unsupported(self, setting: Setting) -> str | None:
        """Return a reason to refuse unless there are fewer sources than sensors; otherwise return None."""
        return require_fewer_sources_than_sensors(setting)

    def reads_covariance(self, observation: Observation) -> bool:
        """Return False for a large array, on which the snapshots of thin data are used."""
        return not needs_operator(observation.array, observation.grid)

    def estimate(self, observation: Observation) -> Estimate:
        """Choose one direction after another, each at the highest peak of the residual's beam powers."""
        array, grid, space = observation.array, observation.grid, observation.array.space
        Y, scale = _scaled_root(observation)

        locations = np.empty((0, space.axes))
        residual = Y
        while len(locations) < observation.num_sources and _energy(residual) > LEAST_RESIDUAL_SHARE * array.size:
            powers = np.maximum(beam_powers(array, grid, residual), BLIND_SPOT)
            if self.options.refine:
                best = space.find_peaks(powers, partial(_beam_powers_at, residual, array), grid, 1, True, array)
            else:
                best = grid.locations[[powers.argmax()]]
            if not len(best):  # The beam powers are flat.
                break
            locations = np.vstack([locations, best])
            basis, _ = np.linalg.qr(array.normalised_steering(locations))
            residual = Y - basis @ (basis.conj().T @ Y)
        return Estimate.in_space(space, space.ordered(locations), objective=scale * _energy(residual))


def _energy(matrix: Complex) -> float:
    """Return the sum of the squared magnitudes of a matrix's entries."""
    return float(np.vdot(matrix, matrix).real)


def _scaled_root(observation: Observation) -> tuple[Complex, float]:
    """Return a square root of the covariance, scaled to a mean sensor power of 1, and the power that it had."""
    snapshots = observation.thin_snapshots() if needs_operator(observation.array, observation.grid) else None
    if snapshots is None:
        data = ScaledObservation(observation)
        return data.square_root(), data.scale
    energy = _energy(snapshots)
    return snapshots * np.sqrt(len(snapshots) / energy), energy / snapshots.size


def _beam_powers_at(residual: Complex, array: Array, locations: Real) -> Real:
    """Return ‖aᴴ residual‖² at locations that need not be on the grid. It is never zero, as refining inverts it."""
    beams = residual.conj().T @ array.normalised_steering(locations)
    return np.asarray(np.maximum(np.sum(beams.real**2 + beams.imag**2, axis=0), BLIND_SPOT))
