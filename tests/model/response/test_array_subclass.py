"""A subclass of `Array` that overrides `steering` is honoured or refused, and never disturbs a plain array."""

import numpy as np
import pytest

import offgrid_cli as og

DOAS = [-20, 25]


class Tilted(og.Array):
    tilt = 0.6

    def response(self):
        """A subclass written for release 0.2 may use this name."""
        return np.exp(1j * self.tilt * np.arange(self.size))[:, None]

    def steering(self, angles, elevations=None):
        return self.response() * super().steering(angles, elevations)


class CentredAndNormalised(og.Array):
    def steering(self, angles, elevations=None):
        vectors = super().steering(angles, elevations)
        return vectors / vectors[3] / np.sqrt(self.size)


def observation_of(array, *angles):
    steering = array.steering(*(angles or [DOAS]))
    covariance = steering @ steering.conj().T + 1e-3 * np.eye(array.size)
    return og.observe(covariance=covariance, num_snapshots=500, num_sources=2, array=array)


def test_its_steering_is_used_and_a_plain_array_keeps_its_own():
    subclass, plain = Tilted(np.arange(8) / 2), og.Array.ula(8)
    assert subclass != plain
    for array in (subclass, plain, subclass):
        assert og.estimate(observation_of(array), "music").doas_deg == pytest.approx(DOAS)
    subclass.tilt = -0.3
    assert og.estimate(observation_of(subclass), "music").doas_deg == pytest.approx(DOAS)


def test_a_subclass_may_have_attributes_of_its_own():
    array = type("Labelled", (og.Array,), {})(np.arange(8) / 2)
    array.structure, array.num_lags, array.response, array._response = "ula", 7, "flat", None
    assert og.estimate(observation_of(array), "esprit").doas_deg == pytest.approx(DOAS)


def test_the_sign_of_the_phase_is_the_responses():
    with pytest.raises(og.InputError, match="Leave `phase` out"):
        og.observe(np.ones((8, 20)), 1, Tilted(np.arange(8) / 2), phase="plus")


def test_in_two_angles_too():
    array = Tilted(og.Array.ura((3, 3)).positions)
    found = og.estimate(observation_of(array, [40, 200], [30, 60]), "music", refine=True)
    assert found.directions == pytest.approx(np.array([[40, 30], [200, 60]]), abs=0.01)


@pytest.mark.parametrize("method", ["nomp", "root-music", "esprit"])
def test_a_method_for_plane_waves_takes_only_a_subclass_that_has_them(method):
    with pytest.raises(og.InputError, match="has a response of its own"):
        og.estimate(observation_of(Tilted(np.arange(8) / 2)), method)
    found = og.estimate(observation_of(CentredAndNormalised(np.arange(8) / 2)), method)
    assert found.doas_deg == pytest.approx(DOAS, abs=0.1)


@pytest.mark.parametrize("method", ["sparse-ml", "active-set"])
@pytest.mark.parametrize("subclass", [Tilted, CentredAndNormalised])
def test_the_likelihood_and_the_papers_fit_use_any_subclass(method, subclass):
    assert og.estimate(observation_of(subclass(np.arange(8) / 2)), method).doas_deg == pytest.approx(DOAS, abs=0.1)
