from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from offgrid_cli.methods.base import Method
from offgrid_cli.methods.common_options import Options
from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.requirements import require_fewer_sources_than_sensors, require_room_for_table
from offgrid_cli.methods.steps.scaling import ScaledObservation
from offgrid_cli.methods.subspace.shift_invariant import angles_from_phase_steps, conjugate_symmetric_basis
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.scans.manifolds import manifold
from offgrid_cli.options import option
from offgrid_cli.types import Complex, Real

# These are judgements, which trade time against the quality of the starts and of the descent.
MODE_ROUNDS = 3  # the first without weights, and each later one weighted by the round before
PROJECTION_SWEEPS = 2  # how often each source is placed again, once all have been placed
MOST_STEPS = 30
LONGEST_STEP_IN_BEAMS = 0.25  # A Gauss-Newton step can be trusted only well within a beamwidth.
STEP_DIVISOR = 3  # shortens a step that has not lowered the cost
SHORTEST_STEP_DEG = 1e-6

# These only guard against rounding error and division by zero.
SMALLEST_WEIGHT = 1e-14  # also the smallest eigenvalue, as a share of a sensor's mean power
MODE_LOADING = 1e-13
SMALLEST_SQUARED_NORM = 1e-9  # of a steering vector that has been projected out
SMALLEST_SINGULAR_VALUE = 1e-7  # relative to the largest. Two sources at one angle then count as one.


class WsfOptions(Options):
    search: bool = option(True, "Also descend from alternating projections. False is MODE alone, on a uniform line.")


class _Fit(NamedTuple):
    """K angles in degrees, and the cost of the subspace fit there."""

    cost: float
    angles: Real


class Wsf(Method[WsfOptions]):
    """Weighted subspace fitting: minimise tr(P⊥ Uₛ W Uₛᴴ) over the K angles together.

    P⊥ projects the K steering vectors out. Uₛ holds the signal eigenvectors, and W has their weights (λ − σ²)² / λ on
    its diagonal. The code works with the weighted subspace Uₛ W^½, in which the cost is ‖P⊥ Uₛ W^½‖².
    """

    title = "WSF"
    summary = (
        "Weighted subspace fitting, tr(P⊥ Uₛ W Uₛᴴ) (Viberg and Ottersten 1991); on a uniform line from MODE's roots."
    )
    limits = "K < M."
    options_type = WsfOptions

    def why_unsupported(self, setting: Setting) -> str | None:
        """Return why the method does not apply, or None if it does.

        It needs fewer sources than sensors. With `search: false` only MODE runs, and MODE needs a uniform line.
        """
        if not self.options.search and "uniform line" not in setting.array.steering_structure:
            return "MODE needs a uniform line. Leave `search` out."
        return require_fewer_sources_than_sensors(setting) or require_room_for_table(setting)

    def estimate(self, observation: Observation) -> Estimate:
        """Return the angles whose steering vectors best fit the weighted signal subspace.

        The cost has local minima, so Gauss-Newton steps run from up to two first guesses, and the better result is
        kept. One guess comes from MODE, a polynomial method for a uniform line. The other comes from a search on the
        grid by alternating projections. With `search: false`, MODE's angles are returned as they are.
        """
        data = ScaledObservation(observation)
        weighted_subspace = data.eigenvectors[:, -data.num_sources :] * np.sqrt(subspace_weights(data))

        starts = []
        if "uniform line" in observation.array.steering_structure:
            mode_angles = angles_from_phase_steps(_mode_roots(weighted_subspace).tolist(), observation)
            if not self.options.search:
                return Estimate(mode_angles)
            if len(mode_angles) == data.num_sources:  # MODE's polynomial can have fewer roots.
                starts.append(mode_angles)
        starts.append(_alternating_projections(weighted_subspace, observation))

        fits = [_gauss_newton(weighted_subspace, start, observation) for start in starts]
        best = min(fits, key=lambda fit: fit.cost)
        return Estimate(np.sort(best.angles), objective=best.cost * data.scale)


def subspace_weights(data: ScaledObservation) -> Real:
    """Return the weight (λ − σ²)² / λ that weighted subspace fitting gives to each signal eigenvector.

    λ is that eigenvector's eigenvalue. The noise power σ² is the mean of the noise eigenvalues.
    """
    eigenvalues = np.maximum(data.eigenvalues, SMALLEST_WEIGHT)
    signal_eigenvalues = eigenvalues[-data.num_sources :]
    noise_power = eigenvalues[: -data.num_sources].mean()
    weights = (signal_eigenvalues - noise_power) ** 2 / signal_eigenvalues
    return np.asarray(np.maximum(weights, SMALLEST_WEIGHT))


def _mode_roots(weighted_subspace: Complex) -> Complex:
    """Return the sources' phase steps along a uniform line by MODE (Stoica and Sharman 1990).

    They are the roots of a polynomial b of degree K. Let B have M − K shifted copies of b's coefficients as its rows.
    Then B a = 0 for each source's steering vector a, and b is chosen to minimise tr(Eᴴ Bᴴ (B Bᴴ)⁻¹ B E), where E is
    the M × K `weighted_subspace`. Each round holds (B Bᴴ)⁻¹ at its last value, which makes the cost quadratic in b.
    """
    num_sensors, num_sources = weighted_subspace.shape
    num_rows = num_sensors - num_sources
    # Roots on the unit circle make b conjugate-symmetric, so b = Q x with a real x. Then B E = windows @ x.
    Q = conjugate_symmetric_basis(num_sources + 1)
    windows = sliding_window_view(weighted_subspace, num_sources + 1, axis=0) @ Q  # (M − K) × K × (K + 1)
    shifts = np.array([np.eye(num_rows, num_sensors, shift) for shift in range(num_sources + 1)])

    weighting = np.eye(num_rows, dtype=complex)
    for _ in range(MODE_ROUNDS):
        weighted_windows = np.tensordot(weighting, windows, 1)
        quadratic_form = np.tensordot(windows.conj(), weighted_windows, ((0, 1), (0, 1)))
        _, eigenvectors = np.linalg.eigh(quadratic_form.real)
        b = Q @ eigenvectors[:, 0]
        B = np.tensordot(b, shifts, 1)
        weighting = np.linalg.inv(B @ B.conj().T + MODE_LOADING * np.eye(num_rows))
    return np.asarray(np.roots(b[::-1]), dtype=complex)


def _alternating_projections(weighted_subspace: Complex, observation: Observation) -> Real:
    """Return K grid angles whose steering vectors fit the M × K `weighted_subspace` well (Ziskind and Wax 1988).

    The sources are added one at a time, each at the best grid point. Then each in turn is placed again, with the
    others held where they are.
    """
    steering = manifold(observation.array, observation.grid)
    num_sources = weighted_subspace.shape[1]
    points: list[int] = []
    for _ in range(num_sources):
        points.append(_best_point_to_add(weighted_subspace, steering, points))
    if num_sources > 1:
        for _ in range(PROJECTION_SWEEPS * num_sources):
            points.pop(0)  # the source that was placed longest ago
            points.append(_best_point_to_add(weighted_subspace, steering, points))
    return observation.grid.angles[points]


def _best_point_to_add(weighted_subspace: Complex, steering: Complex, held_points: list[int]) -> int:
    """Return the index of the grid point at which one more source would best improve the fit to `weighted_subspace`.

    `steering` has a column for each grid point, and `held_points` are the indices of the sources placed so far. Only
    the part of a steering vector that is orthogonal to those sources can improve the fit.
    """
    held_basis, _ = np.linalg.qr(steering[:, held_points])
    new_parts = steering - held_basis @ (held_basis.conj().T @ steering)
    squared_norms = np.sum(new_parts.real**2 + new_parts.imag**2, axis=0) + SMALLEST_SQUARED_NORM
    squared_correlations = np.sum(np.abs(weighted_subspace.conj().T @ new_parts) ** 2, axis=0)
    return int(np.argmax(squared_correlations / squared_norms))


def _gauss_newton(weighted_subspace: Complex, start: Real, observation: Observation) -> _Fit:
    """Move K angles from `start` to a local minimum of ‖E − A S‖², by Gauss-Newton steps.

    E is the M × K `weighted_subspace`, and A holds the angles' steering vectors. The amplitudes S are the
    least-squares solution at each set of angles, so only the angles are searched. All angles are in degrees.
    """
    array = observation.array
    longest_step = LONGEST_STEP_IN_BEAMS * array.beamwidth_deg
    best = _Fit(np.inf, start)
    step = np.zeros(len(start))
    for _ in range(MOST_STEPS):
        angles = observation.grid.fold(best.angles + step)
        A = array.steering(angles)
        A_inverse = np.linalg.pinv(A, rcond=SMALLEST_SINGULAR_VALUE)
        amplitudes = A_inverse @ weighted_subspace
        residual = weighted_subspace - A @ amplitudes
        cost = float(np.vdot(residual, residual).real)
        if cost < best.cost:
            best = _Fit(cost, angles)
            derivatives = array.steering_derivative(angles)
            derivatives = derivatives - A @ (A_inverse @ derivatives)  # the part that new amplitudes cannot imitate
            curvature = (derivatives.conj().T @ derivatives * (amplitudes.conj() @ amplitudes.T)).real
            downhill = np.sum(amplitudes.conj() * (derivatives.conj().T @ residual), axis=1).real
            step = np.linalg.lstsq(curvature, downhill)[0].clip(-longest_step, longest_step)
        else:
            step = step / STEP_DIVISOR
        if np.abs(step).max() < SHORTEST_STEP_DEG:
            break
    return best
