"""Each against an independent implementation or a closed form."""

import numpy as np
import pytest
from scipy.optimize import minimize

from offgrid_cli import Array, InputError, estimate, simulate
from tests.shared.scores import rmse_over_bound
from tests.shared.toeplitz_references import PROBLEMS, excess, excess_of_a_later_step, random_observation
from tests.support import DOAS, PAPER, exact_observation

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

OBSERVATION = simulate(PAPER).observation
R, A = OBSERVATION.covariance, OBSERVATION.array.steering(OBSERVATION.grid.angles)
VALUES, VECTORS = np.linalg.eigh(R)
WEIGHTED = VECTORS[:, -2:] * (VALUES[-2:] - VALUES[:-2].mean()) ** 2 / VALUES[-2:] @ VECTORS[:, -2:].conj().T


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("number", [0, 2, 7, 11])
def test_the_optimum_is_that_of_cvxpy(name, number):
    assert excess(name, random_observation(number)) < 1e-5


def test_a_later_step_of_struct_cov_ml_is_optimal_too():
    assert excess_of_a_later_step(random_observation(2), 4) < 1e-5


@pytest.mark.parametrize(
    "name", ["spa", "struct-cov-ml", "nomp", "min-norm", "unitary-esprit", "wsf", "pr-dml", "pr-wsf"]
)
def test_an_exact_covariance_gives_the_true_angles(name):
    doas = [-47.3, 5.1, 17.7]
    assert estimate(exact_observation(Array.ula(9), doas), name).doas_deg == pytest.approx(doas, abs=1e-3)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_sparse_line_with_holes_and_few_snapshots(name):
    sparse = {"array": {"positions": [0, 1, 2.5, 5, 6.5, 8]}, "sources": {"doas": [-30.2, 11.4]}}
    found = estimate(simulate(sparse | {"snapshots": 4, "snr_db": 25}).observation, name)
    assert found.doas_deg == pytest.approx([-30.2, 11.4], abs=0.3)
    with pytest.raises(InputError, match="evenly spaced positions"):
        estimate(exact_observation(Array([0, 0.5, 0.5 * np.pi]), [0]), name)


@pytest.mark.parametrize("name", ["spa", "struct-cov-ml", "nomp", "wsf", "pr-dml", "pr-wsf"])
def test_it_is_efficient(name):
    assert rmse_over_bound(name, PAPER | {"snr_db": 10}, 100 if name == "struct-cov-ml" else 250) < 1.1


@pytest.mark.parametrize("name", ["wsf", "nomp"])
def test_it_is_efficient_for_coherent_sources(name):
    assert rmse_over_bound(name, PAPER | {"snr_db": 10, "sources": {"doas": DOAS, "correlation": 1}}, 250) < 1.1


@pytest.mark.parametrize(("name", "matrix"), [("nomp", R), ("wsf", WEIGHTED)])
def test_the_fit_is_the_minimum_that_scipy_finds(name, matrix):
    def cost(angles):
        a = OBSERVATION.array.steering(angles)
        return np.trace(matrix - a @ np.linalg.pinv(a) @ matrix).real

    best, found = minimize(cost, DOAS, method="Nelder-Mead", tol=1e-12), estimate(OBSERVATION, name)
    assert found.doas_deg == pytest.approx(best.x, abs=1e-4) and found.objective == pytest.approx(best.fun)


def test_mode_alone_is_near_that_minimum_and_wsf_serves_a_circle():
    assert estimate(OBSERVATION, "wsf", search=False).doas_deg == pytest.approx(
        estimate(OBSERVATION, "wsf").doas_deg, abs=0.1
    )
    coherent = exact_observation(Array.uca(9, 0.7), [10.3, 60.8], sources=np.ones((2, 2)))
    assert estimate(coherent, "wsf").doas_deg == pytest.approx([10.3, 60.8], abs=1e-4)


@pytest.mark.parametrize(("name", "matrix", "kept"), [("pr-dml", R, slice(0, 7)), ("pr-wsf", WEIGHTED, slice(6, 7))])
def test_partial_relaxation_is_its_eigenvalues(name, matrix, kept):
    projectors = np.eye(8) - A.T[:, :, None] * A.T[:, None].conj() / 8
    expected = np.linalg.eigvalsh(projectors @ matrix @ projectors)[:, kept].sum(axis=1)
    assert 1 / estimate(OBSERVATION, name).spectrum == pytest.approx(expected / VALUES.mean(), rel=1e-9)


def test_min_norm_is_the_shortest_predictor():
    signal = VECTORS[:, -2:].conj().T
    shortest = np.append(1, np.linalg.lstsq(signal[:, 1:], -signal[:, 0])[0])
    assert estimate(OBSERVATION, "min-norm").spectrum == pytest.approx(np.abs(shortest.conj() @ A) ** -2)


def test_iaa_is_its_iteration_on_the_snapshots():
    X = OBSERVATION.snapshots
    powers = np.mean(np.abs(A.conj().T @ X / 8) ** 2, axis=1)
    for _ in range(15):
        filters = np.linalg.solve((A * powers) @ A.conj().T, A).conj().T
        powers = np.mean(np.abs(filters @ X / np.sum(filters * A.T, axis=1)[:, None]) ** 2, axis=1)
    assert estimate(OBSERVATION, "iaa").spectrum == pytest.approx(powers, rel=1e-5)


def test_unitary_esprit_is_esprit_averaged_both_ways():
    expected = estimate(OBSERVATION, "esprit", forward_backward=True).doas_deg
    assert estimate(OBSERVATION, "unitary-esprit").doas_deg == pytest.approx(expected, abs=1e-9)


def test_direct_augmentation_keeps_the_eigenvalues_signs():
    study = {"array": {"type": "mra", "M": 4}, "sources": {"doas": [-50, -25, 0, 20, 45]}, "snapshots": 12}
    observation = simulate(study, snr_db=20).observation
    lags = np.rint(2 * np.subtract.outer(*[observation.array.positions] * 2))
    means = np.array([observation.covariance[lags == lag].mean() for lag in range(-6, 7)])
    values, vectors = np.linalg.eigh(means[6 + np.subtract.outer(*[np.arange(7)] * 2)])
    expected = 1 / np.sum(np.abs(vectors[:, :2].conj().T @ Array.ula(7).steering(observation.grid.angles)) ** 2, axis=0)
    assert values[0] < 0 and estimate(observation, "music", coarray="direct").spectrum == pytest.approx(expected)
