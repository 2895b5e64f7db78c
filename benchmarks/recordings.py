"""Every method on real recordings, which are looked for in the folder named by OFFGRID_RECORDINGS."""

import os
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from offgrid_cli import InputError, OffgridWarning, estimate_file
from offgrid_cli.analysis.estimation import DEFAULT_METHOD
from offgrid_cli.methods.registry import METHODS, method_type
from offgrid_cli.model.directions import SPHERE


class Case(NamedTuple):
    file: str
    truth: tuple[float, ...]
    flags: dict
    tolerance: float = 3.5
    options: dict | None = None

    @property
    def name(self) -> str:
        return f"{self.file} {self.flags.get('channels', '')}".strip()


RADIO = {"spacing": 0.07935, "frequency": 3.55e9, "span": (-32, 32)}
OFFICE = {"spacing": 0.03, "band": (1000, 5000), "phase": "plus"}
SQUARE = (0.02285 * np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]])).tolist()
CASES = (
    *(Case(f"powder/client_x{n}_row3.npy", (truth,), RADIO) for n, truth in ((1, -11.8), (4, 13.1), (5, 21.1))),
    Case("radar/realData_demo.mat", (0, 7), {"phase": "plus"}, 0.5, {"smooth": 43}),
    *(
        Case(f"polimi/rir_source_{n}_first4096.wav", (truth,), OFFICE | {"channels": f"{8 * part + 1}-{8 * part + 8}"})
        for n, truths in ((5, (28.4, 8.8, -12.9, -31.6)), (8, (20.1, 5.9, -9.1, -22.9)))
        for part, truth in enumerate(truths)
    ),
    Case("respeaker/a180e19_3_1b6ede00.wav", (180,), {"positions": SQUARE, "band": (1000, 3500), "phase": "plus"}, 5),
)
RADIO_SKY = {"frequency": 3.55e9, "phase": "plus", "span": (-40, 40), "elevation_span": (-60, -20)}
SKY_CASES = (
    *(
        Case(f"powder/client_x{n}_all24.npy", truth, RADIO_SKY)
        for n, truth in ((1, (-15.45, -40.0)), (4, (17.72, -41.9)), (5, (27.88, -39.78)))
    ),
    Case(CASES[-1].file, (180, 20), {"positions": SQUARE, "band": (1000, 3700), "elevation": True}, 5),
)


def sky_error(folder: Path, case: Case, method: str, **options: object) -> float:
    """Along the great circle."""
    flags = {"positions": folder / "powder/positions.csv"} | case.flags
    try:
        found = estimate_file(folder / case.file, 1, method, options, **flags).estimate.directions
    except InputError:
        return np.nan
    return float(SPHERE.distance(found[0], np.array(case.truth)))


def angles(folder: Path, case: Case, method: str) -> np.ndarray:
    try:
        return estimate_file(folder / case.file, len(case.truth), method, case.options, **case.flags).doas_deg
    except InputError:
        return np.empty(0)


def error(folder: Path, case: Case, method: str) -> float:
    """The largest distance from a truth to the nearest angle found; infinite if there is none."""
    distances = np.abs(np.subtract.outer(case.truth, angles(folder, case, method)))
    return float(distances.min(axis=1, initial=np.inf).max())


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
    for method in (name for name in METHODS if method_type(name).serves_two_angles and name != "cvx"):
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
