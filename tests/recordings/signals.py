"""Recordings with known angles, made without the product's simulator."""

import json
import warnings
from pathlib import Path

import numpy as np

from offgrid_cli import estimate_file

CROSS = 0.04 * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])


def noise(rng, *shape):
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def response(angle, size=4, spacing=0.5):
    return np.exp(-2j * np.pi * spacing * np.arange(size) * np.sin(np.radians(angle)))[:, None]


def radio(*angles, size=4, snapshots=600, snr_db=20, seed=0, spacing=0.5):
    """Sensors by snapshots."""
    rng = np.random.default_rng(seed)
    waves = sum(response(angle, size, spacing) * noise(rng, snapshots) for angle in angles)
    return waves + 10 ** (-snr_db / 20) * noise(rng, size, snapshots)


def sound(positions, towards, tone=None, rate=16000, level=0.05, speed=343):
    """Samples by microphones, of noise or a tone that comes from the unit vector `towards`."""
    rng, length = np.random.default_rng(1), 16000
    source = np.sin(2 * np.pi * tone * np.arange(length) / rate) if tone else rng.standard_normal(length)
    leads = np.asarray(positions) @ towards / speed
    shifts = np.exp(2j * np.pi * np.outer(np.fft.rfftfreq(length, 1 / rate), leads))
    heard = np.fft.irfft(np.fft.rfft(source)[:, None] * shifts, axis=0)
    return (heard + level * rng.standard_normal(heard.shape)) / 8


def bearing(degrees):
    return np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])


def pairs(snapshots):
    """I1 Q1 I2 Q2, a time a row."""
    return np.ascontiguousarray(snapshots.T).view(float)


def write_sigmf(name, data, captures=({},), **fields):
    whole = {"datatype": "cf32_le", "num_channels": 4, "version": "1.2.0"} | fields
    Path(whole.get("dataset", f"{name}.sigmf-data")).write_bytes(data)
    core = lambda one: {f"core:{key}": value for key, value in one.items()}  # noqa: E731
    metadata = {"global": core(whole), "captures": [core({"sample_start": 0} | one) for one in captures]}
    Path(f"{name}.sigmf-meta").write_text(json.dumps(metadata | {"annotations": []}))
    return f"{name}.sigmf-meta"


def cf32(snapshots):
    return snapshots.T.astype("<c8").tobytes()


def find(path, sources=1, method="sparse-ml", **flags):
    if isinstance(path, np.ndarray):
        np.save("x.npy", path)
        path = "x.npy"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return estimate_file(path, sources, method, **flags)


def says(finding, *words):
    return any(all(word in warning for word in words) for warning in finding.warnings)


def is_right(finding, *angles, within=0.5):
    return len(finding.doas_deg) == len(angles) and np.abs(finding.doas_deg - angles).max() < within
