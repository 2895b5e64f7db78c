"""A wrong answer comes with a warning, and a right one without."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import soundfile

from offgrid_cli import InputError
from tests.recordings.signals import CROSS, bearing, cf32, find, is_right, noise, radio, response, says, sound
from tests.recordings.signals import write_sigmf as sigmf

pytestmark = pytest.mark.usefixtures("here")

X = radio(-35, size=6)
LINE = np.column_stack([0.04 * np.arange(4), np.zeros(4)])


@pytest.mark.parametrize("snr_db", [-5, 10, 40, 300])
@pytest.mark.parametrize("snapshots", [30, 3000])
def test_clean_data_raise_no_doubt(snr_db, snapshots):
    for seed in range(4):
        assert not find(radio(-20, 24, size=8, snapshots=snapshots, snr_db=snr_db, seed=seed), 2).warnings


@pytest.mark.parametrize(
    ("data", "flags", "words"),
    [
        (X[[0, 3, 2, 1, 4, 5]], {}, ("poor fit", "--channels")),
        (X + radio(20, size=6, seed=1), {}, ("left out", "more sources")),
        (X, {"sources": 2}, ("no stronger than noise", "fewer --sources")),
        (X, {"spacing": 0.25}, ("edge of the span",)),
        (X, {"span": (-30, 30)}, ("edge of the span",)),
        (X, {"spacing": 0.0625}, ("units", "--frequency")),
        (X, {"spacing": 0.0006, "frequency": 1e8}, ("units",)),
        (radio(0, snapshots=20, snr_db=0, size=2, spacing=0.21), {"spacing": 0.21}, ("standard error",)),
        (X[0, :100], {}, ("may be one channel",)),
    ],
)
def test_each_doubt_names_its_cause(data, flags, words):
    assert says(find(data, **flags), *words)


def test_a_stated_carrier_casts_doubt_on_wavelengths():
    path = sigmf("x", cf32(radio(-35, spacing=0.4)), [{"frequency": 4e8}])
    assert says(find(path, spacing=0.3), "--frequency 4e+08")
    assert is_right(find(path, spacing=0.3, frequency=4e8), -35)


def test_millimetres_are_recognised():
    with pytest.raises(InputError, match="millimetres"):
        find(X, spacing=62.5, frequency=2.4e9)


def test_an_offset_is_removed_and_a_tone_at_the_carrier_kept():
    finding = find(X + 3 - 2j)
    assert is_right(finding, -35) and says(finding, "DC offset", "--mean keep")
    assert is_right(find(X + 3 - 2j, mean="keep"), 0)
    for angle in (0, 28):
        assert is_right(find(response(angle, 6) + 0.1 * noise(np.random.default_rng(0), 6, 200)), angle)
    assert is_right(find(radio(28, size=16, snapshots=1, snr_db=30)), 28)


def test_the_standard_error_grows_with_the_misfit():
    rng, scores = np.random.default_rng(0), []
    for _ in range(40):
        finding = find(radio(10, size=8, snr_db=30) * np.exp(0.3j * rng.standard_normal((8, 1))))
        scores.append((finding.doas_deg[0] - 10) / finding.std_errors_deg[0])
    assert 0.6 < np.std(scores) < 2.5  # the bound alone gives over 100


def test_a_source_and_its_echo_count_as_two():
    rng = np.random.default_rng(0)
    data = (response(-8, 8) + 0.7j * response(7, 8)) * noise(rng, 300) + 0.1 * noise(rng, 8, 300)
    assert is_right(find(data, None), -8, 7)


@pytest.mark.parametrize("method", ["sparse-ml", "music", "capon", "active-set", "esprit", "sbl", "spice"])
def test_bins_of_noise_do_not_outvote_a_tone(method):
    soundfile.write("x.wav", sound(LINE, bearing(90 + 25), tone=2130, level=0.5), 16000)
    assert is_right(find("x.wav", method=method, band=(500, 3500), spacing=0.04, phase="plus"), -25, within=1.5)


def test_sound_keeps_its_sign_on_a_line_and_says_which_it_is(offgrid):
    soundfile.write("x.wav", sound(LINE, bearing(70)), 16000)
    for phase, angle, end in (("minus", -20, 1), ("plus", 20, 4)):
        words = [
            "--sources",
            "1",
            "--spacing",
            "0.04",
            "--band",
            "500",
            "3500",
            "--json",
            "--method",
            "music",
            "--phase",
        ]
        found = json.loads(offgrid("estimate", "x.wav", *words, phase).stdout)
        assert found["doas_deg"] == [pytest.approx(angle, abs=0.3)] and f"channel {end}" in found["convention"]


def test_a_line_in_a_plane_has_a_front_and_a_back():
    soundfile.write("x.wav", sound(LINE, bearing(70)), 16000)
    finding = find("x.wav", method="music", band=(500, 3500), positions=LINE)
    assert is_right(finding, 70) and says(finding, "front from back") and not says(finding, "--band")


def test_microphones_are_not_taken_for_i_and_q():
    soundfile.write("x.wav", sound(np.vstack([CROSS, 2 * CROSS]), bearing(70), tone=1000), 16000)
    with pytest.raises(InputError, match="--band"):
        find("x.wav", positions=CROSS, frequency=1000, speed=343)


def test_a_doubt_reaches_the_terminal_the_json_and_its_window(offgrid):
    np.save("x.npy", np.hstack([X, X[[0, 3, 2, 1, 4, 5]]]))
    result = offgrid("estimate", "x.npy", "--sources", 1, "--json")
    assert "poor fit" in result.stderr and "poor fit" in json.loads(result.stdout)["warnings"][0]
    table = offgrid("estimate", "x.npy", "--sources", 1, "--window", 600, "--hop", 600).stdout
    assert pd.read_csv(io.StringIO(table))["warnings"].fillna("").str.contains("poor fit").tolist() == [False, True]
