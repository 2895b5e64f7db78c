"""A new response is one class, and runs through `run`, the bounds and `plot` with no other change."""

import numpy as np
import pytest

import offgrid_cli as og
from offgrid_cli.methods.registry import METHODS
from offgrid_cli.model.response.base import Response
from offgrid_cli.model.response.plane_wave import PLANE_WAVE
from tests.shared.fisher import numerical_bound
from tests.support import estimates_of


class OutwardCardioids(Response):
    """Sensors on a circle, each of which faces away from its centre."""

    def __init__(self, depth):
        self.depth = depth

    def steering(self, points, locations):
        facing = np.arctan2(points[:, 1:], points[:, :1])
        gains = 1 - self.depth + self.depth * np.cos(np.radians(locations[:, 0]) - facing)
        return gains * PLANE_WAVE.steering(points, locations)


DOAS = [40.0, 115.0]


def study(depth=0.5, **changes):
    array = {"type": "uca", "M": 7, "response": OutwardCardioids(depth)}
    methods = [{"name": "music", "refine": True}, "wsf"]
    return {"array": array, "sources": {"doas": DOAS}, "snr_db": 15, "trials": 4, "methods": methods} | changes


def test_it_runs_on_workers_meets_its_bound_and_is_drawn(here):
    run = og.run(study(trials=150, sweep={"snr_db": [10, 20]}, record={"spectra": 1}), "run", jobs=2)
    assert (run.summary["rmse_deg"] / run.summary["crlb_deg"]).between(0.88, 1.15).all()
    drawn = {path.name for path in og.plot(run, ["png"], metrics=["rmse", "spectra"])}
    assert {"rmse.png", "spectra_snr_db_10.png", "report.html"} <= drawn


def test_its_bound_is_that_of_a_numerical_fisher_matrix():
    array = og.simulate(study()).observation.array
    variances = numerical_bound(array, np.array(DOAS)[:, None], noise_power=10**-1.5, snapshots=100)
    assert og.bound(study())["stochastic"] == pytest.approx(np.sqrt(variances.mean()), rel=1e-4)
    assert og.bound(study())["stochastic"] > 1.2 * og.bound(study(depth=0))["stochastic"]


def test_a_resumed_run_must_have_the_same_response(here, inline):
    og.run(study(), "run")
    before = estimates_of("run")
    og.run(study(), "run", resume=True)
    with pytest.raises(og.InputError, match="must not be mixed"):
        og.run(study(depth=0.4), "run", resume=True)
    assert estimates_of("run") == before


def test_faults_of_the_array_and_a_band_keep_the_response():
    changes = {"snr_db": 60, "wideband": {"band": [2000, 2200]}, "impairments": {"position_std": 1e-6}}
    observation = og.simulate(study(**changes)).observation
    assert og.estimate(observation, "music", refine=True).doas_deg == pytest.approx(DOAS, abs=0.01)
    assert og.estimate(observation, "wsf").doas_deg == pytest.approx(DOAS, abs=0.01)


def tilted(positions, angles_deg):
    """A line whose phases mislead any method that assumes a plane wave by 11°, and whose gain falls off broadside."""
    theta = np.radians(angles_deg)
    return (0.2 + np.cos(theta)) * np.exp(-2j * np.pi * np.outer(positions, np.sin(theta) - 0.2))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("options", [{}, {"forward_backward": True}])
def test_every_method_uses_the_response_or_is_refused(method, options):
    scenario = {"array": {"M": 8, "response": tilted}, "sources": {"doas": [-20, 25]}, "snr_db": 20}
    for band in ({}, {"wideband": {"band": [3900, 4000]}}):
        observation = og.simulate(scenario | band).observation
        try:
            found = og.estimate(observation, method, **options)
        except og.InputError as error:
            assert "has a response of its own" in str(error)
            assert options or method not in ("music", "capon", "bartlett", "wsf", "min-norm", "pr-dml", "pr-wsf")
        else:
            assert found.doas_deg == pytest.approx([-20, 25], abs=1)


@pytest.mark.parametrize("method", ["music", "capon", "min-norm", "bartlett", "wsf", "pr-dml", "pr-wsf"])
@pytest.mark.parametrize("band", [{}, {"wideband": {"band": [3900, 4000]}}])
def test_no_source_is_found_where_no_sensor_responds(method, band):
    def with_blind_spots(positions, angles_deg):
        return (np.abs(angles_deg) < 60) * np.sin(np.radians(angles_deg)) * og.Array(positions).steering(angles_deg)

    scenario = {"array": {"M": 8, "response": with_blind_spots}, "sources": {"doas": [-30, 35]}, "snr_db": 30}
    options = {} if method == "wsf" else {"refine": True}
    found = og.estimate(og.simulate(scenario | band).observation, method, **options)
    assert found.doas_deg == pytest.approx([-30, 35], abs=1)


def test_a_response_that_declares_its_structure_keeps_the_fast_methods():
    class Patches(Response):
        structure = frozenset({"uniform line"})

        def steering(self, points, locations):
            return np.cos(np.radians(locations[:, 0])) * PLANE_WAVE.steering(points, locations)

    scenario = {"array": {"M": 8, "response": Patches()}, "sources": {"doas": [-20, 55]}, "snr_db": 30}
    observation = og.simulate(scenario).observation
    for method in ("root-music", "esprit", "unitary-esprit"):
        assert og.estimate(observation, method).doas_deg == pytest.approx([-20, 55], abs=0.2)


@pytest.mark.parametrize(
    "array", [og.Array.ula(300), og.Array.uca(9, 20), og.Array.ura((3, 4))], ids=["line", "circle", "rectangle"]
)
def test_the_default_derivative_is_that_of_the_closed_form(array):
    locations = np.random.default_rng(0).uniform(-89, 89, (20, array.space.axes))
    exact = array.steering_derivative(locations)
    numerical = Response.derivative(PLANE_WAVE, array.coordinates, locations, array.space)
    assert np.abs(numerical - exact).max() < 1e-7 * np.abs(exact).max()


@pytest.mark.parametrize(
    ("response", "message"),
    [
        (lambda positions, angles: tilted(positions, angles).T, "a row for each sensor"),
        (lambda positions, angles: np.nan * tilted(positions, angles), "NaN or infinite"),
        (lambda angles: angles, r"cannot be called as <lambda>\(positions, angles_deg\)"),
        ("mine.py:response", "there is no file mine.py"),
        (OutwardCardioids, "Give a function"),
    ],
)
def test_a_faulty_response_is_named(response, message):
    with pytest.raises(og.InputError, match=message):
        og.simulate({"array": {"M": 8, "response": response}, "sources": {"doas": [3]}})
