import numpy as np
import pytest

from offgrid_cli import Array, InputError, Observation, estimate, simulate
from tests.shared.lasso_references import weighted_excess
from tests.shared.scenarios import PAPER, line_of, with_sources
from tests.shared.scores import errors_of, rmse_over_bound
from tests.support import exact_observation

SOLVERS = ("cadmm", "aspg-l1", "aspg-l2", "egt", "sdco", "sdco-ct", "mlfbf", "cvx", "active-set")


@pytest.mark.parametrize("number", [1, 3, 4, 6, 8])
def test_the_optimum_is_cvxpys_on_the_uncompressed_problem(number):
    assert weighted_excess(number) < 1e-6


@pytest.mark.parametrize(
    "scenario", [PAPER | {"snr_db": -8}, PAPER | {"snr_db": 30}, with_sources(powers_db=[0, -20]) | {"snr_db": 20}]
)
def test_the_floor_is_gone(scenario):
    assert rmse_over_bound("active-set", scenario, 600, weighted=True) < 1.3


@pytest.mark.parametrize(
    "scenario", [PAPER | {"snr_db": 100}, PAPER | {"snapshots": 5, "snr_db": 15}, line_of(128, 4, 0)]
)
def test_weights_do_no_harm_beyond_the_grids_reach_or_with_few_snapshots(scenario):
    weighted, plain = (np.median(errors_of("active-set", scenario, 15, weighted=one) ** 2) for one in (True, False))
    assert weighted < 1.5 * plain


@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver_finds_a_source_that_the_plain_fit_misses(name):
    observation, truth = simulate(with_sources(powers_db=[0, -20]), snr_db=20)
    found = estimate(observation, name, weighted=True)
    assert found.doas_deg == pytest.approx(truth, abs=0.7)
    assert name not in ("cvx", "active-set") or found.powers == pytest.approx([1, 0.01], rel=0.4)


def test_frequencies_and_a_given_noise_power():
    bins = [exact_observation(Array.ula(8, spacing), [-25.2, 30.4]) for spacing in (0.35, 0.49)]
    for options in ({}, {"noise_power": 0.1}):
        found = estimate(Observation.of_bins(bins), "active-set", weighted=True, **options)
        assert (found.doas_deg, found.powers) == (
            pytest.approx([-25.2, 30.4], abs=0.03),
            pytest.approx([1, 1], rel=0.1),
        )


def test_the_weights_need_snapshots():
    with pytest.raises(InputError, match="more snapshots than sources"):
        estimate(simulate(PAPER, snapshots=2).observation, "cvx", weighted=True)
