"""A method must not lose by a convention, or by its grid, in silence."""

from pathlib import Path

import numpy as np
import pytest

from offgrid_cli import OffgridWarning, load_run, run
from offgrid_cli.folder.artefacts import find_artefacts
from offgrid_cli.model.spaces.one_angle import AZIMUTH, BROADSIDE
from offgrid_cli.model.spaces.sphere import SPHERE
from offgrid_cli.scoring.conventions import find_mismatch
from tests.support import PAPER, mine, write_config

CALLS_ROOT_MUSIC = """
import numpy as np
import offgrid_cli

def estimate(observation):
    x = offgrid_cli.estimate(observation, "root-music").doas_deg
    return {}
"""
DRAWN = {"K": 2, "range": [-60, 60], "min_separation": 20}
NAMES = {"degrees": np.degrees, "arcsin": lambda x: np.arcsin(np.clip(x, -1, 1)), "π": np.pi}


def sine(angles):
    return np.sin(np.radians(angles))


def noisy(rng, space, trials=30):
    low, high = {BROADSIDE: (-60, 60), AZIMUTH: (0, 360), SPHERE: ([0, 10], [360, 80])}[space]
    truths = rng.uniform(low, high, (trials, 2, space.axes))
    return truths + 0.3 * rng.standard_normal(truths.shape), truths


@pytest.mark.parametrize("unit", [np.positive, np.radians], ids=["degrees", "radians"])
@pytest.mark.parametrize(
    ("space", "change"),
    [
        (BROADSIDE, lambda x: -x),
        (BROADSIDE, lambda x: 90 - x),
        (BROADSIDE, lambda x: 90 + x),
        (BROADSIDE, lambda x: x % 360),
        (AZIMUTH, lambda x: -x),
        (AZIMUTH, lambda x: (x + 180) % 360),
        (AZIMUTH, lambda x: 90 - x),
        (SPHERE, lambda x: x * [1, -1] + [0, 90]),
        (SPHERE, lambda x: x[..., ::-1]),
        (SPHERE, lambda x: x + np.array([180, 0])),
    ],
)
def test_the_formula_that_is_advised_undoes_the_convention(space, change, unit):
    estimates, truths = noisy(np.random.default_rng(0), space)
    given = unit(change(estimates))
    formula = find_mismatch([(given, truths)], space).convention.formula
    if space is SPHERE:
        undone = np.stack(eval(formula, NAMES | {"x": given[..., 0], "y": given[..., 1]}), axis=-1)
    else:
        undone = eval(formula, NAMES | {"x": given})
    assert space.distance(undone, estimates).max() < 1e-9


@pytest.mark.parametrize(
    "change", [np.radians, sine, lambda x: -sine(x), lambda x: np.pi * sine(x), lambda x: sine(x) / 2]
)
def test_radians_and_sines_are_told_apart(change):
    estimates, truths = noisy(np.random.default_rng(0), BROADSIDE)
    formula = find_mismatch([(change(estimates), truths)], BROADSIDE).convention.formula
    assert eval(formula, NAMES | {"x": change(estimates)}) == pytest.approx(estimates)


@pytest.mark.parametrize("space", [BROADSIDE, AZIMUTH, SPHERE])
def test_good_answers_and_wild_guesses_get_no_note(space):
    rng = np.random.default_rng(0)
    for _ in range(30):
        (good, truths), (guesses, _) = noisy(rng, space, 10), noisy(rng, space, 10)
        assert not any(find_mismatch([(answers, truths)], space) for answers in (good, guesses, 0 * good))


def test_one_clear_point_among_guesses_is_enough_and_so_are_two_sources_of_three():
    rng = np.random.default_rng(0)
    estimates, truths = noisy(rng, BROADSIDE)
    guesses = [(noisy(rng, BROADSIDE)[0], noisy(rng, BROADSIDE)[1]) for _ in range(8)]
    assert find_mismatch([*guesses, (-estimates, truths)], BROADSIDE).convention.formula == "-x"
    with_a_third = np.column_stack([truths, np.full((len(truths), 1, 1), 75)])
    assert find_mismatch([(-estimates[:, [0, 1, 1]], with_a_third)], BROADSIDE).convention.formula == "-x"


def test_the_verdict_opens_with_the_convention_and_nothing_is_converted(offgrid, inline):
    method = mine(CALLS_ROOT_MUSIC.format("-np.radians(x)"))
    printed = offgrid("run", write_config(sources=DRAWN, methods=["root-music", method]), "--out", "run").stdout
    verdict = " ".join(printed.split("\n\n")[1].split())
    assert verdict.startswith("mine seems to use another convention") and "in radians and of the opposite" in verdict
    assert "-degrees(x)" in verdict and load_run("run").summary["rmse_deg"][1] > 15
    offgrid("plot", "run", "--metric", "rmse")
    assert all("another convention" in Path("run", name).read_text() for name in ("report.html", "summary.tex"))


def test_run_warns_of_a_convention(here, inline):
    with pytest.warns(OffgridWarning, match="measured from the array's axis"):
        run(PAPER | {"trials": 5, "methods": [mine(CALLS_ROOT_MUSIC.format("90 - x"))]})


@pytest.mark.parametrize(
    ("answer", "sources", "words"),
    [
        ("np.round(2 * x) / 2", DRAWN, "points 0.5° apart. For a fair comparison, refine its peaks, or use a finer"),
        ("np.round(x / 0.7) * 0.7 + 0.1", DRAWN, "points 0.7° apart. For a fair comparison, refine its peaks, or make"),
        ("np.round(x)", {"doas": [13.3, 28.6]}, "mostly the grid's step"),
        ("np.round(x)", {"doas": [13, 28]}, "is too small"),
        ("x", DRAWN, None),
        ("np.round(x, 2)", DRAWN, None),
    ],
)
def test_an_error_that_is_the_grids_is_named(here, inline, answer, sources, words):
    methods = [mine(CALLS_ROOT_MUSIC.format(answer))]
    notes = find_artefacts(run(PAPER | {"sources": sources, "snr_db": 20, "trials": 60, "methods": methods}))["mine"]
    assert not notes.conventions and [words in note for note in notes.grids] == ([True] if words else [])


def test_a_baseline_that_its_grid_holds_back_is_named(offgrid, inline):
    methods = ["music", {"name": "music", "label": "refined", "refine": True}]
    notes = offgrid("run", write_config(sources=DRAWN, trials=30, sweep={"snr_db": [-5, 20]}, methods=methods)).stdout
    notes = " ".join(notes.split())
    assert "music is mostly the grid's step (snr_db = 20)" in notes and "`refine: true`" in notes
    assert "of refined" not in notes


def test_a_method_far_below_the_bound_is_pointed_out(offgrid, inline):
    study = {"sources": {"doas": [10, 30]}, "snr_db": 30, "trials": 20, "methods": ["sbl", "sparse-ml"]}
    assert "far below the matched bound at some points: sbl." in offgrid("run", write_config(**study)).output
    study["sources"]["jitter"] = 0.5
    assert "far below" not in offgrid("run", write_config(**study)).output
