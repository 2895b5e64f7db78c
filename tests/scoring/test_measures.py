"""Other papers' scores, each trial's own bound, and reference points."""

from itertools import permutations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from offgrid_cli import InputError, bound, load_run, run
from offgrid_cli.model.spaces.one_angle import BROADSIDE
from offgrid_cli.scoring.measures import Measure
from tests.support import DATA, PAPER, write_config

pytestmark = pytest.mark.usefixtures("here", "inline")


def off_by(observation):
    return [11, 27]


def test_each_measure_by_hand():
    methods = [{"function": off_by}]
    done = run(PAPER | {"trials": 3, "methods": methods, "sweep": {"sources.doas": [[10, 30], [11, 23]]}})

    def scores(*arguments, **keywords):
        return done.scores(*arguments, **keywords)["score"].tolist()

    assert scores() == pytest.approx(done.summary["rmse_deg"].tolist())
    assert scores("mae") == pytest.approx([2, 2])
    assert scores("mse", each_source=True) == pytest.approx([1, 9, 0, 16])
    assert scores("mse", pool="sources.doas") == pytest.approx([6.5])
    assert scores("rmspe", unit="rad", pool=["sources.doas"]) == pytest.approx([np.radians(5**0.5 + 8**0.5) / 2])
    assert scores("mae", unit="pi-sin", source=1)[0] == pytest.approx(np.pi * (0.5 - np.sin(np.radians(27))))
    for keywords, message in (({"source": 2}, "no source 2"), ({"pool": "snr"}, "not sweep"), ({"unit": "x"}, "unit")):
        with pytest.raises(InputError, match=message):
            done.scores(**keywords)


def test_rmspe_takes_the_best_assignment_modulo_a_half_turn():
    estimate, truth = np.random.default_rng(0).uniform(-90, 90, (2, 200, 4))
    wrapped = [(estimate[:, order] - truth + 90) % 180 - 90 for order in permutations(range(4))]
    measure = Measure(measure="rmspe")
    expected = np.sqrt(np.mean(np.square(wrapped), axis=2)).min(axis=0)
    assert measure.of_trials(measure.errors(estimate[..., None], truth[..., None], BROADSIDE)) == pytest.approx(
        expected
    )


def test_a_run_of_the_first_format_can_be_scored_anew():
    old = load_run(DATA / "format_1")
    both = old.scores().merge(old.summary)
    assert len(both) and both["score"].tolist() == pytest.approx(both["rmse_deg"].tolist(), nan_ok=True)


def test_reference_points_stand_beside_our_scores(offgrid):
    reference = [
        {"label": "=Theirs", "method": "music", "at": {"snr_db": [0, 5, 10]}, "values": [3e-5, 1e-5, 3e-6]},
        {"label": "A rival", "at": {"snr_db": 10}, "values": 1e-6},
    ]
    study = {"sweep": {"snr_db": [0, 10]}, "score": {"measure": "mse", "unit": "rad"}, "reference": reference}
    offgrid("run", write_config(**study), "--out", "run")
    offgrid("plot", "run", "--metric", "score", "--format", "svg")
    table = pd.read_csv("run/figures/score.csv")
    assert table[["snr_db", "reference"]].values.tolist() == [[0, 3e-5], [10, 3e-6], [5, 1e-5], [10, 1e-6]]
    assert table["score"][:2].tolist() == pytest.approx(np.radians(load_run("run").summary["rmse_deg"]) ** 2)
    assert table["reference_label"][0] == "'=Theirs" and "A rival" in Path("run/figures/score.svg").read_text()
    offgrid("plot", "run", "--metric", "score", "--score", "mae", "--source", 0, "--format", "svg")
    assert "reference" not in pd.read_csv("run/figures/score.csv")
    reference[0]["at"] = {"snr": [0, 5, 10]}
    assert "Did you mean `snr_db`" in offgrid("check", write_config(**study), status=2).stderr


@pytest.mark.parametrize("sets", [[[-20, 10], [0, 35], [40, -5]], "sets.csv"])
def test_trials_take_sets_of_angles_in_turn_each_with_its_own_bound(offgrid, sets):
    Path("sets.csv").write_text("first;second\n-20;10\n0;35,0\n40;-5\n")
    offgrid("run", write_config(sources={"sets": sets}, trials=4), "--out", "run")
    done = load_run("run")
    assert done.estimates["true_deg"].tolist() == [-20, 10, 0, 35, 40, -5, -20, 10]
    own = [bound(PAPER | {"sources": {"doas": doas}})["stochastic"] for doas in done.manifest.config["sources"]["sets"]]
    assert done.trial_bounds["crlb_deg"].tolist() == pytest.approx([*own, own[0]], rel=1e-5)
    errors = (done.estimates["estimate_deg"] - done.estimates["true_deg"]) / np.repeat([*own, own[0]], 2)
    assert done.summary["error_over_own_bound"].item() == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-5)


def test_a_mean_bound_that_few_draws_make_is_warned_of(offgrid):
    for apart, is_warned in ((0, True), (20, False)):
        config = write_config(sources={"K": 3, "range": [-60, 60], "min_separation": apart}, trials=60)
        assert ("nearly degenerate" in offgrid("run", config).stderr) == is_warned


def test_no_bound_is_drawn_above_a_guess(offgrid, monkeypatch):
    drawn = []
    monkeypatch.setattr("offgrid_cli.figures.style.render", lambda figure, kind: drawn.append(figure) or b"")
    offgrid("run", write_config(sources={"K": 1, "range": [-60, 60]}, sweep={"snr_db": [-40, 0, 10]}), "--out", "run")
    offgrid("plot", "run", "--metric", "rmse")
    theory = [line.get_ydata() for line in drawn[0].axes[0].lines if line.get_color() in ("black", "0.45")]
    assert load_run("run").summary["crlb_deg"][0] > 100 and 30 < np.nanmax(theory) <= 120 / 12**0.5
    assert {"Ziv-Zakai bound", "Threshold, predicted"} <= {text.get_text() for text in drawn[0].legends[0].texts}
