import io
import json

import numpy as np
import pandas as pd
import pytest
import soundfile

from offgrid_cli import load_run, simulate
from tests.recordings.signals import CROSS, find, says, sound
from tests.support import estimates_of, mine, write_config

STUDY = {"array": {"type": "ura", "shape": [3, 3]}, "sources": {"doas": [359.9, 100], "elevations": [40, 89.8]}}
TETRAHEDRON = 0.02 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
TOWARDS = np.array([np.cos(0.6) * np.cos(4), np.cos(0.6) * np.sin(4), np.sin(0.6)])


def test_a_run_has_both_angles_resumes_and_draws_sky_maps(offgrid, inline):
    own = mine("def estimate(observation):\n    return [0, 280], [41, 89.8]\n")
    config = write_config(**STUDY, snr_db=10, methods=["sparse-ml", "esprit", own], record={"spectra": 1})
    offgrid("run", config, "--out", "whole")
    offgrid("run", config, "--out", "run", "--set", "trials=2")
    offgrid("run", config, "--out", "run", "--resume")
    assert estimates_of("run") == estimates_of("whole")
    run = load_run("run")
    assert run.estimates["true_elevation_deg"][:2].tolist() == [40, 89.8]
    assert np.abs(run.estimates["estimate_elevation_deg"] - run.estimates["true_elevation_deg"]).max() < 2
    summary = run.summary.set_index("method")
    assert summary["rmse_deg"]["mine"] == pytest.approx(np.sqrt((1 + (0.1 * np.cos(np.radians(40.5))) ** 2 + 0.16) / 2))
    assert summary["rmse_azimuth_deg"]["mine"] == pytest.approx(np.sqrt((0.01 + 180**2) / 2))
    assert summary["rmse_elevation_deg"]["mine"] == pytest.approx(np.sqrt(0.5))
    assert 0.5 < summary["rmse_deg"]["sparse-ml"] / summary["crlb_deg"]["sparse-ml"] < 1.6
    assert run.spectra.query("angle_deg > 350 or angle_deg < 9").nlargest(1, "power")["elevation_deg"].item() in (
        40,
        90,
    )
    offgrid("plot", "run", "--metric", "spectra", "--metric", "bias", "--format", "svg")
    assert [path.name for path in run.folder.glob("figures/*")] == ["spectra.svg"]


def test_a_method_that_cannot_serve_says_so_before_the_run(offgrid):
    assert "one angle" in offgrid("check", write_config(**STUDY, methods=["cadmm"]), status=2).stderr
    sampled = write_config(methods=["srp-phat"], sampling="covariance")
    assert "draws none" in offgrid("check", sampled, status=2).stderr


@pytest.mark.parametrize("method", ["sparse-ml", "music", "srp-phat", "cssm", "waves", "tops", "active-set"])
@pytest.mark.parametrize("microphones", [CROSS, TETRAHEDRON])
def test_sound_is_found_in_two_angles(here, method, microphones):
    soundfile.write("x.wav", sound(microphones, TOWARDS[: microphones.shape[1]]), 16000)
    options = {"bins": 4} | ({} if method in ("sparse-ml", "active-set") else {"refine": True})
    flags = {"band": (1500, 2500), "positions": microphones, "elevation": True, "grid": 90}
    finding = find("x.wav", 1, method, options=options, **flags)
    assert [*finding.doas_deg, *finding.elevations_deg] == pytest.approx(np.degrees([4, 0.6]), abs=1)
    assert not finding.warnings


@pytest.mark.parametrize("method", ["srp-phat", "cssm", "waves", "tops"])
def test_bins_of_noise_do_not_outvote_a_tone(here, method):
    soundfile.write("x.wav", sound(CROSS, TOWARDS[:2] / np.cos(0.6), tone=2130, level=0.5), 16000)
    assert find("x.wav", 1, method, band=(500, 2800), positions=CROSS).doas_deg == pytest.approx([229.2], abs=1.5)


def test_estimate_prints_tracks_and_draws_elevations(offgrid, here):
    observation = simulate(STUDY | {"snr_db": 20, "snapshots": 400}).observation
    np.save("x.npy", observation.snapshots)
    np.savetxt("p.txt", observation.array.positions)
    words = ("estimate", "x.npy", "--sources", "auto", "--positions", "p.txt", "--elevation")
    found = json.loads(offgrid(*words, "--json", "--plot", "sky.png").stdout)
    assert sorted(found["elevations_deg"]) == pytest.approx([40, 89.8], abs=0.2) and not found["warnings"]
    table = pd.read_csv(io.StringIO(offgrid(*words, "--window", 200, "--plot", "track.png").stdout))
    assert sorted(table["elevation_deg"]) == pytest.approx([40] * 3 + [89.8] * 3, abs=0.3)
    assert (here / "sky.png").stat().st_size and (here / "track.png").stat().st_size
    assert "cone" in offgrid("estimate", "x.npy", "--sources", 1, "--elevation", status=2).stderr


def test_a_flat_arrays_blind_spots_are_warned_of(here):
    soundfile.write("x.wav", sound(CROSS, np.array([0.6, 0.8])), 16000)
    flags = {"band": (1500, 2500), "elevation": True, "method": "music"}
    assert says(find("x.wav", positions=CROSS, **flags), "horizon")
    assert says(find("x.wav", positions=np.insert(CROSS, 0, 0, axis=1), **flags), "front from back", "-90° to 90°")


def test_recordings_are_replayed_in_two_angles(offgrid, inline):
    soundfile.write("x.wav", sound(TETRAHEDRON, TOWARDS), 16000)
    recordings = {"band": [1500, 2500], "files": [{"file": "x.wav", "doas": [229.18], "elevations": [34.38]}]}
    methods = ["sparse-ml", {"name": "srp-phat", "refine": True, "band": [2000, 2500]}]
    study = {"array": {"positions": TETRAHEDRON.tolist()}, "sources": None, "snapshots": 20, "methods": methods}
    offgrid("run", write_config(**study, recordings=recordings), "--out", "run")
    assert load_run("run").summary["rmse_deg"].max() < 1
