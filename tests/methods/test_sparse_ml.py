import numpy as np
import pytest
from scipy.optimize import minimize

from offgrid_cli import Array, Status, bound, estimate, simulate
from offgrid_cli.methods.likelihood.search import LikelihoodSearch
from offgrid_cli.methods.paper.off_grid import Measurement
from offgrid_cli.model.directions import wrap
from offgrid_cli.model.scenario import Simulator
from offgrid_cli.study.plan import load_scenario
from tests.support import DOAS, PAPER, ULA, exact_observation

NESTED = {"array": {"type": "nested", "M": 6}, "sources": {"doas": list(range(-56, 57, 16))}, "snapshots": 500}


def cost(observation, doas, sources, noise):
    A = observation.array.steering(doas)
    R = A @ sources @ A.conj().T + noise * np.eye(len(A))
    return np.linalg.slogdet(R)[1] + np.trace(np.linalg.solve(R, observation.covariance)).real


@pytest.mark.parametrize("array", [{"M": 8}, {"type": "uca", "M": 7}])
@pytest.mark.parametrize(("model", "correlation"), [("uncorrelated", 0), ("correlated", 0.7), ("correlated", 1)])
def test_the_maximum_is_scipys(array, model, correlation):
    observation, truth = simulate(PAPER | {"array": array, "sources": {"doas": [10, 45], "correlation": correlation}})

    def objective(values):
        root = np.array([[values[2], 0], [(values[5] + 1j * values[6]) * (model == "correlated"), values[3]]])
        return cost(observation, values[:2], root @ root.conj().T, values[4] ** 2)

    best = minimize(objective, [*truth, 1, 1, 1, 0, 0], method="BFGS", options={"gtol": 1e-7})
    found = estimate(observation, "sparse-ml", model=model)
    assert found.status is Status.CONVERGED
    assert found.objective == pytest.approx(best.fun, abs=1e-6)
    assert found.doas_deg == pytest.approx(best.x[:2], abs=5e-3)
    assert found.noise_power == pytest.approx(best.x[4] ** 2, rel=1e-3)


@pytest.mark.parametrize(
    ("config", "options", "within"),
    [
        (PAPER | {"snr_db": -8}, {}, 1.1),
        (PAPER | {"snr_db": 30}, {}, 1.1),
        (PAPER | {"sources": {"doas": [13.222, 17.3]}}, {}, 1.2),
        (NESTED, {}, 1.25),
        ({"array": {"M": 14}, "sources": {"doas": [-61, -3, 2], "powers_db": [-5, 20, 0]}, "snapshots": 60}, {}, 1.1),
        ({"array": {"type": "uca", "M": 9}, "sources": {"doas": [0.1, 25, 200]}}, {}, 1.1),
        (
            PAPER | {"sources": {"doas": DOAS, "correlation": 1, "correlation_phase_deg": 40}, "snr_db": 5},
            {"model": "correlated"},
            1.15,
        ),
    ],
)
def test_the_rmse_is_on_the_bound(config, options, within):
    simulator, bounds = Simulator(*load_scenario(config)[1:], seed=1), bound(config)
    errors = []
    for observation, truth in map(simulator.draw, range(600)):
        errors.append(np.abs(wrap(estimate(observation, "sparse-ml", **options).doas_deg[:, None] - truth)).min(axis=0))
    assert np.sqrt(np.mean(np.square(errors))) < within * (bounds.get("stochastic") or bounds["uncorrelated"])


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize(
    ("doas", "powers", "clusters"),
    [
        pytest.param([10, 13], [1, 1], [11.5], id="two sources share a cluster"),
        pytest.param([10, 13], [1, 1], [-50, 11.5], id="and noise has the other"),
        pytest.param([-40, 20], [0.05, 5], [19, 21], id="a split source hides a weak one"),
        pytest.param([-40, 20, 24], [1, 1, 1], [-41, -39, 22], id="one is split and two are joined"),
        pytest.param([-40, 20], [1, 1], [], id="no cluster at all"),
    ],
)
def test_the_search_mends_wrong_clusters(doas, powers, clusters, correlated):
    observation = exact_observation(ULA, doas, sources=np.diag(powers))
    search = LikelihoodSearch([observation], Measurement([observation], None), correlated, 200, 1e-5)
    fit = search.run(np.array(clusters, float), np.full(len(clusters), 0.4), 0.05)
    assert np.sort(search.degrees(fit.directions)) == pytest.approx(doas, abs=0.01)


def test_noiseless_data_give_the_angles_and_powers():
    found = estimate(exact_observation(Array.ula(6), [-70.123, 4.567], noise=0, sources=np.diag([2, 0.5])), "sparse-ml")
    assert found.doas_deg == pytest.approx([-70.123, 4.567], abs=1e-5)
    assert found.powers == pytest.approx([2, 0.5], rel=1e-3)


def test_no_start_at_the_truth_finds_a_higher_likelihood():
    """Crowded sources on a small circle, where a faint spurious source can stand in for a missed one."""
    config = {
        "array": {"type": "uca", "M": 7},
        "sources": {"K": 4, "range": [0, 360], "min_separation": 10},
        "snr_db": 10,
    }
    simulator, shortfalls = Simulator(*load_scenario(config)[1:], seed=1), []
    for observation, truth in map(simulator.draw, range(400)):
        data = Measurement([observation], None)
        informed = LikelihoodSearch([observation], data, False, 200, 1e-5).run(truth, np.full(4, 0.24), 0.02)
        shortfalls.append(100 * (estimate(observation, "sparse-ml").objective - informed.cost - 7 * np.log(data.scale)))
    assert max(shortfalls) < 2
