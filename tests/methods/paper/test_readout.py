"""The options `readout: fit` and `weighted: auto`, and the choice among directions that both rest on."""

from itertools import combinations

import numpy as np
import pytest

from offgrid_cli import InputError, estimate, simulate
from offgrid_cli.methods.steps.best_fit import CandidateFit
from tests.shared.imperfect import imperfect
from tests.shared.scores import errors_of
from tests.support import PAPER

BOTH = {"weighted": "auto", "readout": "fit"}


def rmse(name, scenario, count, **options):
    return np.sqrt(np.mean(errors_of(name, scenario, count, **options) ** 2))


@pytest.mark.parametrize("count", [2, 5])
def test_the_misfit_is_that_of_least_squares(count):
    observation = simulate({"array": {"type": "nested", "M": 4}, "sources": {"K": count, "separation": 22}}).observation
    candidates, R = np.linspace(-50, 55, 7)[:, None], observation.covariance
    sets = np.array(list(combinations(range(7), count)))
    whitener, expected = np.linalg.inv(np.linalg.cholesky(R)), []
    for chosen in sets:
        A = observation.array.steering(candidates[chosen])
        if count < 4:
            expected.append(np.linalg.lstsq(A, np.linalg.cholesky(R), rcond=None)[1].sum())
        else:
            atoms = [np.outer(a, a.conj()) for a in (whitener @ A).T] + [whitener @ whitener.conj().T]
            expected.append(np.linalg.lstsq(np.reshape(atoms, (-1, 16)).T, np.eye(4).ravel(), rcond=None)[1].sum())
    assert np.exp(CandidateFit([observation], candidates).misfits(sets)) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("sources", ["weak", "close", "5 snapshots", "at -4 dB"])
def test_both_options_bring_it_near_maximum_likelihood(sources):
    scenario = imperfect("line", sources)
    assert rmse("active-set", scenario, 200, **BOTH) < 1.4 * rmse("sparse-ml", scenario, 200)


@pytest.mark.parametrize("method", ["cadmm", "aspg-l1", "egt", "sdco-ct", "mlfbf", "cvx"])
def test_auto_gives_one_of_the_two_fits_with_any_solver(method):
    observation = simulate(PAPER, snr_db=10).observation
    either = [estimate(observation, method, weighted=flag, readout="fit").doas_deg.tolist() for flag in (True, False)]
    assert estimate(observation, method, **BOTH).doas_deg.tolist() in either


def test_the_fit_recovers_a_source_that_a_split_one_hid_in_two_angles():
    sources = {"doas": [10, 75, 210], "elevations": [20, -35, 60], "powers_db": [0, 0, -7], "jitter": 3}
    positions = np.random.default_rng(3).uniform(-0.7, 0.7, (10, 3)).tolist()
    scenario = {"array": {"positions": positions}, "sources": sources, "snr_db": 8, "grid": {"N": 48}}
    lost = 30  # degrees; half of the way to another source
    assert errors_of("active-set", scenario, 40).max() > lost
    assert errors_of("active-set", scenario, 40, readout="fit").max() < lost


def test_auto_needs_no_snapshots_to_spare_and_takes_no_eta():
    observation = simulate(PAPER, snapshots=1, snr_db=20).observation
    assert (
        estimate(observation, "active-set", weighted="auto").objective == estimate(observation, "active-set").objective
    )
    with pytest.raises(InputError, match="other units"):
        estimate(observation, "active-set", weighted="auto", eta=1)
