"""Two angles and bands in the model: geometry, draws, ambiguities and bounds."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import kstest

from offgrid_cli import Array, Grid, InputError, OffgridWarning, bound, simulate
from offgrid_cli.model import bounds
from offgrid_cli.model.ambiguity import describe_ambiguity
from offgrid_cli.model.spaces.sphere import SPHERE
from offgrid_cli.scoring.matching import match
from tests.shared.scores import trials_of

URA = {"array": {"type": "ura", "shape": [3, 4]}, "sources": {"doas": [30, 100], "elevations": [40, 20]}}
BAND = {"array": {"M": 5, "spacing": 0.04}, "sources": {"doas": [-10, 25]}, "wideband": {"band": [500, 1000]}}
DIRECTIONS = st.tuples(st.floats(-360, 720), st.floats(-90, 90)).map(np.array)
CUBE = np.argwhere(np.ones((2, 2, 2)))


def unit(azimuth, elevation):
    az, el = np.radians(azimuth), np.radians(elevation)
    return np.array([np.cos(el) * np.cos(az), np.cos(el) * np.sin(az), np.sin(el)])


@given(DIRECTIONS, DIRECTIONS)
def test_distance_is_along_the_great_circle(first, second):
    chord = np.linalg.norm(unit(*first) - unit(*second))
    assert 2 * np.sin(np.radians(SPHERE.distance(first, second)) / 2) == pytest.approx(chord, abs=1e-12)
    assert SPHERE.distance(SPHERE.moved(second, SPHERE.difference(first, second)), first) < 1e-5


def test_matching_is_right_at_the_zenith_and_across_north():
    truth, answer = np.array([[[359.5, 0], [10, 89.9]]]), np.array([[190, 89.9], [0.5, 0], [90, 45]])
    for given_ in (answer[:2], answer):
        assert SPHERE.distance(match([given_], truth, SPHERE), truth)[0] == pytest.approx([1, 0.2])


def test_the_response_is_the_stated_one_and_the_planes_at_the_horizon():
    flat = Array.uca(5, 0.6)
    assert flat.in_space().steering([10, 200]) == pytest.approx(flat.steering([10, 200]))
    assert Array(CUBE).steering(33, -12)[:, 0] == pytest.approx(np.exp(-2j * np.pi * CUBE @ unit(33, -12)))


@pytest.mark.parametrize("spans", [(None, None), ((-40, 40), (-60, -20)), ((90, 270), (10, 90))])
def test_the_grid_leaves_no_holes(spans):
    grid = Grid.over(Array(CUBE / 3), span=spans[0], elevation_span=spans[1])
    places = np.random.default_rng(0).uniform([grid.low, grid.bottom], [grid.high, grid.top], (3000, 2))
    assert SPHERE.distance(places, grid.directions[grid.nearest(places)]).max() <= np.sqrt(2) * grid.r * 1.01


def fisher(covariance_of, values, snapshots):
    """Slepian and Bangs' formula, by central differences."""
    steps = 1e-4 * np.eye(len(values))
    slopes = [
        np.linalg.solve(covariance_of(values), covariance_of(values + h) - covariance_of(values - h)) for h in steps
    ]
    return snapshots * np.einsum("aij,bji->ab", slopes, slopes).real / 4e-8


def responses(positions, directions, offsets):
    """With each source turned by small offsets east and north."""
    vectors = []
    for (az, el), (east, north) in zip(directions, np.radians(offsets.reshape(-1, 2)), strict=True):
        vector = unit(az, el) + east * unit(az + 90, 0) + north * unit(az, el + 90)
        vectors.append(vector / np.linalg.norm(vector))
    return np.exp(-2j * np.pi * positions @ np.transpose(vectors))


@pytest.mark.parametrize("array", [Array.ura((3, 3)), Array.l_shaped((4, 3)), Array(CUBE * [0.4, 0.5, 0.3])])
def test_the_three_bounds_match_a_numerical_fisher_matrix(array):
    directions, P = np.array([[20, 90.0], [250, 35]]), np.array([[1.5, 0.4 + 0.3j], [0.4 - 0.3j, 0.7]])

    def covariance(values):
        A, (p, q, noise, *cross) = responses(array.positions, directions, values[:4]), values[4:]
        c = complex(*cross)
        return A @ np.array([[p, c], [c.conjugate(), q]]) @ A.conj().T + noise * np.eye(array.size)

    for name, cross in (("stochastic", [0.4, 0.3]), ("uncorrelated", [])):
        expected = np.linalg.inv(fisher(covariance, np.array([0, 0, 0, 0, 1.5, 0.7, 0.5, *cross]), 30))[:4, :4]
        found = bounds.BOUNDS[name](array, directions, P, 0.5, 30)
        assert found == pytest.approx(expected, abs=1e-6 * expected.max())

    def mean(values):
        return (responses(array.positions, directions, values[:4]) @ values[4:].view(complex).reshape(2, 2)).ravel()

    values = np.append(np.zeros(4), np.linalg.cholesky(2 * P).view(float))
    slopes = np.array([mean(values + h) - mean(values - h) for h in 1e-4 * np.eye(12)]) / 2e-4
    expected = np.linalg.inv(2 / 0.5 * (slopes.conj() @ slopes.T).real)[:4, :4]
    assert bounds.deterministic(array, directions, P, 0.5, 2) == pytest.approx(expected, abs=1e-6 * expected.max())


def test_a_bands_bound_matches_a_numerical_fisher_matrix():
    frequencies, study = [500, 750, 1000], {"band": [500, 1000], "frame": 64, "spectra_db": [[500, 0], [1000, -10]]}
    total = np.zeros((11, 11))
    for place, frequency in enumerate(frequencies):

        def covariance(values, frequency=frequency):
            A = np.exp(-2j * np.pi * np.outer(0.04 * np.arange(5), np.sin(np.radians(values[:2]))) * frequency / 343)
            return (A * values[2:4]) @ A.conj().T + values[4] * np.eye(5)

        own = [0, 1, *range(2 + 3 * place, 5 + 3 * place)]
        total[np.ix_(own, own)] += fisher(covariance, np.array([-10, 25, *[10 ** (-place / 2)] * 2, 1]), 100)
    expected = np.sqrt(np.diag(np.linalg.inv(total))[:2].mean())
    assert bound(BAND | {"wideband": study})["uncorrelated"] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("sampling", ["snapshots", "covariance"])
def test_a_band_has_its_bins_and_its_shape(sampling):
    shaped = {"band": [500, 1000], "spectra_db": [[[500, 0], [1000, -10]], [[0, 3]]]}
    bins = simulate(
        BAND | {"wideband": shaped, "snapshots": 20000, "snr_db": 10, "sampling": sampling}
    ).observation.bins
    assert [one.frequency for one in bins] == list(np.arange(500, 1001, 62.5))
    for one in bins:
        A = np.exp(-2j * np.pi * np.outer(0.04 * np.arange(5), np.sin(np.radians([-10, 25]))) * one.frequency / 343)
        expected = (A * [10 ** ((500 - one.frequency) / 500), 10**0.3]) @ A.conj().T + 0.1 * np.eye(5)
        assert one.covariance == pytest.approx(expected, abs=0.08)


def test_an_arrays_faults_are_the_same_at_every_frequency():
    faulty = {"sources": {"doas": [0]}, "impairments": {"gain_std": 0.2, "phase_std_deg": 30}, "snr_db": 150}
    first, *others = (one.covariance / one.covariance[0, 0] for one in simulate(BAND | faulty).observation.bins)
    assert np.abs(first - 1).max() > 0.1 and all(one == pytest.approx(first, abs=1e-5) for one in others)


def test_heights_are_impaired_too():
    overhead = {"sources": {"doas": [0], "elevations": [90]}, "impairments": {"position_std": 0.05}, "snr_db": 100}
    assert 0.1 < np.angle(simulate(URA | overhead).observation.covariance[0]).std() < 0.6


def draws(sources, count):
    return np.array([trial.directions for trial in trials_of(URA | {"sources": sources, "snapshots": 1}, count)])


def test_sources_are_drawn_evenly_by_area_and_apart():
    az, el = draws({"K": 1, "range": [20, 200], "elevation_range": [30, 90]}, 1500)[:, 0].T
    assert kstest(az, "uniform", (20, 180)).pvalue > 0.01
    assert kstest(np.sin(np.radians(el)), "uniform", (0.5, 0.5)).pvalue > 0.01
    crowd = draws({"K": 4, "elevation_range": [30, 90], "min_separation": 25}, 50)
    assert min(SPHERE.distance(crowd, np.roll(crowd, shift, axis=1)).min() for shift in (1, 2)) >= 25


def test_jitter_goes_all_round_the_zenith():
    az, el = draws({"doas": [0], "elevations": [90], "jitter": 1}, 200)[:, 0].T
    assert 88.5 < el.min() < 89 and np.histogram(az, 4, (0, 360))[0].min() > 30


@pytest.mark.parametrize(
    ("array", "spans", "cause"),
    [
        (Array.ura((4, 4)), {}, None),
        (Array.uca(8, 0.6).in_space(), {}, None),
        (Array(CUBE / 2), {}, None),
        (Array.ura((4, 4), 0.9), {"elevation_span": (60, 90)}, None),
        (Array.ura((4, 4), 0.9), {"elevation_span": (50, 90)}, "grating lobes"),
        (Array(CUBE * 0.7), {}, "grating lobes"),
        (Array.ura((4, 4)), {"elevation_span": (-10, 90)}, "above from below"),
        (Array(Array.ura((3, 3)).positions[:, ::-1]), {}, "front from back"),
        (Array(Array.ura((3, 3)).positions[:, ::-1]), {"span": (-90, 90)}, None),
        (Array.ula(4).in_space(), {}, "cone"),
    ],
)
def test_an_ambiguity_is_named(array, spans, cause):
    found = describe_ambiguity(array, Grid.over(array, **spans))
    assert cause in found if cause else found is None


def test_the_horizon_is_warned_of_and_has_no_bound():
    with pytest.warns(OffgridWarning, match="horizon"):
        assert not bound(URA | {"sources": {"doas": [30], "elevations": [0]}})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sources": {"doas": [30, 100, 7], "elevations": [40, 20]}}, "each of the 3"),
        ({"sources": {"doas": [30], "elevations": [-20]}}, "outside the grid"),
        ({"sources": {"doas": [30, 100], "elevations": 90}}, "same direction"),
        ({"sources": {"doas": [30]}, "grid": {"elevation_span": [0, 90]}}, "need an elevation"),
        ({"sources": {"K": 9, "elevation_range": [80, 90], "min_separation": 15}}, "seldom fit"),
        ({"array": {"M": 8}}, "cone"),
        ({"array": {"type": "ura", "M": 16}}, "shape"),
        ({"wideband": {"band": [500, 9000]}}, "half the `rate`"),
        ({"wideband": {"band": [510, 520]}}, "0 bins"),
        ({"wideband": {"band": [500, 900], "spectra_db": [[900, 0], [500, 3]]}}, "must rise"),
    ],
)
def test_a_fault_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        simulate(URA | changes)
