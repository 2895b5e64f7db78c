import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from offgrid_cli.methods.base import Method
from offgrid_cli.methods.common_options import Options
from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.requirements import require_fewer_sources_than_sensors
from offgrid_cli.methods.steps.scaling import Scaled
from offgrid_cli.methods.subspace.shift_invariant import angles_of
from offgrid_cli.model.manifolds import manifold
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.options import option
from offgrid_cli.types import Complex, Real

MODE_ROUNDS, SWEEPS, MOST_STEPS = 3, 2, 30


class WsfOptions(Options):
    search: bool = option(True, "Also descend from alternating projections. False is MODE alone, on a uniform line.")


class Wsf(Method[WsfOptions]):
    title = "WSF"
    summary = (
        "Weighted subspace fitting, tr(P⊥ Uₛ W Uₛᴴ) (Viberg and Ottersten 1991); on a uniform line from MODE's roots."
    )
    limits = "K < M."
    options_type = WsfOptions

    def why_unsupported(self, setting: Setting) -> str | None:
        if not self.options.search and "uniform line" not in setting.array.structure:
            return "MODE needs a uniform line. Leave `search` out."
        return require_fewer_sources_than_sensors(setting)

    def estimate(self, observation: Observation) -> Estimate:
        data = Scaled(observation)
        signal = data.vectors[:, -data.sources :] * np.sqrt(subspace_weights(data))
        starts = []
        if "uniform line" in observation.array.structure:
            starts.append(angles_of(_mode(signal).tolist(), observation))
        if not self.options.search:
            return Estimate(starts[0])
        starts = [*(start for start in starts if len(start) == data.sources), _projections(signal, observation)]
        cost, angles = min((_descend(signal, start, observation) for start in starts), key=lambda found: found[0])
        return Estimate(np.sort(angles), objective=cost * data.scale)


def subspace_weights(data: Scaled) -> Real:
    """(λ − σ²)² / λ for the K largest eigenvalues."""
    values = np.maximum(data.values, 1e-14)
    signal = values[-data.sources :]
    return np.asarray(np.maximum((signal - values[: -data.sources].mean()) ** 2 / signal, 1e-14))


def _mode(signal: Complex) -> Complex:
    """Roots of the conjugate-symmetric polynomial b that best annihilates the subspace (Stoica and Sharman 1990)."""
    (size, count), flip = signal.shape, np.eye(signal.shape[1] + 1)
    symmetric = ((1 + 1j) * flip + (1 - 1j) * flip[::-1]) / 2
    windows = sliding_window_view(signal, count + 1, axis=0) @ symmetric  # (M − K) × K × (K + 1)
    weight = np.eye(size - count, dtype=complex)
    for _ in range(MODE_ROUNDS):
        form = np.tensordot(windows.conj(), np.tensordot(weight, windows, 1), ((0, 1), (0, 1)))
        b = symmetric @ np.linalg.eigh(form.real)[1][:, 0]
        rows = np.tensordot(b, [np.eye(size - count, size, shift) for shift in range(count + 1)], 1)
        weight = np.linalg.inv(rows @ rows.conj().T + 1e-13 * np.eye(size - count))
    return np.asarray(np.roots(b[::-1]), dtype=complex)


def _projections(signal: Complex, observation: Observation) -> Real:
    """Ziskind and Wax (1988): each source in turn goes to the best grid point, with the others held."""
    steering, count, points = manifold(observation.array, observation.grid), signal.shape[1], list[int]()
    for _ in range(count * (1 + SWEEPS * (count > 1))):
        points = points[len(points) == count :]
        basis = np.linalg.qr(steering[:, points])[0]
        outside = steering - basis @ (basis.conj().T @ steering)
        lengths = np.sum(outside.real**2 + outside.imag**2, axis=0) + 1e-9
        points.append(int(np.argmax(np.sum(np.abs(signal.conj().T @ outside) ** 2, axis=0) / lengths)))
    return observation.grid.angles[points]


def _descend(signal: Complex, angles: Real, observation: Observation) -> tuple[float, Real]:
    """Gauss and Newton's steps, with the amplitudes projected out."""
    array, grid = observation.array, observation.grid
    best, step = (np.inf, angles), np.zeros(len(angles))
    for _ in range(MOST_STEPS):
        angles = grid.fold(best[1] + step)
        steering, slopes = array.steering(angles), array.steering_derivative(angles)
        unmixing = np.linalg.pinv(steering, rcond=1e-7)
        amplitudes = unmixing @ signal
        residual, slopes = signal - steering @ amplitudes, slopes - steering @ (unmixing @ slopes)
        if (cost := float(np.vdot(residual, residual).real)) < best[0]:
            curvature = (slopes.conj().T @ slopes * (amplitudes.conj() @ amplitudes.T)).real
            step = np.linalg.lstsq(curvature, np.sum(amplitudes.conj() * (slopes.conj().T @ residual), axis=1).real)[0]
            best, step = (cost, angles), step.clip(-array.beamwidth_deg / 4, array.beamwidth_deg / 4)
        else:
            step = step / 3
        if np.abs(step).max() < 1e-6:
            break
    return best
