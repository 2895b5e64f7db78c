import numpy as np
import pytest

from offgrid_cli import Array, bound
from offgrid_cli.model import bounds
from offgrid_cli.model.threshold import ziv_zakai
from tests.support import DOAS, PAPER

DRAWN = {"array": {"M": 8}, "sources": {"K": 2, "range": [-60, 60], "min_separation": 10}, "trials": 30}


@pytest.mark.parametrize(
    ("size", "snapshots", "doas", "roots"),
    [  # from the code of Zhang, Shi and Gu
        (20, 40, [0], (33.39729, 22.3414, 5.986332, 0.3095575)),
        (20, 40, [-40, -20, 0, 20, 40], (15.54911, 4.797549, 0.84528, 0.3622296)),
        (8, 100, DOAS, (27.39271, 19.04734, 5.333682, 1.246166)),
    ],
)
def test_the_ziv_zakai_bound_is_its_authors(size, snapshots, doas, roots):
    for snr, root in zip(10 ** (np.array([-30, -20, -15, -10]) / 10), roots, strict=True):
        matrix = bounds.stochastic(Array.ula(size), np.array(doas), np.eye(len(doas)), 1 / snr, snapshots)
        assert np.sqrt(ziv_zakai(np.full(len(doas), size * snr), snapshots, 120, matrix)) == pytest.approx(
            root, rel=1e-5
        )


def test_it_runs_from_a_guess_to_the_cramer_rao_bound():
    assert bound(DRAWN, snr_db=-60)["ziv-zakai"] == pytest.approx(120 / np.sqrt(18), rel=1e-2)
    high = bound(DRAWN, snr_db=20)
    assert high["ziv-zakai"] == pytest.approx(high["stochastic"])


@pytest.mark.parametrize(
    "study",
    [
        PAPER,
        PAPER | {"sources": {"doas": DOAS, "jitter": 5}},
        DRAWN | {"sources": DRAWN["sources"] | {"correlation": 0.5}},
    ],
)
def test_it_is_left_out_where_it_does_not_hold(study):
    assert "ziv-zakai" not in bound(study | {"trials": 3})


def test_the_threshold_is_predicted_as_by_public_code():
    lone = {"array": {"M": 8}, "sources": {"doas": [0]}, "snapshots": 10}
    predicted = [bound(lone, snr_db=snr)["threshold-prediction"] for snr in (-6, -4, -2)]
    assert predicted == pytest.approx([10.1, 3.95, 1.37], rel=0.03)  # its last formula is not known exactly
    assert "threshold-prediction" not in bound(PAPER)
