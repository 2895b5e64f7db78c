import numpy as np
import pytest
from scipy.stats import ks_2samp

from offgrid_cli import Array, Grid, InputError, load_run, simulate
from tests.shared.scores import errors_of, trials_of
from tests.support import PAPER, mine, write_config

RICH = {
    "array": {"M": 4},
    "sources": {"doas": [-20, 15], "correlation": 0.6, "correlation_phase_deg": 50, "powers": [1, 3], "jitter": 3},
    "impairments": {"coupling": 0.2, "gain_std": 0.1},
    "noise": {"correlation": 0.4, "powers": [1, 2, 3, 4]},
}


@pytest.mark.parametrize("snapshots", [1, 3, 4, 30])
def test_a_drawn_covariance_is_distributed_as_that_of_snapshots(snapshots):
    def statistics(sampling):
        trials = trials_of(RICH | {"snapshots": snapshots, "sampling": sampling}, 3000)
        R = np.array([one.observation.covariance for one in trials])
        values = np.linalg.eigvalsh(R)
        assert (np.sum(values > 1e-12, axis=1) == min(snapshots, 4)).all()
        return [R[:, 0, 0].real, R[:, 3, 3].real, R[:, 0, 2].imag, R[:, 1, 2].real, *values.T[-snapshots:]]

    pairs = zip(statistics("covariance"), statistics("snapshots"), strict=True)
    assert min(ks_2samp(*pair).pvalue for pair in pairs) > 0.005 / 28  # among 28 tests


def test_the_rmse_agrees_with_that_from_snapshots():
    drawn, plain = (
        errors_of("root-music", PAPER | {"sampling": one}, 3000).std() for one in ("covariance", "snapshots")
    )
    assert drawn == pytest.approx(plain, rel=0.04)


def test_it_says_why_not(offgrid, inline):
    with pytest.raises(InputError, match="only Gaussian sources"):
        simulate(PAPER | {"sampling": "covariance", "sources": {"doas": [3], "waveform": "qpsk"}})
    config = write_config(
        sampling="covariance", snapshots=10**7, methods=[mine("def estimate(o): return o.snapshots[0]")]
    )
    assert "With `sampling: covariance`, `observation.snapshots` is empty" in offgrid("run", config).stderr
    mine("def estimate(o): return [o.num_snapshots / 1e6, 28]")
    offgrid("run", config, "--out", "run")
    assert load_run("run").estimates["estimate_deg"][0] == 10


def test_the_default_grid_follows_the_aperture():
    assert [Grid.over(Array.ula(size)).N for size in (8, 128)] == [360, 360]
    for array in (Array.ula(256), Array.ula(1024), Array.nested(15, 15)):
        assert array.beamwidth_deg / 5 < Grid.over(array).step <= array.beamwidth_deg / 3
