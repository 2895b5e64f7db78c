"""A new space is one class, and runs through `run`, the bounds and `plot` with no other change."""

from pathlib import Path

import numpy as np
import pytest

import offgrid_cli as og
from offgrid_cli.model.spaces.one_angle import BROADSIDE
from offgrid_cli.model.spaces.product import ProductSpace
from offgrid_cli.model.spaces.space import Coordinate
from offgrid_cli.model.spaces.sphere import SPHERE
from tests.shared.fisher import numerical_bound
from tests.support import finish, mine


class WithDamping(ProductSpace):
    """A source also has a damping, at which its wave fades along the array."""

    def __init__(self, directions=BROADSIDE):
        super().__init__(directions, Coordinate("damping", "nepers per wavelength", units_per_degree=0.05))

    def grid_values(self, coordinate, array):
        return np.linspace(-0.5, 1.0, 16)


def damped_wave(positions, locations):
    along = positions if positions.ndim == 1 else positions[:, 0]
    return og.Array(positions).steering(locations[:, :-1]) * np.exp(-np.outer(along, locations[:, -1]))


TRUTH = np.array([[-20.3, 0.13], [25.4, 0.42]])
STUDY = {
    "array": {"M": 8, "response": damped_wave, "space": WithDamping()},
    "sources": {"doas": TRUTH[:, 0], "other_coordinates": TRUTH[:, 1:]},
    "grid": {"N": 90},
    "snr_db": 20,
    "trials": 3,
    "methods": [{"name": "music", "refine": True}],
}


def test_it_runs_on_workers_meets_its_bounds_and_is_drawn_without_its_class(here, processes):
    run = og.run(STUDY | {"trials": 60, "sweep": {"snr_db": [10, 20]}, "record": {"spectra": 1}}, "run", jobs=2)
    summary = run.summary
    assert (summary["rmse_deg"] / summary["crlb_deg"]).between(0.8, 1.25).all()
    assert (summary["rmse_damping"] / summary["crlb_damping"]).between(0.8, 1.25).all()

    rows = run.estimates.query("snr_db == 20")
    assert rows["true_damping"].tolist() == [0.13, 0.42] * 60
    for error, column in (
        (rows["estimate_damping"] - rows["true_damping"], "rmse_damping"),
        (rows["estimate_deg"] - rows["true_deg"], "rmse_deg"),
    ):
        assert summary[column][1] == pytest.approx(np.sqrt(np.mean(error**2)))
    assert run.scores()["score"].tolist() == pytest.approx(summary["rmse_deg"].tolist())

    finish(processes, "plot", "run", "--format", "png")
    assert {"rmse.png", "rmse_damping.png", "spectra_snr_db_10.png"} <= {path.name for path in here.glob("run/*/*.png")}
    assert "Damping (nepers per wavelength)" in Path("run/report.html").read_text("utf-8")


def test_its_bounds_are_those_of_a_numerical_fisher_matrix():
    variances = numerical_bound(og.simulate(STUDY).observation.array, TRUTH, noise_power=0.01, snapshots=100)
    bounds = og.bound(STUDY)
    assert [bounds["stochastic"], bounds["crlb_damping"]] == pytest.approx(np.sqrt(variances.mean(axis=0)), rel=1e-4)


def test_two_sources_in_nearly_one_direction_are_told_apart_and_matched_by_the_other_coordinate(here, inline):
    sources = {"doas": [10, 10.001], "other_coordinates": [[0.8], [-0.3]]}
    run = og.run(STUDY | {"sources": sources, "snr_db": 40, "trials": 6}, "run")
    assert run.summary["rmse_damping"].item() < 0.01 and run.summary["p_resolved"].item() == 1


def test_it_can_extend_two_angles(here, inline):
    array = {"type": "ura", "shape": [4, 4], "response": damped_wave, "space": WithDamping(SPHERE)}
    sources = {"doas": [31, 152], "elevations": [43, 28], "other_coordinates": [[0.1], [0.5]]}
    run = og.run(STUDY | {"array": array, "sources": sources, "grid": {"N": 36}, "snr_db": 40}, "run")
    errors = run.summary[["rmse_deg", "rmse_azimuth_deg", "rmse_elevation_deg", "rmse_damping"]].to_numpy()
    assert errors.min() > 0 and errors.max() < 0.05


def test_functions_exports_and_files_of_estimates_have_the_coordinate(here, inline):
    with pytest.warns(og.OffgridWarning, match="true angles"):
        exported = np.load(og.export(STUDY, "trials.npz", truth=True)[0])
    assert exported["dampings"].tolist() == [[0.13, 0.42]] * 3 and len(exported["grid_damping"]) == 90 * 16

    rows = [f"0,{trial},{angle},{damping + 0.02}" for trial in range(3) for angle, damping in TRUTH]
    Path("net.csv").write_text("\n".join(["point,trial,estimate_deg,estimate_damping", *rows]))
    function = mine("def estimate(observation):\n    return [25.4, -20.3], [0.43, 0.14]\n")
    run = og.run(STUDY | {"methods": [function, {"estimates": "net.csv"}]}, "run")
    assert run.summary["rmse_damping"].tolist() == pytest.approx([0.01, 0.02])
    assert "returned no dampings" in og.estimate(og.simulate(STUDY).observation, lambda _: [3, 4]).message


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"methods": ["sparse-ml"]}, "does not find sources on a line with damping"),
        ({"sources": {"doas": [3]}}, r"needs a list \[damping\]"),
        ({"sources": {"doas": [3], "other_coordinates": [[2]]}}, "the damping 2 is outside the grid"),
        ({"array": {"M": 8}}, "has only a direction"),
        ({"array": {"M": 8, "space": WithDamping()}}, "Give a `response`"),
        ({"array": STUDY["array"] | {"type": "uca"}}, "see directions in a plane"),
    ],
)
def test_what_does_not_fit_the_space_is_refused(here, changes, message):
    with pytest.raises(og.InputError, match=message):
        og.run(STUDY | changes)
