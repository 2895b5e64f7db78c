"""Scenarios with large arrays and with near sources, and a plain spherical wave to test them against."""

import numpy as np

from offgrid_cli import bound
from offgrid_cli.scoring.matching import match
from offgrid_cli.study.method_specs import find_method
from tests.shared.scores import trials_of


def on_sky(array: dict, count: int, snr_db: float = 0, **changes: object) -> dict:
    sources = {"K": count, "elevation_range": [25, 85], "min_separation": 15}
    return {"array": array, "sources": sources, "snr_db": snr_db} | changes


def panel(rows: int, columns: int | None = None) -> dict:
    return {"type": "ura", "shape": [rows, columns or rows]}


def scattered(size: int, side: float, dimensions: int = 2) -> dict:
    return {"positions": np.random.default_rng(0).uniform(0, side, (size, dimensions)).tolist()}


def near(
    array: int | dict, doas: list, distances: list, snr_db: float, snapshots: int = 100, **sources: object
) -> dict:
    return {
        "array": {"M": array} if isinstance(array, int) else array,
        "sources": {"doas": doas, "distances": distances} | sources,
        "snr_db": snr_db,
        "snapshots": snapshots,
    }


# With each scenario, its bounds on the angle and on the distance, from the Slepian-Bangs formula by central
# differences.
NEAR_LINES = (
    (near(15, [-20, 25], [8, 15], 10), 0.028839, 0.09234),
    (near(64, [-30, 10, 10], [60, 40, 120], 0, 50), 0.013909, 0.50661),
    (near(256, [-30, 10, 40], [300, 500, 1200], -10, 50), 0.005898, 7.4836),
)


def source_points(locations: np.ndarray) -> np.ndarray:
    """A row (x, y, z) for each row of an azimuth, any elevation, and a distance."""
    azimuths = np.radians(locations[:, 0])
    elevations = np.radians(locations[:, 1]) if locations.shape[1] == 3 else 0 * azimuths
    towards = [np.cos(elevations) * np.cos(azimuths), np.cos(elevations) * np.sin(azimuths), np.sin(elevations)]
    return np.transpose(towards) * locations[:, -1:]


def plain_waves(points: np.ndarray, locations: np.ndarray, spreading: bool = False) -> np.ndarray:
    """The responses of sensors at `points` from the origin, written as the docs give them."""
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    paths = np.linalg.norm(points[:, None] - source_points(locations), axis=2)
    return np.exp(2j * np.pi * (paths - locations[:, -1])) * (locations[:, -1] / paths if spreading else 1)


def over_bounds(name: str, scenario: dict, count: int, **options: object) -> tuple[float, float]:
    """The RMSEs of the angle and of the distance, each over its matched bound."""
    method, trials = find_method(name, options).build(), trials_of(scenario, count)
    space, truth = trials[0].observation.array.space, np.array([trial.locations for trial in trials])
    found = match([method(trial.observation, spectrum=False).locations for trial in trials], truth, space)
    bounds = bound(scenario | {"trials": count})
    of_angle = np.sqrt(np.mean(space.distance(found, truth) ** 2)) / bounds["matched"]
    return of_angle, np.sqrt(np.mean((found - truth)[:, :, -1] ** 2)) / bounds["matched_distance"]
