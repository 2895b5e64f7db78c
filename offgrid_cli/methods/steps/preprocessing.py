"""Spatial smoothing, forward-backward averaging and the co-array, which any method can run behind."""

from functools import lru_cache

import numpy as np

from offgrid_cli.model.arrays import Array, mirror_of
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.types import Complex, Integers


def obstacle(setting: Setting, smooth: int | None, forward_backward: bool, coarray: bool) -> str | None:
    array = setting.array
    if coarray:
        if array.is_planar:
            return "`coarray` needs a line array. Leave it out."
        array = _virtual_line(array)[0]
    if smooth and array.spacing is None:
        return "spatial smoothing needs a uniform line. Leave `smooth` out."
    if smooth and smooth > array.size:
        return f"sub-arrays of {smooth} do not fit in {array.size} sensors. Make `smooth` smaller."
    if forward_backward and mirror_of(array) is None:
        return "forward-backward averaging needs an array that is symmetric about its centre. Leave it out."
    return None


def prepared_setting(setting: Setting, smooth: int | None, forward_backward: bool, coarray: bool) -> Setting:
    """The array that the method will see, and the number of snapshots behind its covariance."""
    array = _virtual_line(setting.array)[0] if coarray else setting.array
    copies = 1 + forward_backward
    if smooth:
        copies *= array.size - smooth + 1
        array = _head(array, smooth)
    return Setting(array, setting.grid, setting.num_sources, copies * setting.num_snapshots)


def prepare(observation: Observation, smooth: int | None, forward_backward: bool, coarray: bool) -> Observation:
    if not (smooth or forward_backward or coarray):
        return observation
    covariance = observation.covariance
    array, grid, sources, snapshots = prepared_setting(observation.setting, smooth, forward_backward, coarray)
    if coarray:
        covariance = _augment(covariance, observation.array)
    if smooth:
        starts = range(len(covariance) - smooth + 1)
        covariance = np.asarray(sum(covariance[i : i + smooth, i : i + smooth] for i in starts)) / len(starts)
    if forward_backward:
        mirror = mirror_of(array)
        assert mirror is not None
        covariance = (covariance + covariance[np.ix_(mirror, mirror)].conj()) / 2
    return Observation(np.ascontiguousarray(covariance), snapshots, sources, array, grid, seed=observation.seed)


def _augment(covariance: Complex, array: Array) -> Complex:
    """The root of the spatially smoothed co-array covariance (Pal and Vaidyanathan 2010)."""
    line, lags = _virtual_line(array)
    on_line = (lags >= 0) & (lags < line.size)
    places, entries = lags[on_line], covariance[on_line]
    means = (np.bincount(places, entries.real) + 1j * np.bincount(places, entries.imag)) / np.bincount(places)
    index = np.arange(line.size)[:, None] - np.arange(line.size)
    values, vectors = np.linalg.eigh(np.where(index >= 0, means[abs(index)], means[abs(index)].conj()))
    return np.asarray((vectors * np.abs(values)) @ vectors.conj().T)


@lru_cache(maxsize=256)
def _virtual_line(array: Array) -> tuple[Array, Integers]:
    """The uniform line that the lags fill without a hole, and each pair's lag on it (−1 if off it)."""
    steps = np.subtract.outer(array.positions, array.positions) / array.smallest_gap
    lags = np.where(np.abs(steps - np.round(steps)) < 1e-6, np.round(steps), -1).astype(int)
    present = set(lags.ravel().tolist())
    size = next(lag for lag in range(len(present) + 1) if lag not in present)
    return Array.ula(size, array.smallest_gap), lags


@lru_cache(maxsize=256)
def _head(array: Array, size: int) -> Array:
    return Array(array.positions[:size])
