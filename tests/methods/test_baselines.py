import csv
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from doa_py import algorithm, arrays
from scipy.signal import find_peaks
from scipy.stats import chi2

from offgrid_cli import Array, Grid, InputError, estimate, observe, run, simulate
from offgrid_cli.methods.steps.clusters import clusters_of
from offgrid_cli.solvers.ogsbi import infer
from tests.shared.scores import errors_of
from tests.support import DATA, DOAS, PAPER, ULA, exact_observation

SMALL = {"array": {"M": 5}, "sources": {"doas": [-20, 33]}, "grid": {"N": 45}, "snapshots": 40, "snr_db": 5}


@pytest.mark.skipif(not hasattr(algorithm, "smoothed_music"), reason="the oldest NumPy allows only an older doa_py")
@pytest.mark.parametrize("snr_db", [-5, 5, 30])
def test_subspace_methods_agree_with_doa_py(snr_db):
    theirs = (2, arrays.UniformLinearArray(8, 0.5), 3e8)
    for trial in range(10):
        X = simulate(PAPER, trial, snr_db=snr_db).observation.snapshots
        X = X - X.mean(axis=1, keepdims=True)  # doa_py takes the mean off
        ours = observe(X, 2)
        assert estimate(ours, "root-music").doas_deg == pytest.approx(algorithm.root_music(X, *theirs), abs=1e-7)
        assert estimate(ours, "esprit").doas_deg == pytest.approx(algorithm.esprit(X, *theirs), abs=1e-7)
        assert estimate(ours, "music").spectrum == pytest.approx(
            algorithm.music(X, *theirs, ours.grid.angles), rel=1e-7
        )
        smoothed = algorithm.smoothed_music(X, *theirs, ours.grid.angles, subarray_size=5)
        assert estimate(ours, "music", smooth=5, forward_backward=True).spectrum == pytest.approx(smoothed, rel=1e-7)


def test_rmse_agrees_with_the_reference(inline, here):
    """`active-set` stands in for `cvx`, whose optimum it is tested to find."""
    columns = {"active-set": "group_lasso_optimum", "music": "music_on_grid", "root-music": "root_music"}
    rows = csv.DictReader((DATA / "rmse.csv").read_text().splitlines())
    reference = {int(row["snr_db"]): row for row in rows if row["doas_deg"] == "13.222 28.6022"}
    summary = run(PAPER | {"trials": 1500, "sweep": {"snr_db": [-2, 0, 4, 20]}, "methods": list(columns)}).summary
    for row in summary.itertuples():
        assert row.rmse_deg == pytest.approx(float(reference[row.snr_db][columns[row.method]]), rel=0.06)


def test_beamformers_follow_their_formulas():
    observation = simulate(PAPER).observation
    A, R = ULA.steering(observation.grid.angles), observation.covariance
    assert estimate(observation, "bartlett").spectrum == pytest.approx(np.diag(A.conj().T @ R @ A).real / 64)
    assert estimate(observation, "capon").spectrum == pytest.approx(
        1 / np.diag(A.conj().T @ np.linalg.solve(R, A)).real
    )


def test_refinement_leaves_the_grid():
    assert estimate(exact_observation(ULA, DOAS), "music", refine=True).doas_deg == pytest.approx(DOAS, abs=1e-6)
    for name in ("bartlett", "capon"):
        assert estimate(exact_observation(ULA, [13.222]), name, refine=True).doas_deg == pytest.approx(
            [13.222], abs=1e-5
        )


@pytest.mark.parametrize("options", [{}, {"fit": "ls"}, {"weighted": True}])
def test_esprit_is_exact_on_an_exact_covariance(options):
    assert estimate(exact_observation(Array([1.5, 1, 0.5, 0]), DOAS), "esprit", **options).doas_deg == pytest.approx(
        DOAS
    )


@pytest.mark.parametrize("options", [{"smooth": 6}, {"forward_backward": True}])
def test_averaging_separates_coherent_sources(options):
    observation = exact_observation(ULA, DOAS, sources=np.ones((2, 2)))
    assert estimate(observation, "root-music", **options).doas_deg == pytest.approx(DOAS, abs=1e-4)
    assert estimate(observation, "root-music").doas_deg != pytest.approx(DOAS, abs=0.1)


@pytest.mark.parametrize("array", [Array.nested(3, 3), Array.coprime(3, 4), Array.mra(5)])
def test_the_coarray_finds_more_sources_than_sensors(array):
    doas = np.linspace(-55, 60, array.size + 1)
    assert estimate(exact_observation(array, doas), "root-music", coarray=True).doas_deg == pytest.approx(
        doas, abs=1e-4
    )


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")  # to 1e-8; the comparison is to 1e-5
def test_spice_reaches_the_optimum_of_its_semidefinite_program():
    observation = simulate(SMALL).observation
    A, sample = observation.array.steering(observation.grid.angles), observation.covariance
    powers, noise, bound = cp.Variable(45, nonneg=True), cp.Variable(nonneg=True), cp.Variable((5, 5), hermitian=True)
    R, root = A @ cp.diag(powers) @ A.conj().T + noise * np.eye(5), np.linalg.cholesky(sample)
    cost = cp.real(cp.trace(bound) + cp.trace(np.linalg.inv(sample) @ R))
    optimum = cp.Problem(cp.Minimize(cost), [cp.bmat([[bound, root.conj().T], [root, R]]) >> 0]).solve(
        solver="CLARABEL"
    )
    assert estimate(observation, "spice", tol=1e-7, max_iter=50_000).objective == pytest.approx(optimum, rel=1e-5)


def test_l1_svd_reaches_the_optimum_of_its_cone_program():
    observation = simulate(SMALL).observation
    left, singular, _ = np.linalg.svd(observation.snapshots)
    A, S = observation.array.steering(observation.grid.angles), cp.Variable((45, 2), complex=True)
    fits = cp.norm(left[:, :2] * singular[:2] - A @ S, "fro") <= np.sqrt(0.3 / 2 * chi2.ppf(0.99, 2 * 5 * 2))
    optimum = cp.Problem(cp.Minimize(cp.sum(cp.norm(S, 2, axis=1))), [fits]).solve(solver="CLARABEL")
    found = estimate(observation, "l1-svd", noise_power=0.3)
    assert found.objective == pytest.approx(optimum, rel=1e-6)


def test_sbl_ends_at_a_maximum_of_the_evidence():
    observation = simulate(SMALL).observation
    found, A = (
        estimate(observation, "sbl", tol=1e-9, max_iter=100_000),
        observation.array.steering(observation.grid.angles),
    )

    def cost(powers):
        R = (A * powers) @ A.conj().T + found.noise_power * np.eye(5)
        return np.linalg.slogdet(R)[1] + np.trace(np.linalg.solve(R, observation.covariance)).real

    for move in 1e-3 * np.vstack([np.eye(45), -np.eye(45)]):
        assert cost(np.maximum(found.spectrum + move, 0)) >= cost(found.spectrum) - 1e-8


def test_ogsbi_takes_the_steps_of_its_paper():
    """The paper's updates as printed, with the N × N posterior covariance."""
    observation, r, rho = simulate(SMALL).observation, np.radians(2), 0.01
    angles, Y = observation.grid.angles, np.linalg.svd(observation.snapshots)[0][:, :2] * 9
    A, B = observation.array.steering(angles), observation.array.steering_derivative(angles) * 180 / np.pi
    start = np.abs(A.conj().T @ Y).mean(axis=1)
    alpha, beta, precision = start, np.zeros(45), 5.0
    for _ in range(30):
        Phi = A + B * beta
        Sigma = np.linalg.inv(precision * Phi.conj().T @ Phi + np.diag(1 / alpha))
        mu = precision * Sigma @ Phi.conj().T @ Y
        misfit = np.linalg.norm(Y - Phi @ mu) ** 2 + 2 / precision * np.sum(1 - np.diag(Sigma).real / alpha)
        energy = np.sum(np.abs(mu) ** 2, axis=1) + 2 * np.diag(Sigma).real
        alpha, precision = (np.sqrt(4 + 4 * rho * energy) - 2) / (2 * rho), (10 + 1e-4 - 1) / (misfit + 1e-4)
        peaks = find_peaks(alpha)[0]
        active = peaks[np.argsort(alpha[peaks])[-2:]]
        P = ((B.conj().T @ B).conj() * (mu @ mu.conj().T + 2 * Sigma)).real[np.ix_(active, active)]
        v = (np.sum(mu.conj() * (B.conj().T @ (Y - A @ mu)), axis=1) - 2 * np.diag(B.conj().T @ A @ Sigma)).real[active]
        beta = np.zeros(45)
        beta[active] = np.linalg.solve(P, v)
        assert np.abs(beta).max() < r
    ours, offsets = start.copy(), np.zeros(45)
    noise, _, _ = infer(A.T.copy(), B.T.copy(), Y.T.copy(), ours, offsets, 0.2, r, rho, 30, 0.0)
    assert (ours, offsets, noise) == (
        pytest.approx(alpha, rel=1e-5),
        pytest.approx(beta, abs=1e-8),
        pytest.approx(1 / precision),
    )


@pytest.mark.parametrize("rule", ["aic", "mdl", "sorte"])
@pytest.mark.parametrize("forward_backward", [False, True])
def test_counting_is_mostly_right_at_a_fair_snr(rule, forward_backward):
    config = PAPER | {"sources": {"doas": [-30, 5, 40]}, "snr_db": 5}
    options = {"count": rule, "forward_backward": forward_backward}
    counts = [estimate(simulate(config, trial).observation, "root-music", **options).counted for trial in range(40)]
    assert counts.count(3) >= (32 if rule == "aic" else 38)


def test_mdl_counts_nothing_in_noise():
    found = estimate(simulate(PAPER, snr_db=-100).observation, "music", count="mdl")
    assert (found.counted, len(found.doas_deg)) == (0, 0)


@pytest.mark.parametrize(
    ("array", "count", "method", "options", "cause"),
    [
        (Array.nested(2, 2), 1, "esprit", {}, "uniform line"),
        (Array.nested(2, 2), 1, "music", {"smooth": 3}, "uniform line"),
        (Array.nested(2, 2), 1, "music", {"forward_backward": True}, "symmetric"),
        (ULA, 4, "music", {"smooth": 4}, "fewer sources than sensors"),
        (ULA, 8, "active-set", {}, "at most 7 sources"),
        (ULA, 6, "music", {"count": "sorte"}, "at most 5 sources"),
    ],
)
def test_a_method_says_why_it_cannot_serve(array, count, method, options, cause):
    with pytest.raises(InputError, match=cause):
        estimate(exact_observation(array, np.linspace(-50, 50, count)), method, **options)


def test_clusters_are_centres_of_mass_and_wrap_around():
    s, p = np.zeros((2, 36))
    s[[35, 0, 10, 11, 12, 13, 20]], p[10] = [3, 1, 2, 1, 0.5, 1, 0.1], 3.25
    locations, masses = clusters_of(np.concatenate([s, p]), s, ULA, Grid(36, 0, 360, 5), True, 2)
    assert masses == pytest.approx([3.25, 4])
    assert locations[:, 0] == pytest.approx([(200 + 110 + 30 + 3.25) / 3.25, 352.5])


def test_spice_is_not_misled_by_the_noise_floor():
    assert np.sqrt(np.mean(errors_of("spice", PAPER | {"snr_db": -8}, 500) ** 2)) < 1.15


@pytest.mark.parametrize("name", ["sbl", "ogsbi"])
def test_a_weak_source_is_kept_beside_a_strong_one(name):
    errors = errors_of(name, PAPER | {"sources": {"doas": DOAS, "powers_db": [0, -30]}, "snr_db": 30}, 25)
    assert np.abs(errors).max() < 1.5


@pytest.mark.parametrize("name", ["spice", "sbl"])
def test_a_symmetric_arrays_real_arithmetic_changes_nothing(name):
    observation = simulate(PAPER, array={"M": 27}).observation
    skewed = Array(observation.array.positions + 1e-5 * (np.arange(27) == 0))
    expected = estimate(replace(observation, array=skewed), name, tol=0, max_iter=20).spectrum
    assert estimate(observation, name, tol=0, max_iter=20).spectrum == pytest.approx(expected, rel=1e-2)


def test_l1_svd_finds_the_same_optimum_from_few_of_its_columns(monkeypatch):
    observation = simulate(PAPER, array={"M": 16}, sources={"doas": [-40, -5, 0, 30]}).observation
    few = estimate(observation, "l1-svd")
    monkeypatch.setattr("offgrid_cli.solvers.row_sparse.WHOLE_JACOBIAN", 1e9)
    assert few.doas_deg == pytest.approx(estimate(observation, "l1-svd").doas_deg, abs=1e-6)
