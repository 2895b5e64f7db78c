import numpy as np
import pytest
from scipy.stats import kstest

from offgrid_cli import simulate
from offgrid_cli.model.simulation.signals import Sources

LINE = 0.5 * np.arange(4)
BASE = {"array": {"M": 4}, "sources": {"doas": [-20, 35]}, "snapshots": 100_000, "snr_db": 3}
A = np.exp(-2j * np.pi * np.outer(LINE, np.sin(np.radians([-20, 35]))))
NOISE = 10**-0.3
APART = np.abs(np.subtract.outer(np.arange(4), np.arange(4)))


def assert_covariance(config, expected):
    np.testing.assert_allclose(simulate(config).observation.covariance, expected, atol=0.012 * np.abs(expected).max())


@pytest.mark.parametrize("waveform", ["gaussian", "constant-modulus", "qpsk"])
@pytest.mark.parametrize("rho", [0, 0.6, 1])
def test_sources_have_their_covariance(waveform, rho):
    sources = {
        "doas": [-20, 35],
        "powers": [1, 4],
        "correlation": rho,
        "correlation_phase_deg": 90,
        "waveform": waveform,
    }
    P = np.array([[1, -2j * rho], [2j * rho, 4]])
    assert_covariance(BASE | {"sources": sources}, A @ P @ A.conj().T + NOISE * np.eye(4))


def test_unequal_and_correlated_noise_has_its_covariance():
    deviations = np.sqrt([0.4, 0.8, 1.2, 1.6])
    config = BASE | {"snr_db": -10, "noise": {"powers": [1, 2, 3, 4], "correlation": 0.7}}
    assert_covariance(config, A @ A.conj().T + 10 * np.outer(deviations, deviations) * 0.7**APART)


def test_coupling_has_its_covariance():
    C = np.where(APART, 0.3j * (-1.0) ** (APART - 1) / np.maximum(APART, 1), 1)
    config = BASE | {"impairments": {"coupling": 0.3, "coupling_phase_deg": 90}}
    assert_covariance(config, C @ A @ A.conj().T @ C.conj().T + NOISE * np.eye(4))


@pytest.mark.parametrize(
    ("impairment", "diagonal", "elsewhere"),
    [
        ({"gain_std": 0.4}, 1.16, 1),
        ({"phase_std_deg": 30}, 1, np.exp(-(np.radians(30) ** 2))),
        ({"position_std": 0.15}, 1, np.exp(-((2 * np.pi * 0.15 * np.sin(np.radians(35))) ** 2))),
    ],
)
def test_array_errors_have_their_mean_covariance(impairment, diagonal, elsewhere):
    config = {"array": {"M": 300}, "sources": {"doas": [35], "waveform": "qpsk"}, "snr_db": 200, "snapshots": 1}
    observations = [simulate(config, trial, impairments=impairment).observation for trial in range(12)]
    a = observations[0].array.steering(35)
    ratio = np.mean([one.covariance for one in observations], axis=0) / (a @ a.conj().T)
    assert observations[0].array.positions.tolist() == (0.5 * np.arange(300)).tolist()  # the estimator is not told
    assert ratio.diagonal().mean() == pytest.approx(diagonal, abs=0.04)
    assert ratio[~np.eye(300, dtype=bool)].mean() == pytest.approx(elsewhere, abs=0.04)


@pytest.mark.parametrize("fixed", [True, False])
def test_fixed_errors_are_the_same_in_every_trial(fixed):
    config = BASE | {
        "sources": {"doas": [0]},
        "snapshots": 1,
        "snr_db": 200,
        "impairments": {"gain_std": 0.2, "fixed": fixed},
    }
    first, second = (simulate(config, trial).observation.snapshots for trial in (0, 1))
    assert np.allclose(first / first[0], second / second[0]) == fixed


def test_correlated_qpsk_keeps_its_four_symbols():
    symbols = Sources((1, 1), correlation=0.5, waveform="qpsk").draw_waveforms(np.random.default_rng(0), 200)
    assert set(np.round(symbols, 9).ravel()) == {1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j}


@pytest.mark.parametrize("span", [(-60, 60), (0, 360), (0, 330)])
def test_drawn_angles_keep_their_range_and_separation(span):
    sources, rng = Sources((1, 1, 1), range=span, min_separation=25), np.random.default_rng(0)
    doas = np.array([sources.draw_locations(rng)[:, 0] for _ in range(1000)])
    assert span[0] <= doas.min() < span[0] + 2
    assert span[1] - 2 < doas.max() <= span[1]
    assert 25 <= np.abs((doas - np.roll(doas, 1, axis=1) + 180) % 360 - 180).min() < 26
    assert doas.mean(axis=0) == pytest.approx([np.mean(span)] * 3, abs=12)


def test_jitter_is_uniform():
    sources, rng = Sources((1,), doas=(10,), jitter=0.5), np.random.default_rng(0)
    assert kstest([sources.draw_locations(rng)[0, 0] for _ in range(1000)], "uniform", (9.5, 1)).pvalue > 0.01


def test_data_depend_on_seed_scenario_and_trial_alone():
    small = BASE | {"snapshots": 5}
    first = simulate(small, 3).observation.snapshots
    same = small | {
        "trials": 7,
        "grid": {"N": 90},
        "snr_db": 3.0,
        "array": {"positions": LINE},
        "impairments": {"gain_std": 0},
    }
    assert np.array_equal(first, simulate(same, 3).observation.snapshots)
    assert not np.allclose(first, simulate(small, 4).observation.snapshots)
    assert not np.allclose(first, simulate(small, 3, seed=2).observation.snapshots)
