"""The near field: accuracy against the bounds, speed against a plain MUSIC scan, and the real recordings."""

import os
import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np

import offgrid_cli as og
from benchmarks.common import ROOT, duration, report, side_by_side, solving, timed
from tests.shared.large_and_near import NEAR_LINES, near, over_bounds, panel

TRIALS = 1000
# The first two sources of each are at one angle. The scenarios take the first one to five.
SCENARIOS = {
    "a line of 15": near(15, [10, 10, -45, 50, -18], [6, 14, 8, 9, 12], 10),
    "a line of 64": near(64, [10, 10, -30, 40, -55], [40, 120, 60, 80, 50], 0, 50),
    "a line of 256": near(256, [10, 10, -30, 40, -55], [350, 1200, 300, 800, 400], -10, 50),
    "a circle of 32": near({"type": "uca", "M": 32}, [100, 100, 10, 200, 300], [6, 14, 8, 10, 12], 10, spreading=True),
    "8 × 8": near(panel(8), [30, 30, 150, 250, 320], [6, 14, 8, 10, 7], 10, elevations=[50, 50, 40, 70, 35]),
}
PICTURE = ROOT / "docs/figures/near_field_rmse.png"
OFFICE = ((5, -2.1, 0.624), (8, -1.6, 0.915))  # each source's number, and its published angle and distance


def with_first_sources(scenario: dict, count: int) -> dict:
    sources = {key: value[:count] if isinstance(value, list) else value for key, value in scenario["sources"].items()}
    return scenario | {"sources": sources}


def plain_music(covariance: np.ndarray, steering: np.ndarray, count: int) -> np.ndarray:
    noise_subspace = np.linalg.eigh(covariance)[1][:, :-count]
    return 1 / np.sum(np.abs(noise_subspace.conj().T @ steering) ** 2, axis=0)


def draw_bundled_study() -> None:
    """Run the study of where the plane-wave model breaks down, and copy its figure to the docs."""
    with tempfile.TemporaryDirectory() as folder:
        og.plot(og.run(ROOT / "configs/near_field.yaml", Path(folder, "run")), ["png"])
        shutil.copyfile(Path(folder, "run/figures/rmse.png"), PICTURE)


def main() -> None:
    draw_bundled_study()
    errors = []
    for scenario, of_angle, of_distance in NEAR_LINES:
        bounds = og.bound(scenario)
        errors += [bounds["matched"] / of_angle - 1, bounds["matched_distance"] / of_distance - 1]
    report("The bounds' largest relative difference from the reference", np.abs(errors).max(), at_most=1e-3)

    print(f"sparse-ml: RMSE over the bound, the worst of 1 to 5 sources ({TRIALS:,} trials each)")
    for name, scenario in SCENARIOS.items():
        ratios = [over_bounds("sparse-ml", with_first_sources(scenario, count), TRIALS) for count in range(1, 6)]
        for what, ratio in zip(("angle", "distance"), np.max(ratios, axis=0), strict=True):
            report(f"{name}, {what}", ratio, at_most=1.1)

    print("The other methods on a line of 15: RMSE over the bound in angle, and in distance (200 trials)")
    refined = [(name, {"refine": True}) for name in ("music", "capon", "bartlett", "omp")]
    for name, options in (*refined, ("active-set", {}), ("active-set", {"weighted": True})):
        of_angle, of_distance = over_bounds(name, NEAR_LINES[0][0], 200, **options)
        report(f"{name} {options}", of_angle, note=f"{of_distance:.3g}")

    print("sparse-ml on a line of 256: faster than NumPy's MUSIC, whose steering vectors are computed in advance")
    for grid in ({}, {"N": 512}):
        scenario = NEAR_LINES[2][0] | {"grid": grid}
        observation = og.simulate(scenario).observation
        steering = observation.array.steering(observation.grid.locations)
        scan = timed(lambda o=observation, s=steering: plain_music(o.covariance, s, 3))
        ours, theirs = side_by_side(solving("sparse-ml", scenario, 10), scan, rounds=5)
        note = f"{duration(ours)} against {duration(theirs)}"
        report(f"on {observation.grid.size:,} grid points", theirs / ours, at_least=10, note=note)

    if "OFFGRID_RECORDINGS" in os.environ:
        print("The office, with all 32 microphones: the errors of angle and of distance")
        for number, angle, distance in OFFICE:
            file = Path(os.environ["OFFGRID_RECORDINGS"], f"polimi/rir_source_{number}_first4096.wav")
            with warnings.catch_warnings(action="ignore"):
                found = og.estimate_file(file, 1, spacing=0.03, band=(1000, 5000), distance_span=(0.3, 3))
            report(f"source {number}, degrees", abs(found.doas_deg[0] - angle), at_most=2)
            report(f"source {number}, metres", abs(found.distances[0] - distance), at_most=0.12)
