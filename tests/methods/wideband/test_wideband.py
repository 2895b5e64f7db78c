from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import svdvals

from offgrid_cli import Array, InputError, Observation, estimate, simulate
from tests.shared.pyroom import PEERS, locator
from tests.shared.scenarios import CIRCLE, LINE
from tests.shared.scores import errors_of, rmse_over_bound
from tests.support import PAPER, exact_observation

SMALL = CIRCLE | {"wideband": {"band": [2000, 3500], "frame": 64}, "snr_db": 10}


@pytest.mark.parametrize(
    ("array", "truth"),
    [(Array.ula(8), [10.2, 17.7]), (Array.uca(8, 0.6), [100.3, 359.9]), (Array.ura((3, 4)), [[30.1, 50], [200, 88]])],
)
@pytest.mark.parametrize("name", ["sparse-ml", "music", "cssm", "waves", "tops"])
def test_an_exact_covariance_gives_the_true_directions(array, truth, name):
    bins = [exact_observation(Array(array.positions * scale), np.array(truth)) for scale in (0.4, 0.6, 0.8, 1)]
    band = Observation.of_bins([replace(one, grid=bins[-1].grid) for one in bins])
    found = estimate(band, name, **({} if name == "sparse-ml" else {"refine": True}))
    assert array.space.distance(found.directions, np.array(truth)).max() < 2e-3


@pytest.mark.parametrize("study", [LINE, CIRCLE])
def test_sparse_ml_is_on_the_bound(study):
    assert rmse_over_bound("sparse-ml", study | {"wideband": {"band": [500, 4000], "frame": 64}}, 150) < 1.12


@pytest.mark.parametrize("name", ["cssm", "waves"])
def test_focusing_parts_a_source_from_its_echo(name):
    study = LINE | {"sources": {"doas": [-10, 20], "correlation": 1}, "snr_db": 10}
    assert estimate(simulate(study).observation, name).doas_deg == pytest.approx([-10, 20], abs=0.6)


@pytest.mark.parametrize("peer", ["MUSIC", "NormMUSIC", "SRP"])
def test_the_spectrum_is_that_of_pyroomacoustics(peer):
    observation, (name, options) = simulate(SMALL).observation, PEERS[peer]
    found, (angles, spectrum) = estimate(observation, name, **options), locator(peer, observation, 250)()
    assert found.spectrum / found.spectrum.max() == pytest.approx(spectrum / spectrum.max(), rel=1e-8)
    assert found.doas_deg == pytest.approx(angles)


@pytest.mark.parametrize("peer", ["CSSM", "WAVES"])
def test_focusing_finds_the_lone_source_that_pyroomacoustics_does(peer):
    observation = simulate(SMALL | {"sources": {"doas": [77]}, "snr_db": 20}).observation
    assert estimate(observation, peer).doas_deg == pytest.approx(locator(peer, observation, 250)()[0], abs=1)


@pytest.mark.parametrize("project", [True, False])
def test_tops_is_its_papers_formula(project):
    observation = simulate(SMALL | {"grid": {"N": 24}}).observation
    found, bins = estimate(observation, "tops", project=project), observation.bins
    vectors = [np.linalg.eigh(one.covariance)[1] for one in bins]

    def literally(reference, angle):
        blocks = []
        for place in set(range(len(bins))) - {reference}:
            a = bins[place].array.steering(angle)
            shifted = np.diag((a / bins[reference].array.steering(angle))[:, 0]) @ vectors[reference][:, -3:]
            blocks.append(((np.eye(8) - project * a @ a.conj().T / 8) @ shifted).conj().T @ vectors[place][:, :-3])
        return 1 / svdvals(np.hstack(blocks))[-1]

    spectra = [[literally(reference, angle) for angle in observation.grid.angles] for reference in range(len(bins))]
    assert any(np.allclose(found.spectrum, one, rtol=1e-8) for one in spectra)


def test_a_method_takes_its_own_band():
    observation = simulate(SMALL).observation
    for options, places in (({"band": (2250, 2750)}, [1, 2, 3]), ({"band": (2500, 9000), "bins": 2}, [3, 5])):
        alone = Observation.of_bins([observation.bins[place] for place in places])
        assert estimate(observation, **options).objective == estimate(alone).objective
    with pytest.raises(InputError, match="2000 to 3500 Hz"):
        estimate(observation, band=(100, 200))


@pytest.mark.parametrize(("name", "options"), [("cssm", {}), ("tops", {}), ("music", {"band": (1, 2)})])
def test_one_frequency_is_refused_where_it_makes_no_sense(name, options):
    with pytest.raises(InputError, match="frequencies"):
        estimate(simulate(PAPER).observation, name, **options)


def test_a_users_function_gets_one_bin_or_all_and_keeps_its_own_keywords():
    observation, calls = simulate(SMALL).observation, []

    def plain(given):
        calls.append([one.frequency for one in given.bins])
        return [10]

    estimate(observation, plain, band=(3000, 3250))
    estimate(observation, plain, band=(3000, 3250), all_bins=True)
    assert calls == [[3000], [3250], [3000, 3250]]
    assert estimate(observation, lambda _, bins: [bins], bins=17, all_bins=True).doas_deg == [17]


@pytest.mark.parametrize("method", ["cssm", "waves"])
def test_the_beamformers_start_resolves_what_incoherent_music_does_not(method):
    band = {"array": {"M": 8, "spacing": 0.04}, "wideband": {"band": [2000, 4000], "frame": 128}, "snapshots": 50}
    scenario = band | {"sources": {"doas": [-23, -16.5], "jitter": 0.5}, "snr_db": 5}
    assert errors_of(method, scenario, 10, refine=True, start="music").max() > 10
    assert errors_of(method, scenario, 10, refine=True).max() < 1.2
