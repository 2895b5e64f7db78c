"""Every method on real recordings, which are looked for in the folder named by OFFGRID_RECORDINGS."""

import os
import tempfile
import warnings
from pathlib import Path

import numpy as np
import soundfile

from offgrid_cli import OffgridWarning, estimate_file
from offgrid_cli.analysis.estimation import DEFAULT_METHOD
from offgrid_cli.methods.registry import METHODS, method_type
from tests.shared.real_recordings import (
    CASES,
    OFFICE,
    RADIO,
    SKY_CASES,
    Case,
    angles,
    error,
    sky_error,
)


def harder_cases(folder: Path, scratch: Path) -> list[Case]:
    """The radar without smoothing, and two real sources at once: pairs of recordings added up."""
    cases = [CASES[3]._replace(options=None)]
    for first, second in ((0, 1), (0, 2), (1, 2)):
        data = [np.load(folder / CASES[index].file) for index in (first, second)]
        path = scratch / f"radio{first}{second}.npy"
        np.save(path, data[0] / data[0].std() + data[1][:, ::-1] / data[1].std())  # reversed, so not coherent
        cases.append(Case(str(path), CASES[first].truth + CASES[second].truth, RADIO))
    for first, second in ((0, 3), (1, 2), (0, 2), (1, 3)):
        one, other = CASES[4 + first], CASES[8 + second]
        (a, rate), (b, _) = (soundfile.read(folder / case.file) for case in (one, other))
        a, b = a[:, 8 * first : 8 * first + 8], b[:, 8 * second : 8 * second + 8]
        path = scratch / f"office{first}{second}.wav"
        soundfile.write(path, np.vstack([a / a.std(), b / b.std()]), rate, "DOUBLE")  # one after the other
        cases.append(Case(str(path), one.truth + other.truth, OFFICE))
    return cases


def main() -> None:
    if "OFFGRID_RECORDINGS" not in os.environ:
        print("Real recordings: skipped, as OFFGRID_RECORDINGS is not set")
        return
    folder = Path(os.environ["OFFGRID_RECORDINGS"])
    warnings.simplefilter("ignore", OffgridWarning)
    shown = (DEFAULT_METHOD, "music", "active-set")
    print(f"| Recording | Truth | {' | '.join(shown)} |")
    for case in CASES:
        found = (", ".join(f"{angle:.1f}" for angle in angles(folder, case, method)) for method in shown)
        print(f"| {case.name} | {', '.join(map(str, case.truth))} | {' | '.join(found)} |")
    print(f"| Error in two angles | {' | '.join(case.name for case in SKY_CASES)} |")
    for method in (name for name in METHODS if "two angles" in method_type(name).capabilities.spaces and name != "cvx"):
        options = {"refine": True} if "refine" in method_type(method).options_type.model_fields else {}
        print(f"| {method} | {' | '.join(f'{sky_error(folder, case, method, **options):.1f}' for case in SKY_CASES)} |")
    counted = [estimate_file(folder / case.file, None, options=case.options, **case.flags) for case in CASES]
    right = sum(len(found.doas_deg) == len(case.truth) for found, case in zip(counted, CASES, strict=True))
    print(f"`--sources auto` is right in {right} of {len(CASES)}")
    with tempfile.TemporaryDirectory() as scratch:
        cases = [*CASES, *harder_cases(folder, Path(scratch))]
        tolerances = np.array([case.tolerance for case in cases])
        errors = {method: np.array([error(folder, case, method) for case in cases]) for method in METHODS}
    print(f"| Method | Within tolerance, of {len(cases)} | Mean error, {len(CASES)} plain cases | Mean error, all |")
    for method, own in sorted(errors.items(), key=lambda item: item[1].mean()):
        print(f"| {method} | {np.sum(own <= tolerances)} | {own[: len(CASES)].mean():.2f} | {own.mean():.2f} |")
