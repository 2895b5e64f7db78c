"""The real recordings with their true angles, and a method's error on each."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from offgrid_cli import InputError, estimate_file
from offgrid_cli.model.spaces.sphere import SPHERE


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
