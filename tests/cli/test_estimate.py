import io
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile

from offgrid_cli import bound, load_run, simulate
from tests.support import DOAS, PAPER, ROOT, estimates_of, finish, write_config

X = simulate(PAPER, snr_db=10, snapshots=400).observation.snapshots
SOUND = ("--spacing", 0.04, "--band", 800, 3500, "--phase", "plus")


@pytest.fixture
def find(offgrid):
    def find(data, *flags, sources=2):
        np.save("data.npy", data)
        return json.loads(offgrid("estimate", "data.npy", "--sources", sources, "--json", *flags).stdout)

    return find


def sound(doas, samples=16000, seed=0):
    """White noise from each direction, at six microphones 4 cm apart."""
    rng = np.random.default_rng(seed)
    frequencies, total = np.fft.rfftfreq(samples, 1 / 16000), 0.1 * rng.standard_normal((6, samples))
    for angle in doas:
        leads = 0.04 * np.arange(6)[:, None] * np.sin(np.radians(angle)) / 343
        total += np.fft.irfft(np.fft.rfft(rng.standard_normal(samples)) * np.exp(2j * np.pi * frequencies * leads))
    return total.T / 10


def test_the_table_states_its_assumptions(offgrid):
    np.save("data.npy", X)
    result = offgrid("estimate", "data.npy", "--sources", 2, "--plot", "spectrum.png")
    assert all(
        words in result.stdout
        for words in ("Angle (°)", "Std. error", "from broadside", "misses faults that the fit does not show")
    )
    assert "8 rows for sensors" in result.stderr and "half-wavelength" in result.stderr
    assert Path("spectrum.png").read_bytes().startswith(b"\x89PNG")


def test_json_has_angles_powers_and_standard_errors(find):
    found = find(3 * X, "--method", "active-set")
    assert {"method", "doas_deg", "powers", "noise_power", "status", "iterations", "objective", "gap"} <= set(found)
    assert found["doas_deg"] == pytest.approx(DOAS, abs=0.3)
    assert (found["powers"], found["noise_power"]) == (pytest.approx([9, 9], rel=0.15), pytest.approx(0.9, rel=0.1))
    crlb = bound(PAPER, snr_db=10, snapshots=400)["stochastic"]
    assert np.sqrt(np.mean(np.square(found["std_errors_deg"]))) == pytest.approx(crlb, rel=0.1)


def test_every_way_to_say_the_same_gives_the_same_angles(find):
    expected = pytest.approx(find(X)["doas_deg"], abs=1e-6)
    line = ",".join(str(0.5 * m) for m in range(8))
    Path("positions.csv").write_text("x;y\n" + "".join(f"0;{0.05 * m:.2f}\n".replace(".", ",") for m in range(8)))
    padded = np.vstack([X, np.ones((2, 400))])
    assert find(X.T)["doas_deg"] == expected
    assert find(X * 1e-12)["doas_deg"] == expected
    assert find(X * 1e12, "--positions", line)["doas_deg"] == expected
    assert find(X.conj(), "--phase", "plus")["doas_deg"] == expected
    assert find(X, "--spacing", 0.05, "--frequency", 2.99792458e9)["doas_deg"] == expected
    assert (
        find(X, "--positions", "positions.csv", "--frequency", 3430, "--speed", 343, "--span", -90, 90)["doas_deg"]
        == expected
    )
    assert find(X @ X.conj().T / 400, "--covariance", "--snapshots", 400)["doas_deg"] == expected
    assert find(padded, "--channels", "1-8")["doas_deg"] == expected
    assert find(padded, "--channels", "1-8", "--positions", line)["doas_deg"] == expected
    assert find(X.T.copy().view(float), "--positions", line)["doas_deg"] == expected
    assert find(X, sources="auto")["doas_deg"] == expected


def test_smoothing_makes_one_snapshot_usable(find):
    one = simulate(PAPER, array={"M": 24}, snapshots=1, snr_db=30).observation.snapshots
    assert find(one, "--smooth", 12, "--method", "music")["doas_deg"] == pytest.approx(DOAS, abs=0.5)


def test_noise_alone_has_no_sources(find):
    assert find(simulate(PAPER, snr_db=-100).observation.snapshots, sources="auto")["doas_deg"] == []


@pytest.mark.parametrize(("method", "sources"), [("sparse-ml", "auto"), ("music", 2), ("active-set", 2), ("esprit", 2)])
def test_sound_is_combined_over_the_band(offgrid, method, sources):
    soundfile.write("room.wav", sound([-35, 20]), 16000)
    found = json.loads(
        offgrid("estimate", "room.wav", "--sources", sources, "--method", method, "--json", *SOUND).stdout
    )
    assert found["doas_deg"] == pytest.approx([-35, 20], abs=1)
    assert found["powers"] == pytest.approx([0.01 * 2700 / 8000] * 2, rel=0.15)


def test_sliding_windows_follow_a_source(offgrid):
    soundfile.write("room.wav", np.vstack([sound([-35], 8000), np.zeros((4000, 6)), sound([20], 8000)]), 16000)
    words = ("estimate", "room.wav", "--sources", 1, *SOUND, "--window", "0.25s", "--hop", 4000)
    track = pd.read_csv(io.StringIO(offgrid(*words).stdout))
    assert track["time_s"].tolist() == [0.125, 0.375, 0.625, 0.875, 1.125]
    assert track["doa_deg"].tolist() == pytest.approx([-35, -35, np.nan, 20, 20], abs=0.5, nan_ok=True)
    offgrid(*words, "--out", "track.csv", "--plot", "track.svg")
    assert pd.read_csv("track.csv").equals(track)
    assert "Time (s)" in Path("track.svg").read_text()


def test_a_small_job_compiles_nothing(here, processes):
    empty = os.environ | {"NUMBA_CACHE_DIR": str(here / "cache")}
    errors = finish(processes, "estimate", ROOT / "docs/examples/simulated.csv", "--sources", 2, env=empty)
    assert "Compiling" not in errors and not (here / "cache").exists()


def test_the_size_check_counts_the_frequencies(offgrid):
    soundfile.write("room.wav", np.tile(sound([20], 4000), 3)[:, :16], 16000)
    words = ("estimate", "room.wav", "--sources", 1, "--spacing", 0.02, "--band", 100, 8000, "--grid", 50000)
    assert "sparse-ml (" in offgrid(*words).stdout
    assert "Use fewer grid points or frequencies" in offgrid(*words, "--method", "cadmm", status=2).stderr


def spoiled(value):
    data = X.copy()
    data[2, 41] = value
    return data


@pytest.mark.parametrize(
    ("data", "flags", "cause"),
    [
        (spoiled(np.nan), (), "sample 42 of channel 3 is NaN"),
        (spoiled(np.inf), (), "sample 42 of channel 3 is infinite"),
        (X, ("--positions", "0,0.5,1"), "the geometry has 3 sensors"),
        (X, ("--channels", "1-9"), "channels 1 to 8"),
        (X @ X.T, ("--covariance", "--snapshots", 400), "not Hermitian"),
        (-X @ X.conj().T, ("--covariance", "--snapshots", 400), "negative eigenvalue"),
        (X, ("--covariance", "--snapshots", 400), "a covariance is square"),
        (X @ X.conj().T, (), "--covariance if it is one"),
        (X @ X.conj().T, ("--covariance",), "--snapshots T"),
        (X[:2], ("--method", "music"), "fewer sources than sensors"),
        (X[:, 0], ("--method", "music"), "smooth"),
        (X.real, (), "--band"),
        (X.real, ("--band", 100, 200, "--spacing", 1), "--rate"),
        (X * 0, (), "all zeros"),
        (X.reshape(2, 4, 400), (), "2 × 4 × 400"),
        (X, ("--method", "musik"), "Did you mean `music`"),
        (X, ("--set", "modle=correlated"), "Did you mean `model`"),
        (X, ("--spacing", "nan"), "--spacing"),
        (X, ("--span", 10, -10), "lower angle first"),
        (X, ("--window", 999), "1 to 400"),
        (X, ("--plot", "picture.bmp"), ".png"),
        (X, ("--window", 9, "--out", "data.npy"), "the recording itself"),
    ],
)
def test_bad_input_gets_its_cause(offgrid, data, flags, cause):
    np.save("data.npy", data)
    result = offgrid("estimate", "data.npy", "--sources", 2, *flags, status=2)
    assert cause in result.stderr and not result.stdout


def test_warnings_name_the_mend(offgrid, find):
    data = X.copy()
    data[3] = 0
    assert find(data, "--channels", "1-3,5-8")["doas_deg"] == pytest.approx(DOAS, abs=0.2)
    errors = offgrid("estimate", "data.npy", "--sources", 2, "--spacing", 0.94).stderr
    assert "channel 4 is dead" in errors and "--channels 1-3,5-8" in errors
    assert "±32.1°" in errors and "--span" in errors


def test_monte_carlo_on_segments_of_a_recording(offgrid):
    np.save("data.npy", X)
    recordings = {"files": [{"file": "data.npy", "doas": DOAS}]}
    config = write_config(sources=None, recordings=recordings, snapshots=40, trials=10, methods=["root-music"])
    offgrid("run", config, "--out", "plain")
    found = load_run("plain").estimates.query("trial == 3")["estimate_deg"].tolist()
    np.save("segment.npy", X[:, 120:160])
    alone = json.loads(offgrid("estimate", "segment.npy", "--sources", 2, "--method", "root-music", "--json").stdout)
    assert found == pytest.approx(alone["doas_deg"])
    assert "repeat some" in offgrid("check", config, "--set", "trials=11").stderr
    np.save("data.npy", X[:, ::-1])
    assert "recording 1 has changed" in offgrid("run", config, "--out", "plain", "--resume", status=2).stderr


def test_monte_carlo_on_sound_with_added_noise(offgrid, inline):
    soundfile.write("room.wav", sound([20]), 16000)
    recordings = {"band": [800, 3500], "phase": "plus", "files": [{"file": "room.wav", "doas": 20}]}
    config = write_config(
        sources=None,
        recordings=recordings,
        array={"M": 6, "spacing": 0.04},
        snapshots=20,
        trials=10,
        snr_db=[-10, 10],
        methods=["sparse-ml"],
    )
    offgrid("run", config, "--out", "first")
    noisy, clean = load_run("first").summary["rmse_deg"]
    assert clean < 0.3 and noisy > 3 * clean
    offgrid("run", "first/config.yaml", "--out", "again")
    assert estimates_of("again") == estimates_of("first")
    assert "rmse.png" in offgrid("plot", "first", "--metric", "rmse", "--format", "png").stdout
