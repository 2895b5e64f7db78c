"""Talkers in a room: `direct-path`, and the warnings that other methods get from it."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import soundfile

from offgrid_cli import InputError, Observation, estimate, load_run, simulate
from offgrid_cli.methods.speech.onsets import onset_cells
from offgrid_cli.model.spaces.one_angle import AZIMUTH
from offgrid_cli.model.spaces.sphere import SPHERE
from tests.recordings import rooms
from tests.recordings.signals import bearing, find, is_right, noise, says, sound
from tests.support import write_config

pytestmark = pytest.mark.usefixtures("here")

THREE = [[20, 20], [65, 35], [110, 50]]
TETRAHEDRON = 0.025 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])


def record(positions, directions, seconds=3.0):
    mix = rooms.mix(np.random.default_rng(0), positions, directions, 0.35, seconds)
    soundfile.write("room.wav", mix.samples, rooms.RATE)
    return mix


@pytest.mark.parametrize("positions", [rooms.line(), rooms.line(4, 0.1), rooms.circle(), rooms.SQUARE])
def test_three_talkers_are_counted_and_found_in_one_angle(positions):
    mix = record(positions, [[-40, 25], [5, 0], [45, 10]])
    finding = find("room.wav", None, "direct-path", positions=positions, phase="plus")
    assert len(finding.doas_deg) == 3 and not finding.warnings
    assert rooms.largest_error(mix.angles, finding.doas_deg, AZIMUTH) < 4


@pytest.mark.parametrize(
    ("positions", "directions"), [(rooms.SQUARE, THREE), (TETRAHEDRON, [[200, -15], [300, 30]])], ids=["flat", "solid"]
)
def test_talkers_are_found_in_two_angles(positions, directions):
    mix = record(positions, directions)
    finding = find("room.wav", len(directions), "direct-path", positions=positions, elevation=True)
    assert rooms.largest_error(mix.directions, finding.estimate.directions, SPHERE) < 4 and not finding.warnings


@pytest.mark.parametrize("sources", [3, None])
def test_the_default_names_direct_path_where_it_is_misled(sources):
    mix = record(rooms.SQUARE, THREE)
    finding = find("room.wav", sources, positions=rooms.SQUARE, band=(1000, 3500))
    assert rooms.largest_error(mix.angles, finding.doas_deg, AZIMUTH) > 15 and says(finding, "--method direct-path")


def test_a_talker_too_many_and_a_narrow_band_are_doubted():
    record(rooms.circle(), THREE[:1])
    assert says(find("room.wav", 2, "direct-path", positions=rooms.circle()), "fewer")
    assert says(find("room.wav", 1, "direct-path", positions=rooms.circle(), band=(500, 3000)), "Leave --band out")


@pytest.mark.parametrize(("span", "expected"), [((-60, 100), [40]), ((200, 350), []), ((100, 200), [160])])
def test_a_talker_outside_the_span_leaves_no_alias_within_it(span, expected):
    record(rooms.circle(), [[40, 0], [160, 0]])
    for sources in (None, len(expected) or None):
        found = find("room.wav", sources, "direct-path", positions=rooms.circle(), span=span).doas_deg
        assert found == pytest.approx(expected, abs=3)


def test_noise_holds_no_talker():
    soundfile.write("x.wav", 0.1 * np.random.default_rng(0).standard_normal((32000, 6)), rooms.RATE)
    assert find("x.wav", None, "direct-path", positions=rooms.circle()).estimate.counted == 0


def test_windows_follow_talkers_who_take_turns(offgrid):
    turns = [record(rooms.line(), [[angle, 0]], seconds=1).samples for angle in (-30, 20)]
    soundfile.write("room.wav", np.vstack([*turns, np.zeros((16000, 4))]), rooms.RATE)
    words = ("--method", "direct-path", "--spacing", 0.04, "--phase", "plus", "--window", "1s", "--hop", "1s")
    table = pd.read_csv(io.StringIO(offgrid("estimate", "room.wav", "--sources", "auto", *words).stdout))
    assert table["doa_deg"].tolist() == pytest.approx([-30, 20, np.nan], abs=3, nan_ok=True)


def test_the_sample_of_cells_is_fair_and_does_not_depend_on_the_blocks():
    rng = np.random.default_rng(0)
    frames = noise(rng, 20, 2, 3000) * np.exp(rng.standard_normal(3000))
    every = onset_cells([frames], 10, 9, 10**6)
    sample = onset_cells([frames], 10, 9, 1000)
    assert len(sample.weights) == 1000 and sample.weights.sum() == pytest.approx(every.weights.sum(), rel=0.05)
    in_pieces = onset_cells(np.array_split(frames, 7, axis=2), 10, 9, 10**6)
    is_past_the_start = every.frames >= 10
    assert np.array_equal(in_pieces.weights[is_past_the_start], every.weights[is_past_the_start])


def test_it_runs_in_a_study_of_recordings(offgrid, inline):
    record(rooms.line(), [[-30, 0], [20, 0]], seconds=4)
    recordings = {"band": [1000, 7500], "phase": "plus", "files": [{"file": "room.wav", "doas": [-30, 20]}]}
    study = {"array": {"M": 4, "spacing": 0.04}, "sources": None, "snapshots": 450, "trials": 2}
    config = write_config(**study, recordings=recordings, grid={"allow_ambiguous": True}, methods=["direct-path"])
    offgrid("run", config, "--out", "run")
    assert load_run("run").summary["rmse_deg"][0] < 3


def test_it_is_scale_free_and_needs_the_frames_of_a_band():
    study = {"array": {"M": 6}, "sources": {"doas": [-21.3]}, "snr_db": 20}
    bins = simulate(study | {"wideband": {"band": [2000, 4000]}}).observation.bins
    for scale in (1e-12, 1, 1e12):
        scaled = Observation.of_bins([replace(one, snapshots=scale * one.snapshots) for one in bins])
        assert estimate(scaled, "direct-path").doas_deg == pytest.approx([-21.3], abs=0.3)
    without = Observation.of_bins([replace(one, snapshots=None) for one in bins])
    assert "needs the frames" in estimate(without, "direct-path").message
    with pytest.raises(InputError, match="several frequencies"):
        estimate(simulate(study).observation, "direct-path")


@pytest.mark.parametrize("name", rooms.REAL_FILES)
def test_real_talkers_are_counted_and_found(recordings, name):
    path, truth = recordings / "respeaker" / name, rooms.REAL_DIRECTIONS[: rooms.REAL_FILES[name]]
    finding = find(path, None, "direct-path", positions=rooms.SQUARE, elevation=True)
    assert len(finding.doas_deg) == len(truth) and rooms.largest_error(truth, finding.estimate.directions, SPHERE) < 5
    default = find(path, len(truth), positions=rooms.SQUARE, elevation=True, band=(1000, 3500))
    assert rooms.largest_error(truth, default.estimate.directions, SPHERE) < 15 or says(default, "direct-path")


@pytest.mark.parametrize("sources", [1, None])
@pytest.mark.parametrize("elevation", [False, True])
def test_one_real_talker_nearby_gets_no_warning(recordings, sources, elevation):
    path = recordings / "respeaker/a180e19_3_1b6ede00.wav"
    assert not find(path, sources, positions=rooms.SQUARE, elevation=elevation, band=(1000, 3500)).warnings


@pytest.mark.parametrize("phase", ["minus", "plus"])
@pytest.mark.parametrize(("distance", "is_near"), [(0.8, True), (50, False)])
def test_a_near_source_is_named_as_such(phase, distance, is_near):
    positions, rng = rooms.line(24, 0.03), np.random.default_rng(0)
    paths = np.hypot(distance * np.cos(0.4), distance * np.sin(0.4) - positions)
    shifts = np.exp(-2j * np.pi * np.outer(np.fft.rfftfreq(4000, 1 / 16000), paths) / 343) / paths
    heard = np.fft.irfft(np.fft.rfft(rng.standard_normal(4000))[:, None] * shifts, axis=0)
    soundfile.write("x.wav", heard / heard.std() / 9 + 0.01 * rng.standard_normal(heard.shape), 16000)
    finding = find("x.wav", spacing=0.03, band=(1000, 5000), phase=phase)
    assert says(finding, "too near", "22.9°", "0.8 m") if is_near else not finding.warnings


@pytest.mark.parametrize(("distance", "is_near"), [(0.8, True), (50, False)])
def test_a_near_tone_within_a_wide_band_is_named_too(distance, is_near):
    paths = np.hypot(distance * np.cos(0.4), distance * np.sin(0.4) - rooms.line(24, 0.03))
    heard = np.sin(2 * np.pi * 2000 * (np.arange(16000)[:, None] / 16000 - paths / 343)) * distance / paths
    soundfile.write("x.wav", heard / 9 + 0.01 * np.random.default_rng(0).standard_normal(heard.shape), 16000)
    finding = find("x.wav", spacing=0.03, band=(1000, 5000))
    assert says(finding, "too near", "22.9°", "0.8 m") if is_near else not says(finding, "too near")


def test_aliasing_is_judged_by_the_frequencies_that_hold_the_signal():
    positions = np.column_stack([np.zeros(6), 0.1 * np.arange(6)])
    soundfile.write("x.wav", sound(positions, bearing(55)), 16000)
    for band in ((500, 4000), (2500, 4000)):
        finding = find("x.wav", spacing=0.1, band=band, phase="plus")
        assert is_right(finding, 55) and not finding.warnings
    assert says(find("x.wav", spacing=0.1, band=(3900, 4000)), "aliases", "Widen --band")
    soundfile.write("x.wav", sound(positions, bearing(55), tone=3500), 16000)
    assert says(find("x.wav", spacing=0.1, band=(500, 4000)), "narrow part of the band", "aliases")
