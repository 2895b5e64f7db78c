"""Impulsive noise, the quantiser, given gains, and sources whose number and powers are drawn."""

import numpy as np
import pytest
from scipy import stats

import offgrid_cli as og
from offgrid_cli.model.simulation.quantizer import best_gaussian_step
from offgrid_cli.study.plan import load_trials
from tests.support import PAPER

ONLY_NOISE = PAPER | {"sources": {"doas": [0], "powers": 1e-20}, "snapshots": 40000}
DRAWN = {"array": {"M": 8}, "sources": {"K_range": [1, 4], "range": [-60, 60], "min_separation": 15}, "snr_db": 10}


def snapshots(config, **changes):
    return og.simulate(config | changes).observation.snapshots


@pytest.mark.parametrize(
    ("noise", "cdf"),
    [
        ({"distribution": "student-t", "dof": 3}, stats.t(3).cdf),
        ({"distribution": "alpha-stable", "alpha": 1}, stats.cauchy(scale=0.5**0.5).cdf),
        ({"distribution": "alpha-stable", "alpha": 1.5}, stats.levy_stable(1.5, 0, scale=0.5**0.5).cdf),
        ({"distribution": "alpha-stable", "alpha": 2}, stats.norm.cdf),
        (
            {"distribution": "contaminated", "share": 0.2, "scale": 10},
            lambda x: 0.8 * stats.norm.cdf(x) + 0.2 * stats.norm.cdf(x / 10),
        ),
    ],
)
def test_impulsive_noise_has_its_distribution(noise, cdf):
    assert stats.kstest(np.sqrt(2) * snapshots(ONLY_NOISE, noise=noise)[0, :1500].real, cdf).pvalue > 0.01


def test_all_sensors_share_the_scale_of_a_snapshot():
    X = snapshots(ONLY_NOISE, noise={"distribution": "student-t", "dof": 3})
    assert stats.spearmanr(abs(X[0]), abs(X[5])).statistic > 0.2


def test_one_bit_keeps_the_signs_of_the_same_data():
    clean = snapshots(PAPER)
    assert (snapshots(PAPER, quantizer={"bits": 1}) == np.sign(clean.real) + 1j * np.sign(clean.imag)).all()


@pytest.mark.parametrize(("bits", "step", "error"), [(2, 0.9957, 0.1188), (3, 0.5860, 0.03744), (5, 0.1881, 0.00349)])
def test_the_quantiser_matches_the_table_of_max(bits, step, error):
    assert best_gaussian_step(bits) == pytest.approx(step, abs=1e-4)
    quantised = snapshots(ONLY_NOISE, quantizer={"bits": bits})
    assert len(np.unique(quantised.real)) == 2**bits
    assert np.mean(abs(quantised - snapshots(ONLY_NOISE)) ** 2) == pytest.approx(error, rel=0.05)


def test_every_number_of_bits_has_a_finer_step_than_the_one_before():
    assert (np.diff([best_gaussian_step(bits) for bits in range(1, 17)]) < 0).all()


def test_given_gains_and_phases_multiply_the_signal():
    gains, phases = np.linspace(0.5, 2, 8), np.linspace(0, 70, 8)
    impairments = {"gains": gains, "phases_deg": phases}
    X = snapshots(PAPER, sources={"doas": [0]}, snr_db=200, impairments=impairments)
    assert X[:, 0] / X[0, 0] == pytest.approx(gains / 0.5 * np.exp(1j * np.radians(phases)))


def test_powers_are_drawn_within_their_range_and_the_bound_follows_them():
    config = PAPER | {"sources": {"doas": [5], "powers_db_range": [-20, 0], "waveform": "qpsk"}, "snr_db": 100}
    config["trials"] = 500
    _, source = load_trials(config)
    levels = np.array([10 * np.log10(source.draw(n).observation.covariance[0, 0].real) for n in range(10_000)])
    assert stats.kstest(levels, stats.uniform(-20, 20).cdf).pvalue > 0.01
    at_power_one = og.bound(config | {"sources": {"doas": [5]}})["stochastic"]
    assert og.bound(config)["stochastic"] == pytest.approx(
        at_power_one * np.mean(10 ** (-levels[:500] / 10)) ** 0.5, 1e-3
    )


def test_a_drawn_number_of_sources_is_scored_trial_by_trial(here, inline):
    methods = ["sparse-ml", {"name": "root-music", "count": "mdl"}]
    run = og.run(DRAWN | {"trials": 200, "methods": methods}, "run")
    rows = run.estimates.query("method == 'sparse-ml'")
    errors = (rows["estimate_deg"] - rows["true_deg"]).groupby(rows["trial"])
    assert sorted(set(errors.size())) == [1, 2, 3, 4]
    summary = run.summary.set_index("method")
    assert summary.loc["sparse-ml", "rmse_deg"] == pytest.approx(errors.apply(lambda e: (e**2).mean()).mean() ** 0.5)
    assert summary.loc["sparse-ml", "bias_deg"] == pytest.approx(errors.mean().mean())
    assert summary.loc["sparse-ml", "error_over_own_bound"] == pytest.approx(1, abs=0.1)
    assert summary.loc["sparse-ml", "p_resolved"] == 1
    assert summary.loc["root-music", "p_count_correct"] > 0.97
    assert run.scores()["score"].tolist() == pytest.approx(summary["rmse_deg"].tolist())
    assert run.scores(each_source=True)["trials"][:4].tolist() == [(errors.size() > k).sum() for k in range(4)]
    assert og.plot(run, ["png"], metrics=["rmse", "count"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"noise": {"dof": 3}}, "belongs to `distribution: student-t`"),
        ({"noise": {"distribution": "contaminated", "share": 0.1}}, "needs `scale`"),
        ({"noise": {"distribution": "student-t", "dof": 3}, "sampling": "covariance"}, "only Gaussian noise"),
        ({"quantizer": {"bits": 1}, "sampling": "covariance"}, "no snapshots"),
        ({"impairments": {"gains": [1, 2]}}, "2 values for 8 sensors"),
        ({"sources": {"K_range": [1, 2], "doas": [1, 20]}}, "together with `K_range`"),
        ({"sources": {"K_range": [3, 2], "range": [0, 50]}}, "smaller number first"),
        ({"sources": {"doas": [1], "powers": 2, "powers_db_range": [0, 1]}}, "together with `powers_db_range`"),
    ],
)
def test_contradictions_are_refused(changes, message):
    with pytest.raises(og.InputError, match=message):
        og.simulate(PAPER | changes)
