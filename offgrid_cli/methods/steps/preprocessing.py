"""Spatial smoothing, forward-backward averaging and the co-array, which any method can run behind."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from offgrid_cli.model.arrays import POSITION_TOLERANCE, Array, mirror_of
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.rectangles import rectangle_of
from offgrid_cli.types import Complex, Integers

# An indefinite matrix is shifted by this many times its lowest eigenvalue, which leaves it just positive definite.
DEFINITE_MARGIN = 1.01


class Preprocessing(NamedTuple):
    """The preprocessing options. The steps run in this order: co-array, smoothing, forward-backward averaging."""

    smooth: int | list[int] | None
    forward_backward: bool
    coarray: bool | str

    def why_unsupported(self, setting: Setting) -> str | None:
        """Return why the chosen preprocessing does not apply to the array, and what to do; or None if it applies."""
        array = setting.array
        if any(self) and array.space.kind == "near field":
            return (
                "`smooth`, `forward_backward` and `coarray` need plane waves, and here the sources have distances. "
                "Leave them out, or set `grid.far_field: true`."
            )
        if any(self) and "plane wave" not in array.steering_structure:
            return (
                "`smooth`, `forward_backward` and `coarray` need the steering vectors of a plane wave, and this array "
                "has a response of its own. Leave them out."
            )
        if self.coarray:
            if not array.is_line:
                return "`coarray` needs a line array. Leave it out."
            array = _virtual_line(array).array
        if self.smooth and (reason := _why_cannot_smooth(array, self.smooth)):
            return reason
        if self.forward_backward and mirror_of(array) is None:
            return "forward-backward averaging needs an array that is symmetric about its centre. Leave it out."
        return None

    def setting_after(self, setting: Setting) -> Setting:
        """Return `setting` with the array and the number of snapshots that a method sees after preprocessing.

        The array becomes the co-array's uniform line, or one sub-array. Each sub-array that is averaged counts as a
        further set of snapshots, and forward-backward averaging doubles their number.
        """
        array, snapshots = setting.array, setting.num_snapshots
        if self.coarray:
            array = _virtual_line(array).array
        if self.smooth:
            array, members = self._sub_arrays(array)
            snapshots *= len(members)
        if self.forward_backward:
            snapshots *= 2
        return setting._replace(array=array, num_snapshots=snapshots)

    def apply(self, observation: Observation) -> Observation:
        """Return a narrowband observation after the chosen steps: co-array, smoothing and forward-backward averaging.

        The result has a covariance but no snapshots. Its `num_snapshots` counts each one that was averaged.
        """
        covariance, array, num_snapshots = observation.covariance, observation.array, observation.num_snapshots
        if self.coarray:
            covariance = _coarray_covariance(covariance, array, is_direct=self.coarray == "direct")
            array = _virtual_line(array).array
        if self.smooth:
            array, members = self._sub_arrays(array)
            covariance = np.asarray(sum(covariance[sensors[:, None], sensors] for sensors in members)) / len(members)
            num_snapshots *= len(members)
        if self.forward_backward:
            mirror = mirror_of(array)
            assert mirror is not None
            covariance = (covariance + covariance[np.ix_(mirror, mirror)].conj()) / 2
            num_snapshots *= 2
        return Observation(
            np.ascontiguousarray(covariance),
            num_snapshots,
            observation.num_sources,
            array,
            observation.grid,
            seed=observation.seed,
            frequency=observation.frequency,
        )

    def _sub_arrays(self, array: Array) -> tuple[Array, Integers]:
        """Return the first sub-array of the size that `smooth` gives, and each sub-array's sensor indices."""
        return _sub_arrays(array, tuple(np.ravel(self.smooth or 1).tolist()))


def _why_cannot_smooth(array: Array, sides: int | list[int]) -> str | None:
    """Return why spatial smoothing cannot use sub-arrays of this size, and what to do instead; or None if it can.

    `sides` is the option `smooth`: a number of sensors such as 6, or on a rectangle also two sides such as [3, 4].
    """
    layout = _uniform_layout(array)
    if layout is None:
        return "spatial smoothing needs a uniform line or rectangle. Leave `smooth` out."
    if np.size(sides) > layout.ndim:
        return "a line's sub-arrays have one side. Give `smooth` one number."
    if np.any(np.greater(sides, layout.shape)):
        sizes = " × ".join(map(str, layout.shape))
        return f"sub-arrays of {sides} do not fit in {sizes} sensors. Make `smooth` smaller."
    if np.min(sides) < array.space.direction_axes:
        return "a sub-array one sensor wide cannot tell two angles. Make both sides of `smooth` at least 2."
    return None


def _coarray_covariance(covariance: Complex, array: Array, is_direct: bool) -> Complex:
    """Return the covariance of the co-array: the virtual uniform line with a sensor at each consecutive lag.

    A lag is the difference between two sensors' positions. The entries of `covariance` are averaged for each lag, and
    the means form a Toeplitz matrix. With `is_direct` the result is that matrix (Pillai, Bar-Ness and Haber 1985), plus
    white noise if it has a negative eigenvalue. Otherwise its eigenvalues are replaced by their absolute values, which
    gives the square root of the spatially smoothed covariance (Pal and Vaidyanathan 2010).
    """
    line, pair_lags = _virtual_line(array)
    is_on_line = (pair_lags >= 0) & (pair_lags < line.size)
    lags, entries = pair_lags[is_on_line], covariance[is_on_line]
    means = (np.bincount(lags, entries.real) + 1j * np.bincount(lags, entries.imag)) / np.bincount(lags)
    line_lags = np.arange(line.size)[:, None] - np.arange(line.size)
    toeplitz = np.where(line_lags >= 0, means[abs(line_lags)], means[abs(line_lags)].conj())
    values, vectors = np.linalg.eigh(toeplitz)
    values = values - min(DEFINITE_MARGIN * values[0], 0) if is_direct else np.abs(values)
    return np.asarray((vectors * values) @ vectors.conj().T)


class _VirtualLine(NamedTuple):
    array: Array
    pair_lags: Integers
    """M × M: the lag of each pair of sensors, in steps of the line. It is −1 where that is no whole number."""


@lru_cache(maxsize=256)
def _virtual_line(array: Array) -> _VirtualLine:
    """Return the longest uniform line that a line array's lags fill without a hole, and each sensor pair's lag.

    A lag is the difference between two sensors' positions, in units of the smallest gap. For example, sensors at 0, 1
    and 3 have the lags 0, 1, 2 and 3, and give a line of four. A lag that is not a whole number is given as −1.
    """
    steps = np.subtract.outer(array.positions, array.positions) / array.smallest_gap
    is_whole = np.abs(steps - np.round(steps)) < POSITION_TOLERANCE
    pair_lags = np.where(is_whole, np.round(steps), -1).astype(int)
    present = set(pair_lags.ravel().tolist())
    first_hole = next(lag for lag in range(len(present) + 1) if lag not in present)
    return _VirtualLine(Array.ula(first_hole, array.smallest_gap), pair_lags)


def _uniform_layout(array: Array) -> Integers | None:
    """Return the sensors' indices as a vector for a uniform line, or as a matrix for a rectangle; otherwise None."""
    if array.spacing is not None:
        return np.arange(array.size)
    rectangle = rectangle_of(array)
    return rectangle.sensors if rectangle else None


@lru_cache(maxsize=256)
def _sub_arrays(array: Array, sides: tuple[int, ...]) -> tuple[Array, Integers]:
    """Return the first sub-array for spatial smoothing, and a row of sensor indices for each shifted sub-array.

    `sides` is a sub-array's size in sensors. On a rectangle, a single number serves for both sides.
    """
    layout = _uniform_layout(array)
    assert layout is not None
    shape = tuple(np.broadcast_to(sides, layout.ndim).tolist())
    members = sliding_window_view(layout, shape).reshape(-1, np.prod(shape))
    return Array(array.positions[members[0]]), members
