import cvxpy as cp
import numpy as np
import pytest

from offgrid_cli import Array, Estimate, Grid, InputError, Observation, estimate, simulate
from offgrid_cli.methods.registry import METHODS, method_type
from offgrid_cli.model.spaces.sphere import SPHERE
from offgrid_cli.model.spaces.unit_vectors import to_directions
from offgrid_cli.scoring.matching import match
from tests.shared.pyroom import locator
from tests.shared.scenarios import scenario
from tests.shared.scores import rmse_over_bound
from tests.support import exact_observation

URA = Array.ura((5, 4))
ARRAYS = {
    "rectangle": URA,
    "circle": Array.uca(12, 0.9).in_space(),
    "L": Array.l_shaped((6, 6)),
    "space": Array(np.random.default_rng(1).uniform(0, 1.5, (12, 3))),
}
TRUTH = np.array([[359.8, 33.3], [121.7, 89.6], [200.4, 41.9]])


def error(found, truth):
    assert len(found.doas_deg) == len(truth) and np.all(np.diff(found.doas_deg) >= 0)
    return SPHERE.distance(match([found.directions], truth[None], SPHERE), truth).max()


@pytest.mark.parametrize("array", ARRAYS)
@pytest.mark.parametrize(
    ("name", "options", "count", "within"),
    [
        ("sparse-ml", {}, 3, 1e-3),
        ("music", {"refine": True}, 3, 1e-3),
        ("capon", {"refine": True}, 3, 1e-3),
        ("bartlett", {"refine": True}, 1, 1e-3),
        ("srp-phat", {"refine": True}, 1, 1e-3),
        ("music", {}, 3, 1.6),
        ("active-set", {"weighted": True}, 3, 0.2),
        ("sbl", {"max_iter": 60}, 3, 1),
    ],
)
def test_an_exact_covariance_gives_the_true_directions(array, name, options, count, within):
    observation = exact_observation(ARRAYS[array], TRUTH[:count], noise=1e-6 if name == "capon" else 0.05)
    found = estimate(observation, name, **options)
    assert error(found, TRUTH[:count]) < within and found.spectrum.shape == (observation.grid.size,)


@pytest.mark.parametrize("options", [{}, {"fit": "ls"}, {"weighted": True}])
def test_esprit_pairs_sources_that_share_a_step_in_any_order_of_sensors(options):
    truth = to_directions(np.array([[x, y, np.sqrt(1 - x * x - y * y)] for x in (-0.3, 0.4) for y in (-0.5, 0.1)]))
    shuffled = Array(np.random.default_rng(0).permutation(URA.positions))
    assert error(estimate(exact_observation(shuffled, truth), "esprit", **options), truth) < 1e-6


def test_esprit_serves_an_upright_rectangle_that_aliases():
    truth, upright = np.array([[-15.0, -40]]), Array(URA.positions[:, [2, 0, 1]] * 1.8)
    found = estimate(exact_observation(upright, truth, span=(-30, 30), elevation_span=(-60, -20)), "esprit")
    assert found.directions == pytest.approx(truth)


@pytest.mark.parametrize(("name", "smooth"), [("esprit", [3, 3]), ("esprit", 3), ("music", [4, 3])])
def test_smoothing_over_sub_rectangles_parts_coherent_sources(name, smooth):
    options = {"refine": True} if name == "music" else {}
    found = estimate(exact_observation(URA, TRUTH, sources=np.ones((3, 3))), name, smooth=smooth, **options)
    assert error(found, TRUTH) < 1e-3


@pytest.mark.parametrize("name", ["sparse-ml", "music", "bartlett"])
def test_a_source_near_the_horizon_counts_once_and_a_span_is_kept(name):
    truth, options = np.array([[1.0, 9], [120, 60]]), {} if name == "sparse-ml" else {"refine": True}
    found = estimate(exact_observation(Array.ura((8, 8)), truth, sources=np.diag([2, 1])), name, **options)
    assert error(found, truth) < (1 if name == "bartlett" else 0.01)
    edge = estimate(
        exact_observation(Array.ura((5, 5)), truth[1:], span=(90, 270), elevation_span=(20, 55)), name, **options
    )
    assert edge.directions[0] == pytest.approx([120, 55], abs=0.5)


@pytest.mark.parametrize(
    "name", [name for name in METHODS if "two angles" not in method_type(name).capabilities.spaces]
)
def test_the_other_methods_say_so(name):
    with pytest.raises(InputError, match="one angle"):
        estimate(exact_observation(URA, TRUTH), name)


@pytest.mark.parametrize("changes", [{}, {"snapshots": 10, "snr_db": 10}, {"snr_db": 40}])
def test_sparse_ml_is_on_the_bound(changes):
    assert rmse_over_bound("sparse-ml", scenario("4 × 4", 4) | changes, 150) < 1.12


def test_sparse_ml_does_not_stop_at_the_opposite_horizon():
    low = scenario("4 × 4", 2, 15, sources={"doas": [3, 100], "elevations": [8, 50]})
    assert rmse_over_bound("sparse-ml", low, 300) < 1.2


def test_more_sources_than_sensors():
    array = Array(np.argwhere(np.ones((7, 7, 1)))[[0, 1, 4, 6, 7, 28, 42, 48]] / 2)
    truth = np.column_stack([40 * np.arange(9) + 3, np.tile([25, 45, 65], 3)]).astype(float)
    assert error(estimate(exact_observation(array, truth)), truth) < 0.01


@pytest.mark.parametrize("trial", range(3))
def test_active_set_reaches_the_optimum_as_cvxpy_finds_it(trial):
    study = {"array": {"type": "l-shaped", "shape": [3, 3]}, "sources": {"K": 2, "elevation_range": [20, 90]}}
    observation = simulate(study | {"grid": {"N": 24}}, trial, snr_db=5).observation
    array, grid, R = observation.array, observation.grid, observation.covariance

    def atoms(offset):
        a = array.steering(SPHERE.moved(grid.directions, np.array(offset)))
        return (a[:, None] * a.conj()).reshape(-1, grid.size)

    G = np.hstack([atoms([0, 0]), *((atoms(h) - atoms(-h)) / 2e-4 for h in 1e-4 * np.eye(2))])
    y, x = (R - np.linalg.eigvalsh(R)[:3].mean() * np.eye(5)).ravel(), cp.Variable((3, grid.size))
    fit = cp.sum_squares(np.append(y.real, y.imag) - np.vstack([G.real, G.imag]) @ cp.vec(x, order="C")) / 2
    cones = [cp.abs(x[row]) <= grid.r * x[0] for row in (1, 2)]
    optimum = cp.Problem(cp.Minimize(fit + 0.3 * cp.sum(cp.norm(x, axis=0))), cones).solve("CLARABEL")
    for name in ("active-set", "cvx"):
        assert estimate(observation, name, eta=0.3).objective == pytest.approx(optimum, rel=1e-6)
    exact, interior = (estimate(observation, name, weighted=True) for name in ("active-set", "cvx"))
    assert exact.objective == pytest.approx(interior.objective, rel=1e-6)


def test_music_agrees_with_pyroomacoustics():
    observation = simulate(scenario("4 × 4", 3, grid={"N": 90})).observation
    found, (directions, spectrum) = estimate(observation, "music"), locator("MUSIC", observation)()
    assert found.spectrum == pytest.approx(spectrum, rel=1e-8) and error(found, directions) < 1e-9


def test_a_users_function_gives_both_angles_or_is_told_how():
    observation = exact_observation(URA, TRUTH[:2])
    for answer in (([200, 10], [30, 40]), Estimate([200, 10], elevations_deg=[30, 40])):
        assert estimate(observation, lambda _, answer=answer: answer).directions.tolist() == [[10, 40], [200, 30]]
    assert "(azimuths, elevations)" in estimate(observation, lambda _: TRUTH[:2]).message
    assert "2 azimuths and 1" in estimate(observation, lambda _: ([1, 2], [3])).message


def test_a_grid_of_one_angle_is_refused():
    with pytest.raises(InputError, match="number of angles"):
        estimate(Observation(np.eye(20), 10, 1, URA, Grid.over(Array.ula(4))))
