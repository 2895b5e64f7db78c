"""Spatial smoothing, forward-backward averaging and the co-array, which any method can run behind."""

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from offgrid_cli.model.arrays import Array, mirror_of
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.rectangles import rectangle_of
from offgrid_cli.types import Complex, Integers

Smooth = int | list[int] | None


def obstacle(setting: Setting, smooth: Smooth, forward_backward: bool, coarray: bool | str) -> str | None:
    array = setting.array
    if coarray:
        if not array.is_line:
            return "`coarray` needs a line array. Leave it out."
        array = _virtual_line(array)[0]
    if smooth:
        if (places := _places(array)) is None:
            return "spatial smoothing needs a uniform line or rectangle. Leave `smooth` out."
        if np.size(smooth) > places.ndim:
            return "a line's sub-arrays have one side. Give `smooth` one number."
        if np.any(np.greater(smooth, places.shape)):
            sizes = " × ".join(map(str, places.shape))
            return f"sub-arrays of {smooth} do not fit in {sizes} sensors. Make `smooth` smaller."
        if np.min(smooth) < array.space.axes:
            return "a sub-array one sensor wide cannot tell two angles. Make both sides of `smooth` at least 2."
    if forward_backward and mirror_of(array) is None:
        return "forward-backward averaging needs an array that is symmetric about its centre. Leave it out."
    return None


def prepared_setting(setting: Setting, smooth: Smooth, forward_backward: bool, coarray: bool | str) -> Setting:
    """The array that the method will see, and the number of snapshots behind its covariance."""
    array = _virtual_line(setting.array)[0] if coarray else setting.array
    copies = 1 + forward_backward
    if smooth:
        array, parts = _sub_arrays(array, *np.ravel(smooth).tolist())
        copies *= len(parts)
    return setting._replace(array=array, num_snapshots=copies * setting.num_snapshots)


def prepare(observation: Observation, smooth: Smooth, forward_backward: bool, coarray: bool | str) -> Observation:
    if not (smooth or forward_backward or coarray):
        return observation
    covariance, whole = observation.covariance, observation.array
    array, grid, sources, snapshots, _ = prepared_setting(observation.setting, smooth, forward_backward, coarray)
    if coarray:
        covariance, whole = _augment(covariance, whole, coarray == "direct"), _virtual_line(whole)[0]
    if smooth:
        parts = _sub_arrays(whole, *np.ravel(smooth).tolist())[1]
        covariance = np.asarray(sum(covariance[part[:, None], part] for part in parts)) / len(parts)
    if forward_backward:
        mirror = mirror_of(array)
        assert mirror is not None
        covariance = (covariance + covariance[np.ix_(mirror, mirror)].conj()) / 2
    return Observation(
        np.ascontiguousarray(covariance), snapshots, sources, array, grid, seed=observation.seed,
        frequency=observation.frequency,
    )  # fmt: skip


def _augment(covariance: Complex, array: Array, direct: bool) -> Complex:
    """The root of the spatially smoothed co-array covariance (Pal and Vaidyanathan 2010).

    Or the Toeplitz matrix of the lags itself (Pillai, Bar-Ness and Haber 1985), with noise added if it is indefinite.
    """
    line, lags = _virtual_line(array)
    on_line = (lags >= 0) & (lags < line.size)
    places, entries = lags[on_line], covariance[on_line]
    means = (np.bincount(places, entries.real) + 1j * np.bincount(places, entries.imag)) / np.bincount(places)
    index = np.arange(line.size)[:, None] - np.arange(line.size)
    values, vectors = np.linalg.eigh(np.where(index >= 0, means[abs(index)], means[abs(index)].conj()))
    return np.asarray((vectors * (values - min(1.01 * values[0], 0) if direct else np.abs(values))) @ vectors.conj().T)


@lru_cache(maxsize=256)
def _virtual_line(array: Array) -> tuple[Array, Integers]:
    """The uniform line that the lags fill without a hole, and each pair's lag on it (−1 if off it)."""
    steps = np.subtract.outer(array.positions, array.positions) / array.smallest_gap
    lags = np.where(np.abs(steps - np.round(steps)) < 1e-6, np.round(steps), -1).astype(int)
    present = set(lags.ravel().tolist())
    size = next(lag for lag in range(len(present) + 1) if lag not in present)
    return Array.ula(size, array.smallest_gap), lags


def _places(array: Array) -> Integers | None:
    """The sensor at each place of a uniform line or rectangle."""
    if array.spacing is not None:
        return np.arange(array.size)
    return rectangle.sensors if (rectangle := rectangle_of(array)) else None


@lru_cache(maxsize=256)
def _sub_arrays(array: Array, *sides: int) -> tuple[Array, Integers]:
    """The first one, and a row with the sensors of each."""
    places = _places(array)
    assert places is not None
    shape = tuple(np.broadcast_to(sides, places.ndim).tolist())
    parts = sliding_window_view(places, shape).reshape(-1, np.prod(shape))
    return Array(array.positions[parts[0]]), parts
