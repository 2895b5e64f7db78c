from functools import partial

import numpy as np
import pytest
from scipy.optimize import minimize

from offgrid_cli import Array, Observation, Status, estimate, simulate
from offgrid_cli.compiled import interpreted
from tests.shared.scenarios import line_of
from tests.shared.scores import rmse_over_bound, search_from, shortfall, trials_of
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
        (line_of(64, 8, -5), {}, 1.1),
        (line_of(32, 4, 10, snapshots=4), {}, 1.3),
        (line_of(16, 3, 15, snapshots=1, waveform="constant-modulus"), {}, 1.3),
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
    assert rmse_over_bound("sparse-ml", config, 600, **options) < within


@pytest.mark.parametrize("correlation", [0.2, 0.4, 0.9, 1])
def test_the_default_is_on_the_bound_at_any_correlation(correlation):
    config = PAPER | {"sources": {"doas": DOAS, "correlation": correlation}, "snr_db": 10}
    assert rmse_over_bound("sparse-ml", config, 600) < 1.15


def test_the_default_keeps_the_uncorrelated_model_where_it_holds():
    for observation, _ in trials_of(PAPER | {"sources": {"doas": [13.222, 17.3]}}, 400):
        plain = partial(estimate, observation, noise_model="white", array_model="exact")
        assert plain().objective == pytest.approx(plain(model="uncorrelated").objective)


@pytest.mark.parametrize("model", ["uncorrelated", "correlated", "auto"])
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
def test_the_search_mends_a_wrong_start(doas, powers, clusters, model):
    observation = exact_observation(ULA, doas, sources=np.diag(powers))
    found = search_from(observation, clusters, model)
    assert np.sort(np.degrees(np.arcsin(found.directions[:, 0]))) == pytest.approx(doas, abs=0.01)


@pytest.mark.parametrize("model", ["uncorrelated", "correlated"])
def test_frequencies_share_the_angles_alone(model):
    bins = [simulate(PAPER | {"array": {"M": 5, "spacing": spacing}}).observation for spacing in (0.3, 0.45)]

    def objective(values):
        roots = [
            [[one[0], 0], [(one[3] + 1j * one[4]) * (model == "correlated"), one[1]]]
            for one in values[2:].reshape(2, 5)
        ]
        parts = zip(bins, np.array(roots), values[4::5], strict=True)
        return np.mean([cost(one, values[:2], root @ root.conj().T, noise**2) for one, root, noise in parts])

    best = minimize(objective, [*DOAS, *[1, 1, 1, 0, 0] * 2], method="BFGS", options={"gtol": 1e-7})
    found = estimate(Observation.of_bins(bins), model=model)
    assert (found.objective, found.doas_deg) == (pytest.approx(best.fun, abs=1e-6), pytest.approx(best.x[:2], abs=0.02))


@pytest.mark.parametrize("config", [PAPER | {"snr_db": -10}, NESTED, line_of(40, 3, 5, correlation=1)])
def test_interpreted_kernels_give_the_compiled_ones_answer(config):
    observation = simulate(config).observation
    with interpreted():
        plain = estimate(observation)
    assert plain.doas_deg == pytest.approx(estimate(observation).doas_deg, abs=1e-9)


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
    assert max(shortfall(*trial, model="uncorrelated") for trial in trials_of(config, 1000)) < 2
