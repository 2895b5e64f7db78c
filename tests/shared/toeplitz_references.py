"""The Toeplitz methods' problems as their papers state them, for CVXPY."""

import cvxpy as cp
import numpy as np

from offgrid_cli import Observation, estimate, simulate
from offgrid_cli.methods.gridless.toeplitz_fit import lattice_of
from offgrid_cli.solvers import toeplitz

PROBLEMS = ("spa", "anm", "struct-cov-ml")


def _toeplitz(observation: Observation) -> tuple[cp.Expression, np.ndarray]:
    """T on the filled line, at half-wavelength spacing; and S."""
    places = np.rint(2 * observation.array.positions).astype(int)
    size = places.max() + 1
    level, lags = cp.Variable(), cp.Variable(size - 1, complex=True)
    lower = sum(lags[lag - 1] * np.eye(size, k=-lag) for lag in range(1, size))
    return level * np.eye(size) + lower + lower.H, np.eye(size)[places]


def _root(matrix: np.ndarray, rank: int) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0)))[:, -rank:]


def covariance_fit(observation: Observation, target: np.ndarray, price: np.ndarray, floor: float, solver: str) -> float:
    """min tr(R⁻¹ target) + tr(price R)."""
    (T, S), root = _toeplitz(observation), _root(target, min(observation.num_snapshots, len(target)))
    R, X = S @ T @ S.T + floor * np.eye(len(S)), cp.Variable((root.shape[1],) * 2, hermitian=True)
    V = np.linalg.cholesky(price).conj().T  # the same cone, scaled, without which Clarabel loses the fifth digit
    cones = [cp.bmat([[X, (V @ root).conj().T], [V @ root, V @ R @ V.conj().T]]) >> 0, T >> 0]
    return cp.Problem(cp.Minimize(cp.real(cp.trace(X) + cp.trace(price @ R))), cones).solve(solver)


def atomic_denoising(observation: Observation, tau: float, solver: str) -> float:
    (T, S), R = _toeplitz(observation), observation.covariance
    Y = _root(R, min(observation.num_snapshots, len(R)))
    Z, X = cp.Variable((S.shape[1], Y.shape[1]), complex=True), cp.Variable((Y.shape[1],) * 2, hermitian=True)
    cost = cp.sum_squares(Y - S @ Z) / 2 + tau / 2 * cp.real(cp.trace(X) + T[0, 0])
    return cp.Problem(cp.Minimize(cost), [cp.bmat([[X, Z.H], [Z, T]]) >> 0]).solve(solver)


def posed(name: str, observation: Observation, solver: str = "CLARABEL") -> tuple[dict, float]:
    """The options that pose one definite problem, and its optimum. For struct-cov-ml, that of the first step."""
    R, size = observation.covariance, observation.array.size
    power = R.trace().real / size
    if name == "anm":
        return {"tau": (tau := 0.5 * np.sqrt(size * power))}, atomic_denoising(observation, tau, solver)
    if name == "struct-cov-ml":
        optimum = covariance_fit(observation, R / power, np.eye(size) / 1.1, 0.1, solver)
        return {"noise_power": 0.1 * power, "max_iter": 1}, optimum
    if observation.num_snapshots < size:
        return {}, power * covariance_fit(observation, R @ R / power**2, np.eye(size), 0, solver)
    return {}, covariance_fit(observation, R / power, power * np.linalg.inv(R), 0, solver)


ARRAYS = ({"M": 4}, {"M": 6}, {"type": "mra", "M": 4}, {"type": "nested", "M": 5}, {"type": "coprime", "pair": [2, 3]})


def random_observation(number: int) -> Observation:
    rng = np.random.default_rng(number)
    sources = {"K": int(rng.integers(1, 4)), "range": [-80, 80]}
    changes = {"snapshots": int(rng.choice([2, 20, 200])), "snr_db": float(rng.uniform(-10, 20))}
    return simulate({"seed": number, "array": ARRAYS[number % len(ARRAYS)], "sources": sources} | changes).observation


def excess(name: str, observation: Observation) -> float:
    options, optimum = posed(name, observation)
    return abs(estimate(observation, name, **options).objective / optimum - 1)


def excess_of_a_later_step(observation: Observation, steps: int) -> float:
    lattice, sample = lattice_of(observation.array), observation.covariance / observation.covariance[0, 0].real
    p = lattice.identity(1)
    for _ in range(steps):
        price = np.linalg.inv(toeplitz.combine(lattice.atoms.seen, p, 0.1))
        p, objective, *_ = toeplitz.solve(lattice.atoms, sample, price, 0.1, p + lattice.identity(0.01), 0.01, 1e-7)
    return abs(objective / covariance_fit(observation, sample, price, 0.1, "CLARABEL") - 1)
