"""Scenarios that both the tests and the benchmarks use."""

import numpy as np

DOAS = [13.2220, 28.6022]
PAPER = {"array": {"M": 8}, "sources": {"doas": DOAS}, "snapshots": 100, "snr_db": 0}


def line_of(size: int, count: int, snr_db: float, snapshots: int = 100, **sources: object) -> dict:
    """Sources drawn within ±60°, two beams apart or more."""
    drawn = {"K": count, "range": [-60, 60], "min_separation": min(230 / size, 100 / count)}
    return {"array": {"M": size}, "sources": drawn | sources, "snr_db": snr_db, "snapshots": snapshots}


def with_sources(**changes: object) -> dict:
    return PAPER | {"sources": PAPER["sources"] | changes}


RANDOM_ARRAYS = (
    {"M": 4},
    {"M": 8},
    {"M": 11, "spacing": 0.4},
    {"type": "nested", "M": 6},
    {"type": "coprime", "pair": [2, 3]},
    {"type": "mra", "M": 5},
    {"type": "uca", "M": 7},
    {"positions": [0, 0.37, 0.91, 1.3, 2.12]},
    {"positions": [[0, 0], [0.4, 0.1], [0.1, 0.45], [-0.5, 0.3], [0.3, -0.6]]},
)


def random_scenario(number: int) -> dict:
    rng = np.random.default_rng(number)
    array = RANDOM_ARRAYS[number % len(RANDOM_ARRAYS)]
    planar = array.get("type") == "uca" or np.ndim(array.get("positions")) == 2
    return {
        "seed": number,
        "array": array,
        "sources": {"K": int(rng.integers(1, 7 if "type" in array else 4)), "range": [0, 360] if planar else [-90, 90]},
        "snapshots": int(rng.choice([5, 20, 100, 1000])),
        "snr_db": float(rng.uniform(-15, 40)),
        "grid": {"N": int(rng.choice([60, 120, 360]))},
    }


BAND = {"wideband": {"band": [500, 4000]}, "snapshots": 50}
LINE = BAND | {"array": {"M": 8, "spacing": 0.04}, "sources": {"doas": [-20.3, 13.2, 28.6]}}
CIRCLE = BAND | {"array": {"type": "uca", "M": 8, "radius": 0.05}, "sources": {"doas": [359.7, 100.3, 201.2]}}

ARRAYS = {
    "4 × 4": {"type": "ura", "shape": [4, 4]},
    "8 × 8": {"type": "ura", "shape": [8, 8]},
    "a circle of 12": {"type": "uca", "M": 12},
    "16 at random in a cube": {"positions": np.random.default_rng(0).uniform(0, 1.6, (16, 3)).round(3).tolist()},
}
AZIMUTHS, ELEVATIONS = [359.7, 100.3, 201.2, 55.5, 290.9], [88.6, 40.7, 30.2, 21.4, 52.3]


def scenario(array: str, count: int, snr_db: float = 0, **changes: object) -> dict:
    sources = {"doas": AZIMUTHS[:count], "elevations": ELEVATIONS[:count]}
    return {"array": ARRAYS[array], "sources": sources, "snr_db": snr_db} | changes
