"""Sources with a distance: their waves and bounds, the methods, and everything that a run does with them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import offgrid_cli as og
from offgrid_cli.methods.likelihood.search_space import coordinates_of, geometry_of
from offgrid_cli.solvers.likelihood.steering.geometry import fill_steering
from tests.shared.fisher import numerical_bound
from tests.shared.large_and_near import NEAR_LINES, near, over_bounds, panel, plain_waves, source_points
from tests.support import mine, write_config

LINE = near(15, [-20, 25], [8, 15], 10)
CIRCLE = near({"type": "uca", "M": 20}, [100, 100, 250], [3, 9, 5], 15, spreading=True)
PANEL = near(panel(4, 5), [30, 200], [3, 4], 20, elevations=[50, 35], origin="first")
BAND = near(12, [-20, 25], [0.5, 0.9], 10, 30, spreading=True) | {"wideband": {"band": [3500, 4000], "frame": 128}}
SCENARIOS = {"line": LINE, "circle": CIRCLE, "panel": PANEL, "band": BAND}


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_waves_are_those_of_the_formula_in_the_model_and_in_the_kernel(name):
    scenario = SCENARIOS[name]
    trial, sources = og.simulate(scenario), scenario["sources"]
    arrays = tuple(bin_.array for bin_ in trial.observation.bins)
    count, axes = trial.locations.shape
    vectors = np.empty((len(arrays), count + count * axes, arrays[0].size), complex)
    response, coordinates = (
        geometry_of(arrays, trial.observation.grid).response,
        coordinates_of(trial.locations, arrays[-1]),
    )
    fill_steering(response, coordinates, vectors)
    for bin_, from_kernel in zip(trial.observation.bins, vectors, strict=True):
        points = bin_.array.coordinates
        origin = points[0] if sources.get("origin") else points.mean(axis=0)
        in_wavelengths = trial.locations * [*[1] * (axes - 1), bin_.frequency / 343 if bin_.frequency else 1]
        expected = plain_waves(points - origin, in_wavelengths, sources.get("spreading", False))
        assert bin_.array.steering(trial.locations) == pytest.approx(expected, abs=1e-10)
        assert pytest.approx(bin_.array.normalised_steering(trial.locations), abs=1e-10) == from_kernel[:count].T

    ahead, behind, step = np.empty_like(vectors), np.empty_like(vectors), 1e-6 * np.eye(axes)[-1]
    fill_steering(response, coordinates + step, ahead)
    fill_steering(response, coordinates - step, behind)
    assert vectors[:, count + axes - 1 :: axes] == pytest.approx((ahead - behind)[:, :count] / 2e-6, abs=1e-6)


def test_a_source_at_infinity_is_a_plane_wave():
    array = og.Array.uca(7, 1.2)
    assert array.in_near_field(spreading=True).steering([10, 200]) == pytest.approx(array.steering([10, 200]))


@pytest.mark.parametrize(("scenario", "of_angle", "of_distance"), NEAR_LINES)
def test_the_bounds_are_the_reference_values(scenario, of_angle, of_distance):
    bounds = og.bound(scenario)
    assert [bounds["matched"], bounds["matched_distance"]] == pytest.approx([of_angle, of_distance], rel=2e-4)


@pytest.mark.parametrize("scenario", [LINE, CIRCLE, PANEL])
def test_the_bounds_are_those_of_a_numerical_fisher_matrix(scenario):
    trial, bounds = og.simulate(scenario), og.bound(scenario)
    variances = numerical_bound(trial.observation.array, trial.locations, 10 ** (-scenario["snr_db"] / 10), 100, 1e-6)
    of_angles, of_inverse = variances[:, :-1].sum(axis=1), variances[:, -1]
    of_position = trial.distances**4 * of_inverse + trial.distances**2 * of_angles * np.radians(1) ** 2
    expected = np.sqrt([of_angles.mean(), of_inverse.mean(), of_position.mean()])
    assert [bounds["stochastic"], bounds["crlb_inverse_distance"], bounds["crlb_position"]] == pytest.approx(
        expected, 1e-4
    )


@pytest.mark.parametrize("name", SCENARIOS)
def test_sparse_ml_is_on_the_bounds(name):
    assert over_bounds("sparse-ml", SCENARIOS[name], 200) == pytest.approx((1, 1), abs=0.13)


def test_it_stays_on_the_matched_bounds_with_calibration_errors():
    scenario = near(10, [-20, 25], [5, 7], 10) | {"impairments": {"gain_std": 0.05, "phase_std_deg": 5}}
    assert over_bounds("sparse-ml", scenario, 100) == pytest.approx((1, 1), abs=0.25)


@pytest.mark.parametrize(
    ("method", "options", "most"),
    [
        ("music", {"refine": True}, 1.3),
        ("capon", {"refine": True}, 1.6),
        ("bartlett", {"refine": True}, 4),
        ("omp", {"refine": True}, 4),
        ("active-set", {}, 5),
        ("active-set", {"weighted": True, "readout": "fit"}, 2),
    ],
)
def test_the_other_methods_find_distances_between_the_grid_points(method, options, most):
    assert max(over_bounds(method, LINE | {"grid": {"N": 120}}, 8, **options)) < most


def test_a_run_scores_draws_and_resumes_with_far_field_methods_beside_it(here, inline):
    sources = {"K": 2, "range": [-50, 50], "min_separation": 20, "distance_range": [30, 60]}
    methods = ["sparse-ml", "root-music", "min-norm"]
    study = LINE | {"sources": sources, "snr_db": 20, "trials": 5, "methods": methods, "record": {"spectra": 1}}
    og.run(study, "run")
    run = og.run(study | {"trials": 8}, "run", resume=True)
    rows, summary = run.estimates.query("method == 'sparse-ml'"), run.summary.set_index("method")
    truth, found = (rows[[f"{kind}_deg", f"{kind}_distance"]].to_numpy() for kind in ("true", "estimate"))
    assert len(np.unique(truth[:, 1])) == 16 and 30 < truth[:, 1].min() < truth[:, 1].max() < 60
    for column, errors in {
        "rmse_distance": (found - truth)[:, 1],
        "rmse_inverse_distance": (1 / found - 1 / truth)[:, 1],
        "rmse_position": np.linalg.norm(source_points(found) - source_points(truth), axis=1),
    }.items():
        assert summary[column]["sparse-ml"] == pytest.approx(np.sqrt(np.mean(errors**2)))
        assert np.isnan(summary[column]["root-music"])
    assert summary["rmse_deg"]["root-music"] < 0.2

    names = {path.name for path in og.plot(run, ["png"], metrics=["rmse_position", "spectra"])}
    assert {"rmse_position.png", "spectra.png"} <= names
    assert "found no distances: root-music and min-norm" in Path("run/report.html").read_text("utf-8")


def test_the_far_field_key_gives_a_method_the_same_data_with_plane_waves(here, inline):
    run = og.run(LINE | {"trials": 1, "methods": ["sparse-ml"], "sweep": {"grid.far_field": [False, True]}}, "run")
    far = og.estimate(og.observe(og.simulate(LINE).observation.snapshots, 2, og.Array.ula(15)))
    assert np.sort(run.estimates["estimate_deg"][2:]) == pytest.approx(far.doas_deg)
    assert run.estimates["estimate_distance"].isna().tolist() == [False, False, True, True]


def test_a_source_too_far_to_range_gets_its_angle_and_a_lower_limit(here, inline):
    scenario = near(15, [-20, 25], [8, 20_000], 10) | {"grid": {"distance_span": [4, np.inf]}}
    found = [og.estimate(og.simulate(scenario, trial).observation) for trial in range(100)]
    lows, highs = np.array([estimate.distance_limits for estimate in found]).T
    assert np.mean((lows[0] < 8) & (highs[0] > 8)) > 0.88
    assert np.mean(highs[1] == np.inf) > 0.9 and np.median(lows[1]) > 300
    assert max(abs(estimate.doas_deg[1] - 25) for estimate in found) < 0.15

    run = og.run(scenario | {"trials": 20, "methods": ["sparse-ml"]}, "run")
    assert run.summary["rmse_distance"].item() == np.inf and run.summary["rmse_inverse_distance"].item() < 1e-3
    og.plot(og.load_run("run"), ["png"], metrics=["rmse_distance"])
    assert "too far to range" in Path("run/report.html").read_text("utf-8")


@pytest.mark.parametrize("name", SCENARIOS)
def test_an_export_is_a_data_set_with_the_same_results(name, here, inline):
    study = SCENARIOS[name] | {"trials": 2, "methods": ["sparse-ml"]}
    with pytest.warns(og.OffgridWarning, match="true angles"):
        og.export(study, "trials.npz", truth=True)
    again = og.run({"dataset": "trials.npz", "methods": ["sparse-ml"]}, "again").estimates
    assert again["estimate_distance"].tolist() == pytest.approx(
        og.run(study, "run").estimates["estimate_distance"].tolist()
    )


def test_users_functions_files_and_simulators_have_distances(here, inline):
    Path("net.csv").write_text("point,trial,estimate_deg,estimate_distance\n0,0,25,15.5\n0,0,-20,8.5\n")
    Path("model.py").write_text(
        "def simulate(scene, rng):\n    assert list(scene.distances) == [8, 15]\n    return scene.signal\n"
    )
    methods = [
        mine("def estimate(observation):\n    return [25, -20], [16, 9]\n"),
        mine("def estimate(observation):\n    return [25, -20]\n", "angles.py") | {"name": "angles"},
        {"estimates": "net.csv"},
        "sparse-ml",
    ]
    run = og.run(LINE | {"trials": 1, "methods": methods, "simulator": "model.py:simulate"}, "run")
    assert run.summary["rmse_distance"].tolist() == pytest.approx([1, np.nan, 0.5, 0], abs=1e-4, nan_ok=True)
    assert "zero or less" in og.estimate(og.simulate(LINE).observation, lambda _: ([3, 4], [1, -2])).message


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="GNU Octave is not installed")
def test_an_octave_function_may_return_distances(here):
    scan = "[~, n] = max(real(sum(conj(o.steering) .* (o.covariance * o.steering)))); doas = o.grid_deg(n);"
    Path("both.m").write_text(f"function [doas, r] = both(o)\n{scan} r = o.grid_distance(n);\nend\n")
    Path("only.m").write_text(f"function doas = only(o)\n{scan}\nend\n")
    observation = og.simulate(near(15, [20], [8], 10)).observation
    expected = og.estimate(observation, "bartlett").locations
    assert og.estimate(observation, "both.m").locations == pytest.approx(expected)
    assert og.estimate(observation, "only.m").locations[0] == pytest.approx([expected[0, 0], np.nan], nan_ok=True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sources": {"doas": [3, 3], "distances": [8, 8]}}, "same angle"),
        ({"sources": {"doas": [3, 9], "distances": [8, 9, 10]}}, "3 values for 2 source"),
        ({"sources": {"doas": [3], "distances": [-8]}}, "distances"),
        ({"sources": {"doas": [3], "distances": [float("nan")]}}, "distances"),
        ({"sources": {"doas": [3], "distance_range": [9, 8]}}, "smaller distance first"),
        ({"sources": {"doas": [3], "distances": 8, "distance_range": [5, 9]}}, "distance_range"),
        ({"sources": {"doas": [3], "spreading": True}}, "only in the near field"),
        ({"grid": {"distance_span": [10, 50]}}, "8 is outside the grid, 10 to 50"),
        ({"grid": {"distance_span": [50, 5]}}, "Keep them rising"),
        ({"grid": {"distance_span": [np.inf, 5]}}, "Keep them rising"),
        ({"grid": {"distance_span": [0, np.inf]}}, "The array's length is a good start"),
        ({"grid": {"distance_span": [1e-5, 50]}}, "an array that is 7 wavelengths long. Start it further away"),
        ({"sources": {"doas": [3, 9], "range": [8, 15]}}, "use `distances`"),
        ({"methods": [{"name": "music", "far_field": True}]}, "It is `grid.far_field`"),
        ({"methods": [{"name": "music", "smooth": 8}]}, "grid.far_field: true"),
    ],
)
def test_a_bad_config_is_refused_with_its_cause(changes, message, offgrid):
    assert message in offgrid("check", write_config(**LINE | changes), status=2).stderr


def test_estimate_prints_distances_and_says_when_a_source_is_too_far(offgrid):
    scenario = near(15, [-20, 25], [8, np.inf], 10, spreading=True)
    np.save("x.npy", og.simulate(scenario).observation.snapshots)
    words = ("estimate", "x.npy", "--sources", 2, "--spacing", 0.05, "--frequency", 2.99792458e9)
    assert "--distance-span LO HI)" in offgrid(*words).stderr
    result = offgrid(*words, "--distance-span", 0.3, "inf", "--json", "--plot", "map.png")
    answer = json.loads(result.stdout)
    assert answer["distances"] == [pytest.approx(0.8, abs=0.01), None] and answer["distance_limits"][1][0] > 30
    assert "too far to range: it is over" in result.stderr
    assert "too far" in offgrid(*words, "--distance-span", 0.3, 5000).stdout
    assert ",distance\n" in offgrid(*words, "--distance-span", 0.3, 50, "--window", 50, "--plot", "track.png").stdout
    assert "Widen --distance-span" in offgrid(*words, "--distance-span", 0.9, "inf").stderr
    assert "the other --phase" in offgrid(*words, "--distance-span", 0.3, "inf", "--phase", "plus").stderr
    assert "finds no distances" in offgrid(*words, "--distance-span", 1, 9, "--method", "esprit", status=2).stderr


def test_estimate_does_not_call_a_source_far_because_of_a_wrong_sign_or_span(offgrid):
    np.save("x.npy", og.simulate(near(15, [20], [60], 20, spreading=True)).observation.snapshots)
    np.save(
        "far.npy", og.simulate(near(15, [20], [np.inf], 20) | {"grid": {"distance_span": [4, 9]}}).observation.snapshots
    )
    words = ("--sources", 1, "--distance-span")
    assert "the other --phase" in offgrid("estimate", "x.npy", *words, 4, "inf", "--phase", "plus").stderr
    for phase in ("minus", "plus"):
        assert "--phase" not in offgrid("estimate", "far.npy", *words, 4, "inf", "--phase", phase).stderr

    with pytest.warns(og.OffgridWarning, match="Widen --distance-span"):
        too_near = og.estimate_file("x.npy", 1, distance_span=(300, np.inf))
    assert too_near.distances == pytest.approx([300]) and too_near.distance_limits[0, 0] == 0
    with pytest.warns(og.OffgridWarning, match="Widen --distance-span"):
        too_far = og.estimate_file("x.npy", 1, distance_span=(4, 50))
    assert too_far.distance_limits[0, 0] < 50 and too_far.distance_limits[0, 1] == np.inf

    assert "refine=true" in offgrid("estimate", "x.npy", *words, 4, 99, "--method", "music").stderr
    assert (
        "refine" not in offgrid("estimate", "x.npy", *words, 4, 99, "--method", "music", "--set", "refine=true").stderr
    )


def test_hints_for_a_users_method_mention_the_distances(offgrid, inline):
    assert "estimate_distance" in offgrid("export", write_config(**LINE, trials=1), "--out", "x.npz").stderr
    for answer in ([[3, 8], [4, 9]], [3, 8, 4, 9]):
        assert (
            "the tuple (angles, distances)" in og.estimate(og.simulate(LINE).observation, lambda _, a=answer: a).message
        )

    mirrored = mine("def estimate(observation):\n    return [20.01, -25.02], [8, 15]\n")
    with pytest.warns(og.OffgridWarning, match="conjugate its data"):
        run = og.run(LINE | {"trials": 10, "methods": [mirrored, "sparse-ml"]}, "run")
    og.plot(run, ["png"])
    assert "by the error of the direction alone" in Path("run/report.html").read_text("utf-8")


@pytest.mark.filterwarnings("ignore::offgrid_cli.OffgridWarning")
@pytest.mark.parametrize(("number", "angle", "distance"), [(5, -2.1, 0.624), (8, -1.6, 0.915)])
def test_a_loudspeaker_in_an_office_is_found_and_its_echo_is_not(number, angle, distance, recordings, here, inline):
    file, sound = recordings / f"polimi/rir_source_{number}_first4096.wav", {"band": (1000, 5000), "phase": "plus"}
    for channels in ("1-32", "5-28"):
        found = og.estimate_file(file, 1, spacing=0.03, channels=channels, distance_span=(0.3, 3), **sound)
        assert abs(found.doas_deg[0] - angle) < 2 and abs(found.distances[0] - distance) < 0.12
    files = [{"file": str(file), "doas": [angle], "distances": [distance]}]
    study = {"array": {"M": 32, "spacing": 0.03}, "recordings": sound | {"files": files}, "snapshots": 6, "trials": 1}
    assert og.run(study | {"methods": ["music"]}, "run").summary["rmse_position"].item() < 0.12
