"""A new source of trials is one class, and runs through `run`, the bounds and `plot` with no other change."""

import numpy as np
import pytest

import offgrid_cli as og
from offgrid_cli.model.observation import Setting
from offgrid_cli.model.trials import Bounds, TrialSource
from tests.support import estimates_of, write_config


class Tone(TrialSource):
    """One tone of constant amplitude near broadside, whose bound has a closed form."""

    bound_caveat = "for a source at broadside"

    def __init__(self, config):
        array = og.Array.ula(config.array.M)
        self.setting = Setting(array, og.Grid.over(array), 1, config.snapshots)
        self._seed, self._noise_power = config.seed, 10 ** (-config.snr_db / 10)

    @property
    def identity(self):
        return ["tone", self.setting.array.size, self.setting.num_snapshots, self._noise_power]

    def draw(self, trial):
        array, grid, _, snapshots, _ = self.setting
        rng = np.random.default_rng([self._seed, trial])
        doas = rng.uniform(-1, 1, 1)
        noise = rng.standard_normal((array.size, 2 * snapshots)).view(complex) * np.sqrt(self._noise_power / 2)
        return og.Trial(
            og.observe(array.steering(doas) * np.exp(0.3j * np.arange(snapshots)) + noise, 1, array, grid), doas
        )

    def bounds(self, trials):
        M, T = self.setting.array.size, self.setting.num_snapshots
        phase_step_variance = 6 * self._noise_power / (T * M * (M**2 - 1))
        return Bounds({"stochastic": np.degrees(np.sqrt(phase_step_variance) / np.pi)})


STUDY = {"array": {"M": 8}, "trial_source": Tone, "snr_db": 10, "trials": 5, "methods": ["sparse-ml", "root-music"]}


def test_it_runs_on_workers_meets_its_bound_and_is_drawn(here):
    run = og.run(STUDY | {"trials": 300, "sweep": {"snr_db": [10, 20]}}, "run", jobs=2)
    assert (run.summary["rmse_deg"] / run.summary["crlb_deg"]).between(0.88, 1.12).all()
    assert set(run.bounds["caveat"]) == {"for a source at broadside"}
    assert {"rmse.png", "report.html"} <= {path.name for path in og.plot(run, ["png"], metrics=["rmse"])}


def test_the_other_functions_take_it_too(here, inline):
    run = og.run(STUDY, "run")
    assert og.simulate(STUDY, 3).doas_deg == pytest.approx(run.estimates.query("trial == 3")["true_deg"].unique())
    assert og.bound(STUDY)["stochastic"] == pytest.approx(run.summary["crlb_deg"][0])
    exported = np.load(og.export(STUDY, "trials.npz")[0])
    assert np.array_equal(exported["snapshots"][3], og.simulate(STUDY, 3).observation.snapshots)


def test_a_resumed_run_goes_by_its_identity(here, inline):
    og.run(STUDY | {"trials": 2}, "resumed")
    og.run(STUDY, "resumed", resume=True)
    assert estimates_of("resumed") == estimates_of(og.run(STUDY, "whole").folder)
    with pytest.raises(og.InputError, match="snr_db: was 10, now 11"):
        og.run(STUDY | {"snr_db": 11}, "resumed", resume=True)


def test_recordings_are_a_source_like_any_other(here):
    snapshots = og.simulate({"array": {"M": 8}, "sources": {"doas": [12]}, "snr_db": 20}).observation.snapshots
    np.save("x.npy", snapshots)
    config = write_config(sources=None, recordings={"files": [{"file": "x.npy", "doas": [12]}]}, snapshots=25)
    assert np.allclose(og.simulate(config, 2).observation.snapshots, snapshots[:, 50:75])
    assert og.bound(config) == {}


def test_anything_else_is_refused():
    with pytest.raises(og.InputError, match="Make it return a TrialSource"):
        og.simulate(STUDY | {"trial_source": lambda config: [1, 2]})
