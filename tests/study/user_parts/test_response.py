"""The user's own array response: a function or a table, in every method that takes one."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from scipy.io import savemat

import offgrid_cli as og
from offgrid_cli.methods.registry import METHODS, method_type
from tests.shared.fisher import numerical_bound
from tests.shared.responses import cardioids, combiner, ideal, rotated, unitary
from tests.support import PAPER, ROOT, estimates_of, write_config

NEED_MORE = ("coarray-music", "esprit")  # They are refused for their options, or by a check of their own.
TAKE_ANY = [name for name in METHODS if method_type(name).capabilities.needs is None and name not in NEED_MORE]
LINE, CIRCLE = og.Array.ula(8).positions, og.Array.uca(8, 0.65).positions
COMBINED = {"array": {"M": 16, "response": combiner}, "sources": {"doas": [-20.2, 25.1]}}
CARDIOIDS = {"array": {"type": "uca", "M": 8, "response": cardioids}, "sources": {"doas": [40.2, 115.3]}}
SKY = {"array": {"type": "uca", "M": 9, "response": cardioids}, "sources": {"doas": [40, 170], "elevations": [30, 55]}}


def table(function=ideal, positions=LINE, angles=None, name="table.npz"):
    angles = np.arange(-90.0, 91) if angles is None else angles
    variables = {"angles_deg": angles, "steering": function(positions, angles)}
    savemat(name, variables) if name.endswith(".mat") else np.savez(name, **variables)
    return {"file": name}


def array_of(positions, response, **changes):
    return og.simulate(PAPER | {"array": {"positions": positions, "response": response}} | changes).observation.array


@pytest.mark.parametrize("method", TAKE_ANY)
def test_the_ideal_response_gives_the_built_in_angles(here, method):
    expected = og.estimate(og.simulate(PAPER).observation, method).doas_deg
    for response in (ideal, table()):
        observation = og.simulate(PAPER | {"array": {"M": 8, "response": response}}).observation
        assert og.estimate(observation, method).doas_deg == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize(
    ("method", "options"),
    [(name, {}) for name in ("sparse-ml", "active-set", "cvx", "spice", "sbl", "ogsbi", "l1-svd", "omp", "sdco-ct")]
    + [("active-set", {"weighted": True})],
)
@pytest.mark.parametrize("band", [{}, {"wideband": {"band": [3900, 4000]}}])
def test_rotating_the_data_and_the_response_changes_no_angle(method, options, band):
    plain = og.simulate(PAPER | band | {"snr_db": 5}).observation
    U = unitary(8)
    bins = [
        replace(one, covariance=U @ one.covariance @ U.conj().T, array=og.Array(one.array.positions, rotated))
        for one in plain.bins
    ]
    found = og.estimate(og.Observation.of_bins(bins), method, **options)
    assert found.doas_deg == pytest.approx(og.estimate(plain, method, **options).doas_deg, abs=0.01)


@pytest.mark.parametrize("scenario", [COMBINED, CARDIOIDS, SKY], ids=["combiner", "cardioids", "two angles"])
def test_sparse_ml_is_on_a_numerical_bound(here, inline, scenario):
    run = og.run(scenario | {"snr_db": 15, "trials": 300, "methods": ["sparse-ml"]}, "run")
    trial = og.simulate(scenario)
    variances = numerical_bound(trial.observation.array, trial.locations, 10**-1.5, 100)
    bound = np.sqrt(variances.sum(axis=1).mean())
    assert run.summary["crlb_deg"][0] == pytest.approx(bound, rel=1e-4)
    assert run.summary["rmse_deg"][0] == pytest.approx(bound, rel=0.1)


@pytest.mark.parametrize("scenario", [COMBINED, CARDIOIDS], ids=["combiner", "cardioids"])
def test_active_set_matches_cvxpy_on_the_full_dictionary(scenario):
    observation = og.simulate(scenario | {"grid": {"N": 90}}).observation
    array, grid, size = observation.array, observation.grid, observation.array.size

    def atoms(angles):
        a = array.steering(angles)
        products = (a[:, None] * a.conj()).reshape(size**2, -1) / np.mean(abs(a) ** 2, axis=0)
        return np.vstack([products.real, products.imag])

    A, B = atoms(grid.angles), (atoms(grid.angles + 1e-4) - atoms(grid.angles - 1e-4)) / 2e-4
    y = (observation.covariance - np.eye(size)).ravel()
    s, p = cp.Variable(90), cp.Variable(90)
    cost = cp.sum_squares(np.r_[y.real, y.imag] - A @ s - B @ p) / 2 + 2 * cp.sum(cp.norm(cp.vstack([s, p]), axis=0))
    optimum = cp.Problem(cp.Minimize(cost), [cp.abs(p) <= grid.r * s]).solve(cp.CLARABEL)
    assert og.estimate(observation, "active-set", eta=2, noise_power=1).objective == pytest.approx(optimum, rel=1e-6)


def centred(positions, angles_deg):
    return cardioids(positions - positions.mean(axis=0), angles_deg)


@pytest.mark.parametrize(
    ("function", "positions", "angles", "error"),
    [
        (cardioids, 0.5 * np.arange(200), np.arange(-90.0, 91), 1e-9),
        (centred, 0.5 * np.arange(64), np.arange(90.0, -91, -1), 1e-6),
        (lambda *arguments: cardioids(*arguments).conj(), 0.5 * np.arange(200), np.arange(-90.0, 91), 1e-9),
        (combiner, 0.5 * np.arange(16), np.arange(-90.0, 91), 1e-3),
        (cardioids, 10 * CIRCLE, np.arange(0.0, 360, 5), 1e-7),
        (cardioids, CIRCLE, np.arange(-180.0, 181, 5), 1e-7),
        (cardioids, LINE, np.arange(0.0, 361, 2), 1e-7),
    ],
    ids=[
        "long line",
        "other phase centre",
        "other sign",
        "combiner",
        "wide circle",
        "both ends of a circle",
        "turntable",
    ],
)
@pytest.mark.parametrize("name", ["table.npz", "table.mat"])
def test_a_table_is_interpolated_in_spite_of_its_fast_phase(here, function, positions, angles, error, name):
    array = array_of(positions, table(function, positions, angles, name))
    between = np.random.default_rng(0).uniform(*((-90, 90) if positions.ndim == 1 else (-400, 400)), 500)
    assert np.abs(array.steering(between) - function(positions, between)).max() < error


def test_a_table_may_have_a_random_phase_at_each_angle(here):
    def measured(positions, angles):
        return cardioids(positions, angles) * np.exp(2j * np.pi * np.random.default_rng(0).random(len(angles)))

    array = array_of(LINE, table(measured))
    data = og.simulate(PAPER | {"array": {"M": 8, "response": cardioids}, "snr_db": 60})
    observation = og.observe(data.observation.snapshots, 2, array)
    assert og.estimate(observation).doas_deg == pytest.approx(data.doas_deg, abs=0.005)


@pytest.mark.parametrize("method", TAKE_ANY)
def test_a_narrow_table_serves_a_span_up_to_its_ends(here, method):
    response = table(cardioids, angles=np.arange(-40.0, 41))
    changes = {"sources": {"doas": [-39.9, 40]}, "grid": {"span": [-40, 40], "N": 160}, "snr_db": 30}
    observation = og.simulate(PAPER | {"array": {"M": 8, "response": response}} | changes).observation
    options = {"refine": True} if "refine" in method_type(method).options_type.model_fields else {}
    assert og.estimate(observation, method, **options).doas_deg == pytest.approx([-39.9, 40], abs=1.5)


@pytest.mark.parametrize("method", ["sparse-ml", "active-set", "spice", "sbl", "iaa", "l1-svd", "ogsbi", "omp"])
def test_no_source_is_found_where_no_sensor_responds(method):
    def blind(positions, angles):
        return (abs(angles) < 60) * np.sin(np.radians(angles)) * rotated(positions, angles)

    scenario = {"array": {"M": 8, "response": blind}, "sources": {"doas": [-30, 35]}, "snr_db": 20}
    assert og.estimate(og.simulate(scenario).observation, method).doas_deg == pytest.approx([-30, 35], abs=0.6)


def test_a_file_of_code_is_swept_copied_and_resumed(offgrid):
    shutil.copy(ROOT / "configs/combiner.py", ".")
    array = {"M": 16, "response": "combiner.py:response"}
    config = write_config(array=array, sweep={"array.response.outputs": [5, 7]}, methods=["sparse-ml", "music"])
    offgrid("run", config, "--out", "one", "--jobs", 1)
    assert "combined into 5 channels" in offgrid("check", config).stdout
    Path("combiner.py").write_text(Path("combiner.py").read_text().replace("-2j", "2j"))
    assert "response `response` has changed" in offgrid("run", config, "--out", "one", "--resume", status=2).stderr
    offgrid("run", "one/config.yaml", "--out", "two", "--jobs", 2)
    assert estimates_of("one") == estimates_of("two")


def test_a_table_is_copied_and_checked_on_resuming(offgrid, inline):
    config = write_config(array={"M": 8, "response": table(cardioids)})
    offgrid("run", config, "--out", "run")
    table(ideal)
    assert "table.npz has changed" in offgrid("run", config, "--out", "run", "--resume", status=2).stderr
    offgrid("run", "run/config.yaml", "--out", "again")
    assert estimates_of("run") == estimates_of("again")


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"angles_deg": np.linspace(-60, 60, 181)}, "covers -60° to 60°, but the search runs from -90° to 90°"),
        ({"angles_deg": np.radians(np.arange(-90, 91))}, "in radians"),
        ({"angles_deg": np.r_[np.linspace(-90, -30, 90), np.linspace(30, 90, 91)]}, "without -30° to 30°"),
        ({"angles_deg": np.r_[-90:90, 0]}, "the angle 0° twice"),
        ({"angles_deg": None}, "lacks the variable `angles_deg` (it has steering)"),
        ({"steering": np.ones((181, 8))}, "Transpose it"),
        ({"steering": np.full((8, 181), np.nan)}, "`steering[0, 0]`"),
        ({"steering": np.zeros((8, 181))}, "zero in every direction"),
    ],
)
def test_a_faulty_table_is_named_in_one_line(offgrid, variables, message):
    variables = {"angles_deg": np.arange(-90, 91), "steering": np.ones((8, 181))} | variables
    np.savez("table.npz", **{name: values for name, values in variables.items() if values is not None})
    errors = offgrid("check", write_config(array={"M": 8, "response": "table.npz"}), status=2).stderr
    assert message in errors and errors.count("Error: ") == 1 and errors.splitlines()[-1].startswith("Error: ")


def test_a_coarse_table_is_warned_of(here):
    positions = 0.5 * np.arange(16)
    with pytest.warns(og.OffgridWarning, match="finer steps"):
        array_of(positions, table(combiner, positions, np.arange(-90.0, 91, 5)))


def test_a_response_that_fails_in_a_solve_stops_the_run(here, inline):
    def fragile(positions, angles):
        assert len(angles) != 6
        return ideal(positions, angles)

    with pytest.raises(og.InputError, match=r"(?s)response failed.*in fragile.*AssertionError"):
        og.run(PAPER | {"array": {"M": 8, "response": fragile}, "methods": [{"name": "music", "refine": True}]}, "run")


def test_faults_of_the_array_act_on_the_channels_of_a_combiner():
    faults = {"impairments": {"gain_std": 1e-4, "position_std": 1e-4}, "noise": {"powers": [1, 2] * 3 + [1]}}
    observation, truth = og.simulate(COMBINED | faults | {"snr_db": 40})
    assert og.estimate(observation).doas_deg == pytest.approx(truth, abs=0.02)
    with pytest.raises(og.InputError, match="combines them into channels"):
        og.simulate(COMBINED | {"impairments": {"coupling": 0.1}})


def test_estimate_takes_a_table_or_a_function(offgrid):
    np.save("x.npy", og.simulate(COMBINED | {"snr_db": 20}).observation.snapshots)
    positions = 0.5 * np.arange(16)
    table(combiner, positions)
    with_positions = ("tests.shared.responses:combiner", "--positions", ",".join(map(str, positions)))
    for flags in (("table.npz",), ("table.npz", "--channels", "2-7"), with_positions):
        found = json.loads(offgrid("estimate", "x.npy", "--sources", 2, "--json", "--response", *flags).stdout)
        assert found["doas_deg"] == pytest.approx([-20.2, 25.1], abs=0.1) and found["warnings"] == []
    with_option = ("{function: tests.shared.responses:combiner, outputs: 7}", *with_positions[1:])
    assert "-20.2" in offgrid("estimate", "x.npy", "--sources", 2, "--response", *with_option).stdout
    assert (
        "cannot be told"
        in offgrid(
            "estimate", "x.npy", "--sources", 2, "--channels", "2-7", "--response", *with_positions, status=2
        ).stderr
    )
    refusal = offgrid("estimate", "x.npy", "--sources", 2, "--response", "table.npz", "--method", "esprit", status=2)
    assert "a response of its own" in refusal.stderr
    assert og.estimate_file("x.npy", None, response=Path("table.npz")).doas_deg == pytest.approx([-20.2, 25.1], abs=0.1)


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="GNU Octave is not installed")
def test_an_octave_estimator_gets_the_steering_vectors(here):
    Path("beam.m").write_text(
        "function doa = beam(o)\n  A = o.steering;\n"
        "  [~, best] = max(real(sum(conj(A) .* (o.covariance * A))) ./ sumsq(A));\n  doa = o.grid_deg(best);\nend\n"
    )
    observation, _ = og.simulate(COMBINED | {"sources": {"doas": [21]}, "snr_db": 30})
    assert og.estimate(observation, "beam.m").doas_deg.tolist() == [21]


def test_position_errors_move_the_sensors_of_a_table(here):
    faults = {"impairments": {"position_std": 0.1}}
    with_table = og.simulate(PAPER | faults | {"array": {"M": 8, "response": table()}})
    assert with_table.observation.snapshots == pytest.approx(og.simulate(PAPER | faults).observation.snapshots)
    with pytest.raises(og.InputError, match="Leave `position_std` out"):
        og.simulate(PAPER | faults | {"array": {"M": 8, "response": table(rotated)}})


def test_a_table_is_refused_for_a_band_from_any_source(here):
    band = PAPER | {"wideband": {"band": [3800, 4000]}, "trials": 2}
    with pytest.warns(og.OffgridWarning):
        og.export(band, "band.npz", truth=True)
    for config in (
        band | {"array": {"M": 8, "response": table()}},
        {"dataset": "band.npz", "array": {"response": table()}},
    ):
        with pytest.raises(og.InputError, match="holds one frequency"):
            og.simulate(config)


def test_a_response_that_reads_a_file_follows_that_file(here):
    Path("own.py").write_text(
        "import numpy as np, offgrid_cli as og\n"
        "def response(positions, angles):\n    return np.load('gains.npy') * og.Array(positions).steering(angles)\n"
    )
    config = PAPER | {"array": {"M": 8, "response": "own.py:response"}, "snr_db": 40}
    with pytest.raises(og.InputError, match=r"(?s)own.py.*FileNotFoundError"):
        og.simulate(config)
    for gains in unitary(8)[:2]:
        np.save("gains.npy", gains[:, None])
        observation, truth = og.simulate(config)
        assert og.estimate(observation).doas_deg == pytest.approx(truth, abs=0.1)


def test_a_response_must_repeat():
    with pytest.raises(og.InputError, match="called again"):
        array_of(LINE, lambda positions, angles: np.random.default_rng().random((8, 1)) * ideal(positions, angles))


@pytest.mark.parametrize(
    ("response", "message"),
    [
        (lambda positions, angles: abs(cardioids(positions, angles)), "the sensors' phases too"),
        (lambda positions, angles: ideal(positions, np.degrees(angles)), "np.radians"),
    ],
)
def test_a_likely_slip_in_a_response_is_warned_of(response, message):
    with pytest.warns(og.OffgridWarning, match=message):
        array_of(LINE, response)
