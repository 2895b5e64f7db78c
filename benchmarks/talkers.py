"""`direct-path` on talkers in rooms, and how often the default method is wrong there in silence.

The real recordings are looked for under OFFGRID_RECORDINGS. If OFFGRID_SPEECH names a folder of 16 kHz WAV files of
clean speech, the simulated rooms are measured with those voices too.
"""

import os
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import soundfile

from benchmarks.common import report
from offgrid_cli import OffgridWarning, estimate_file
from offgrid_cli.analysis.talkers import FRAME_SECONDS, SPEECH_BAND
from offgrid_cli.methods.speech.direct_path import DirectPathOptions
from offgrid_cli.model.spaces.one_angle import AZIMUTH, BROADSIDE
from offgrid_cli.model.spaces.sphere import SPHERE
from tests.recordings import rooms

ROOMS = 40  # for each array and number of talkers
FAR_OFF, USUAL_BAND = 15.0, (1000, 3500)
ARRAYS = {
    "line of 4": lambda rng: rooms.line(4, rng.choice([0.035, 0.04, 0.05, 0.08])),
    "circle of 6": lambda rng: rooms.circle(6, rng.choice([0.035, 0.0463, 0.05, 0.1])),
}


def moved_settings() -> Iterator[tuple[str, dict, dict]]:
    """Each setting a third down and a third up: its name, the method's options and the flags."""
    for factor in (2 / 3, 4 / 3):
        for name in ("rise", "look_back", "mismatch", "cells"):
            default = DirectPathOptions.model_fields[name].default
            yield f"{name} × {factor:.2f}", {name: type(default)(factor * default)}, {}
        yield f"frame × {factor:.2f}", {}, {"frame": round(factor * FRAME_SECONDS * rooms.RATE)}
        low, high = SPEECH_BAND
        yield f"bottom of the band × {factor:.2f}", {}, {"band": (factor * low, high)}
        yield f"top of the band × {factor:.2f}", {}, {"band": (low, min(factor * high, rooms.RATE / 2))}


def real_error(path: Path, count: int, method: str, options: dict, **flags: object) -> tuple[float, str]:
    """Along the great circle, and the warnings."""
    finding = estimate_file(path, count, method, options, positions=rooms.SQUARE, elevation=True, **flags)
    error = rooms.largest_error(rooms.REAL_DIRECTIONS[:count], finding.estimate.directions, SPHERE)
    return error, " ".join(finding.warnings)


def real_recordings(folder: Path) -> list[tuple[float, str]]:
    """Returns the default method's errors, each with its warnings."""
    print("| Recording | direct-path | Worst with a setting moved | Counted | sparse-ml | Warned |")
    defaults, worst = [], 0.0
    for name, count in {"a180e19_3_1b6ede00.wav": 1, **rooms.REAL_FILES}.items():
        path = folder / name
        moved = max(
            (real_error(path, count, "direct-path", options, **flags)[0], setting)
            for setting, options, flags in moved_settings()
        )
        counted = len(estimate_file(path, None, "direct-path", positions=rooms.SQUARE, elevation=True).doas_deg)
        defaults.append(real_error(path, count, "sparse-ml", {}, band=USUAL_BAND))
        error = real_error(path, count, "direct-path", {})[0]
        worst = max(worst, error, moved[0])
        default, warned = defaults[-1]
        print(f"| {name} | {error:.1f} | {moved[0]:.1f} ({moved[1]}) | {counted} | {default:.1f} | {bool(warned)} |")
    report("largest error of direct-path, degrees", worst, at_most=10)
    return defaults


def random_mix(rng: np.random.Generator, positions: np.ndarray, count: int, voice: Callable) -> rooms.Mix:
    """Within ±60° and 25° apart on a line, and 30° apart on a circle. In half the rooms they are up to 30° high."""
    span, separation = ((-60, 60), 25) if positions.ndim == 1 else ((0, 360), 30)
    while True:
        azimuths = rng.uniform(*span, count)
        if np.count_nonzero(AZIMUTH.distance(azimuths[:, None], azimuths) < separation) == count:
            break
    directions = np.column_stack([azimuths, rng.integers(2) * rng.uniform(0, 30, count)])
    return rooms.mix(rng, positions, directions, rng.uniform(0.2, 0.6), rng.uniform(3, 5), voice)


def simulated_rooms(path: Path, voice: Callable) -> list[tuple[float, str]]:
    """Returns the default method's errors, each with its warnings."""
    defaults = []
    for number, (name, layout) in enumerate(ARRAYS.items()):
        rng, errors, right_counts = np.random.default_rng([2026, number]), [], []
        for count in [2, 3] * ROOMS:
            mix = random_mix(rng, layout(rng), count, voice)
            soundfile.write(path, mix.samples, rooms.RATE)
            flags, space = {"positions": mix.positions, "phase": "plus"}, BROADSIDE if number == 0 else AZIMUTH
            errors.append(
                rooms.largest_error(mix.angles, estimate_file(path, count, "direct-path", **flags).doas_deg, space)
            )
            right_counts.append(len(estimate_file(path, None, "direct-path", **flags).doas_deg) == count)
            for sources in (count, None):
                finding = estimate_file(path, sources, band=USUAL_BAND, **flags)
                defaults.append((rooms.largest_error(mix.angles, finding.doas_deg, space), " ".join(finding.warnings)))
        note = f"of {len(errors)}; the count is right in {np.mean(right_counts):.0%}"
        report(f"{name}: rooms with every talker within 5°", np.mean(np.less(errors, 5)), at_least=0.9, note=note)
    return defaults


def recorded_voices(folder: Path) -> Callable:
    """Each subfolder is one voice. The talkers of a room take the voices in turn, from a random place."""
    files = sorted(folder.rglob("*.wav"))
    voices = [
        np.concatenate([soundfile.read(path)[0] for path in files if path.parent == parent])
        for parent in sorted({path.parent for path in files})
    ]

    def voice(rng: np.random.Generator, length: int) -> np.ndarray:
        voices.append(voices.pop(0))
        return np.resize(np.roll(voices[0], rng.integers(len(voices[0]))), length)

    return voice


def main() -> None:
    warnings.simplefilter("ignore", OffgridWarning)
    defaults, voices = [], {"synthetic syllables": rooms.syllables}
    if "OFFGRID_RECORDINGS" in os.environ:
        defaults += real_recordings(Path(os.environ["OFFGRID_RECORDINGS"], "respeaker"))
    if "OFFGRID_SPEECH" in os.environ:
        voices["recorded speech"] = recorded_voices(Path(os.environ["OFFGRID_SPEECH"]))
    with tempfile.TemporaryDirectory() as scratch:
        for name, voice in voices.items():
            print(f"Simulated rooms, with {name}")
            defaults += simulated_rooms(Path(scratch, "room.wav"), voice)
    errors, warned = np.array([error for error, _ in defaults]), np.array([bool(text) for _, text in defaults])
    by_the_check = np.array(["direct-path" in text for _, text in defaults])
    print("The default method, told the number of talkers or counting them")
    far_off, right = errors > FAR_OFF, errors < 5
    report(
        f"over {FAR_OFF:g}° off without a warning", 1 - warned[far_off].mean(), at_most=0.05, note=f"of {far_off.sum()}"
    )
    report("within 5° with a warning", warned[right].mean(), note=f"of {right.sum()}")
    report("within 5° with a warning from direct-path", by_the_check[right].mean())
