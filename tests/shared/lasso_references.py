"""The paper's problems as it prints them, solved by CVXPY, and how far `active-set` is from that."""

import cvxpy as cp
import numpy as np

from offgrid_cli import Observation, estimate, simulate
from offgrid_cli.types import Real
from tests.shared.dictionary import uncompressed
from tests.shared.scenarios import PAPER, random_scenario


def weighted_problem(observation: Observation) -> tuple[Real, Real, float]:
    """G, y and η of the weighted fit, uncompressed, where the grid is fine and the snapshots are many enough."""
    size, points = observation.array.size, observation.grid.N
    values, vectors = np.linalg.eigh(observation.covariance)
    spare = max(size - observation.num_sources, 1)
    values[:spare] = values[:spare].mean()
    V = (vectors / np.sqrt(values)) @ vectors.conj().T
    plain = uncompressed(observation.array, observation.grid)
    columns = np.column_stack(
        [plain[: size**2] + 1j * plain[size**2 :], observation.covariance.T.ravel(), np.eye(size).ravel()]
    )
    whitened = np.kron(V.conj(), V) @ columns
    stacked = np.vstack([whitened.real, whitened.imag])
    identity = stacked[:, -1] / np.linalg.norm(stacked[:, -1])
    stacked -= np.outer(identity, identity @ stacked)
    G = stacked[:, :-2] / np.tile(np.linalg.norm(stacked[:, :points], axis=0), 2)
    return G, stacked[:, -2], 1 / np.sqrt(observation.num_snapshots)


def paper_problem(observation: Observation) -> tuple[Real, Real, float]:
    """The uncompressed G and y, and the default η. With K ≥ M the identity is projected out of G and y."""
    covariance, size = observation.covariance, observation.array.size
    G = uncompressed(observation.array, observation.grid)
    y = np.append(covariance.real.T, covariance.imag.T)
    identity = np.append(np.eye(size), np.zeros(size * size))
    if observation.num_sources < size:
        y = y - np.linalg.eigvalsh(covariance)[: -observation.num_sources].mean() * identity
    else:
        G, y = G - np.outer(identity, identity @ G) / size, y - identity * (identity @ y) / size
    return G, y, covariance.trace().real / np.sqrt(observation.num_snapshots)


def as_printed(G: Real, y: Real, r: float, weight: float, problem: str = "lasso") -> float:
    """CVXPY's optimum, with the problem written as the paper prints it."""
    x = cp.Variable(G.shape[1])
    s, p = x[: G.shape[1] // 2], x[G.shape[1] // 2 :]
    penalty, cones = cp.sum(cp.norm(cp.vstack([s, p]), 2, axis=0)), [s >= 0, p <= r * s, -p <= r * s]
    if problem == "constrained":
        return cp.Problem(cp.Minimize(penalty), [*cones, cp.norm(y - G @ x) <= weight]).solve(solver="CLARABEL")
    fit = 0.5 * cp.sum_squares(y - G @ x) if problem == "lasso" else cp.norm(y - G @ x)
    return cp.Problem(cp.Minimize(fit + weight * penalty), cones).solve(solver="CLARABEL")


def excess_over_cvxpy(number: int) -> tuple[float, float]:
    """How far active-set's objective is from CVXPY's on the uncompressed problem, and its own gap."""
    observation = simulate(random_scenario(number)).observation
    G, y, eta = paper_problem(observation)
    found = estimate(observation, "active-set")
    optimum = eta**2 * as_printed(G, y / eta, observation.grid.r, 1.0)  # scaled, for Clarabel's absolute tolerances
    return abs(found.objective / optimum - 1), found.gap


def weighted_excess(number: int) -> float:
    rng = np.random.default_rng(number)
    scenario = random_scenario(number) | {"snapshots": 100, "snr_db": rng.uniform(-10, 15), "grid": {"N": 360}}
    scenario = PAPER | {"seed": number, "snr_db": rng.uniform(-8, 30)} if number % 2 else scenario
    observation = simulate(scenario).observation
    G, y, eta = weighted_problem(observation)
    return abs(
        estimate(observation, "active-set", weighted=True).objective / as_printed(G, y, observation.grid.r, eta) - 1
    )
