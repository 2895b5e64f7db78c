import csv
from itertools import combinations

import numpy as np
import pytest

from offgrid_cli import Array, bound
from offgrid_cli.model import bounds
from tests.support import DATA, PAPER, ULA

ROWS = list(csv.DictReader((DATA / "crlb.csv").read_text().splitlines()))


@pytest.mark.parametrize("row", ROWS)
def test_bounds_match_doatools(row):
    positions, doas = ([float(word) for word in row[key].split()] for key in ("positions_wavelengths", "doas_deg"))
    config = {"array": {"positions": positions}, "sources": {"doas": doas}}
    found = bound(config, snr_db=float(row["snr_db"]), snapshots=int(row["snapshots"]))
    assert found.pop("matched") == found["uncorrelated"]
    expected = {name: float(row[f"{name}_deg"]) for name in bounds.BOUNDS if row[f"{name}_deg"]}
    if len(doas) > 2:
        # doatools.py has Re(z²) for |z|² in the powers' block of this bound's Fisher matrix. With the same slip
        # the numerical matrix gives its figure; without it, ours.
        arguments = (
            Array(positions),
            np.array(doas),
            np.eye(len(doas), dtype=complex),
            10 ** (-float(row["snr_db"]) / 10),
        )
        slipped, right = (
            np.sqrt(np.diag(numerical_bound(*arguments, int(row["snapshots"]), False, slip)).mean())
            for slip in (True, False)
        )
        assert slipped == pytest.approx(expected["uncorrelated"], rel=1e-7)
        expected["uncorrelated"] = right
    assert found == pytest.approx(expected, rel=1e-6)


def slopes(function, values, step=1e-5):
    return [(function(values + move) - function(values - move)) / (2 * step) for move in step * np.eye(len(values))]


def numerical_bound(array, doas, sources, noise, snapshots, correlated, doatools_slip=False):
    """The Slepian-Bangs formula, with R differentiated numerically by every unknown."""
    count = len(doas)
    pairs = list(combinations(range(count), 2)) if correlated else []

    def covariance(values):
        P = sources + np.diag(values[count : 2 * count])
        for (i, j), (real, imag) in zip(pairs, values[2 * count + 1 :].reshape(-1, 2), strict=True):
            P[i, j] += real + 1j * imag
            P[j, i] += real - 1j * imag
        A = array.steering(doas + values[:count])
        return A @ P @ A.conj().T + (noise + values[2 * count]) * np.eye(array.size)

    zero = np.zeros(2 * count + 1 + 2 * len(pairs))
    terms = [np.linalg.solve(covariance(zero), slope) for slope in slopes(covariance, zero)]
    fisher = np.array([[np.trace(a @ b).real for a in terms] for b in terms])
    if doatools_slip:
        A = array.steering(doas)
        fisher[count : 2 * count, count : 2 * count] = ((A.conj().T @ np.linalg.solve(covariance(zero), A)) ** 2).real
    return np.linalg.inv(snapshots * fisher)[:count, :count]


@pytest.mark.parametrize("correlation", [0, 0.8, 1])
@pytest.mark.parametrize(
    "array", [ULA, Array.uca(7, 0.6), Array([[0, 0], [0.4, 0.1], [0.1, 0.5], [-0.5, 0.3], [0.3, -0.6]])]
)
def test_bounds_match_a_numerical_fisher_matrix(array, correlation):
    doas, amplitudes = np.array([-40.0, 10, 35]), np.array([1, 2j, 0.5 - 0.5j])
    sources = np.outer(amplitudes, amplitudes.conj()) * (correlation + (1 - correlation) * np.eye(3))
    arguments = (array, doas, sources, 0.7, 50)
    np.testing.assert_allclose(bounds.stochastic(*arguments), numerical_bound(*arguments, True), rtol=1e-5)
    if not correlation:
        np.testing.assert_allclose(bounds.uncorrelated(*arguments), numerical_bound(*arguments, False), rtol=1e-5)


def test_deterministic_bound_matches_a_numerical_fisher_matrix():
    array, doas, rng = Array.uca(6, 0.5), np.array([20.0, 200]), np.random.default_rng(0)
    values = np.append(doas, rng.standard_normal(12))

    def mean(values):
        return (array.steering(values[:2]) @ values[2:].copy().view(complex).reshape(2, 3)).ravel()

    jacobian, S = np.array(slopes(mean, values)), values[2:].copy().view(complex).reshape(2, 3)
    expected = np.linalg.inv(2 / 0.3 * (jacobian.conj() @ jacobian.T).real)[:2, :2]
    np.testing.assert_allclose(bounds.deterministic(array, doas, S @ S.conj().T / 3, 0.3, 3), expected, rtol=1e-5)


def test_bounds_keep_their_digits_at_100_db():
    low, high = bound(PAPER, snr_db=60), bound(PAPER, snr_db=100)
    assert {name: 100 * value for name, value in high.items()} == pytest.approx(low, rel=1e-5)


def test_there_is_no_bound_at_endfire_and_no_uncorrelated_one_for_correlated_sources():
    assert bound(PAPER | {"sources": {"doas": [90, 10]}}) == {}
    assert set(bound(PAPER | {"sources": {"doas": [0, 10], "correlation": 0.5}})) == {
        "stochastic",
        "deterministic",
        "matched",
    }
