"""What every method that works from covariances must do."""

from dataclasses import replace

import numpy as np
import pytest

from offgrid_cli import Array, InputError, Observation, Status, api, simulate
from offgrid_cli.model.spaces.space import wrap
from tests.support import BAND_ONLY, FROM_COVARIANCES, PAPER, ULA, exact_observation

pytestmark = pytest.mark.parametrize("name", FROM_COVARIANCES)

LINE_ONLY = {"root-music", "esprit", "coarray-music", "unitary-esprit", "spa", "anm", "struct-cov-ml"}
BEAMFORMERS = {"bartlett", "srp-phat"}  # one source pulls at the peak of another
FEWER_THAN_SENSORS = {"bartlett", "capon", "music", "root-music", "esprit", "ogsbi", "l1-svd", "srp-phat", *BAND_ONLY}
FEWER_THAN_SENSORS |= {"min-norm", "unitary-esprit", "wsf", "pr-dml", "pr-wsf", "iaa", "nomp", "omp"}


def estimate(observation, name):
    """A method that needs a band gets the same frequency twice."""
    is_short = name in BAND_ONLY and not observation.band
    return api.estimate(Observation.of_bins([observation] * 2) if is_short else observation, name)


def test_an_exact_covariance_gives_the_true_angles(name):
    found = estimate(exact_observation(Array.ula(12), [-31.3, 20.1]), name)
    assert found.doas_deg == pytest.approx([-31.3, 20.1], abs=0.5 if name == "srp-phat" else 0.26)
    assert found.spectrum is None or (found.spectrum.shape == (360,) and found.spectrum.min() >= 0)


def test_the_answer_is_repeatable_scale_free_and_leaves_the_data_alone(name):
    observation = simulate(PAPER, snr_db=5).observation
    before, first = observation.covariance.copy(), estimate(observation, name)
    estimate(simulate(PAPER, 1).observation, name)
    assert np.array_equal(estimate(observation, name).doas_deg, first.doas_deg)
    assert np.array_equal(observation.covariance, before)
    for scale in (1e-24, 1e24):
        scaled = estimate(replace(observation, covariance=scale * before), name)
        assert scaled.doas_deg == pytest.approx(
            first.doas_deg, abs=2e-3 if "aspg" in name else 1e-4
        )  # its kinks amplify rounding
        assert first.powers is None or scaled.powers / scale == pytest.approx(first.powers, rel=1e-3)


@pytest.mark.parametrize("changes", [{"snapshots": 2}, {"snr_db": 100}, {"snr_db": -100}])
def test_hard_data_get_a_truthful_status(name, changes):
    for trial in range(3):
        found = estimate(simulate(PAPER | changes, trial).observation, name)
        assert (len(found.doas_deg) == 0) == (found.status in (Status.FAILED, Status.INFEASIBLE))
        assert len(found.doas_deg) or found.message
        assert len(found.doas_deg) <= 2
        assert np.all(np.diff(found.doas_deg) >= 0) and np.all(np.abs(found.doas_deg) <= 90)
        if changes.get("snr_db") == 100 and name not in BEAMFORMERS:
            assert found.doas_deg == pytest.approx(PAPER["sources"]["doas"], abs=1.5)


def test_zero_data_are_a_failure(name):
    found = estimate(replace(exact_observation(ULA, [0]), covariance=np.zeros((8, 8), complex)), name)
    assert (found.status, len(found.doas_deg)) == (Status.FAILED, 0)


def test_a_circle_wraps_around_or_is_refused(name):
    observation = exact_observation(Array.uca(9, 0.7), [359.8, 140.3])
    if name in LINE_ONLY:
        with pytest.raises(InputError, match="line"):
            estimate(observation, name)
    else:
        errors = wrap(estimate(observation, name).doas_deg[:, None] - [359.8, 140.3])
        assert np.abs(errors).min(axis=0).max() < (2 if name in BEAMFORMERS else 0.6)


def test_more_sources_than_sensors_are_found_or_refused(name):
    doas = np.arange(-56.0, 57, 16)
    observation = exact_observation(Array.nested(3, 3), doas)
    if name in FEWER_THAN_SENSORS:
        with pytest.raises(InputError, match="does not apply"):
            estimate(observation, name)
    else:
        assert estimate(observation, name).doas_deg == pytest.approx(
            doas, abs=0.7 if name == "anm" else 0.6
        )  # it shrinks


def test_a_source_near_endfire_counts_once(name):
    found = estimate(exact_observation(Array.ula(12), [-10.2, 80], sources=np.diag([1, 3])), name)
    assert np.sin(np.radians(found.doas_deg)) == pytest.approx(np.sin(np.radians([-10.2, 80])), abs=0.02)


def test_the_span_is_kept(name):
    found = estimate(exact_observation(Array.ula(6, 0.9), [41.3], span=(10, 70), N=120), name)
    assert found.doas_deg == pytest.approx([41.3], abs=0.26)


def test_frequencies_combine(name):
    bins = [exact_observation(Array.ula(8, spacing), [-25.2, 30.4]) for spacing in (0.35, 0.42, 0.49)]
    assert estimate(Observation.of_bins(bins), name).doas_deg == pytest.approx([-25.2, 30.4], abs=0.5)
