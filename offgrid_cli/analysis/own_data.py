"""A caller's own matrices as an observation, with the checks that a file would get."""

import numbers
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from offgrid_cli.errors import InputError, warn
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.observation import Observation, all_finite
from offgrid_cli.model.private_arrays import private_array
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.recordings.covariances import has_negative_eigenvalue, is_hermitian
from offgrid_cli.types import Complex


def observation_of(
    snapshots: ArrayLike | None,
    covariance: ArrayLike | None,
    num_snapshots: int | None,
    num_sources: int | None,
    array: Array | None,
    grid: Grid | None,
    phase: str,
) -> Observation:
    """Check a caller's own snapshots or covariance, and return them as an `Observation`, the input of a method.

    Either `snapshots` (sensors × snapshots) is given, or `covariance` with `num_snapshots`. The default array is a
    uniform line at half-wavelength spacing. `phase` is the sign in the data's steering vectors, exp(± j 2π d sin θ /
    λ). With "plus" the data are conjugated, because this package uses "minus".
    """
    _check_arguments(array, grid, phase)
    if num_sources is None or not _is_whole(num_sources):
        raise InputError(f"`num_sources` is {num_sources!r}. Give the number of sources as a whole number.")
    if (snapshots is None) == (covariance is None):
        raise InputError("give either `snapshots`, or `covariance` with `num_snapshots`.")
    name = "snapshots" if covariance is None else "covariance"
    data = _finite_matrix(name, snapshots if covariance is None else covariance, array)
    data = data.conj() if phase == "plus" else data

    if covariance is None:
        if num_snapshots not in (None, data.shape[1]):
            raise InputError(f"there are {data.shape[1]} snapshots, not {num_snapshots}. Leave `num_snapshots` out.")
        _warn_of_the_shape(data, array)
        return Observation.from_snapshots(data, int(num_sources), array or Array.ula(len(data)), grid)
    if num_snapshots is None or not _is_whole(num_snapshots) or num_snapshots < 1:
        raise InputError("a covariance needs `num_snapshots`, the number of snapshots that it was formed from.")
    if not is_hermitian(data):
        raise InputError("the covariance is not square and Hermitian. Form it as X @ X.conj().T / T.")
    data = (data + data.conj().T) / 2  # This removes any asymmetry that rounding has left.
    if has_negative_eigenvalue(data):
        raise InputError("the covariance has a negative eigenvalue. Form it as X @ X.conj().T / T.")
    array = array or Array.ula(len(data))
    return Observation(data, int(num_snapshots), int(num_sources), array, grid or Grid.over(array))


def check_observation(observation: Observation) -> None:
    """Raise an InputError if an observation has no source, a bad covariance, or parts that contradict each other.

    The check is needed because a caller may have built or changed the observation by hand.
    """
    if observation.num_sources < 1:
        raise InputError("`num_sources` must be at least 1. To have it estimated, add count='mdl'.")
    covariance = np.asarray(observation.covariance, dtype=complex)
    if covariance.shape != (observation.array.size,) * 2 or not np.isfinite(covariance).all():
        raise InputError(f"the covariance must be finite and {observation.array.size} × {observation.array.size}.")
    if not observation.band:
        return
    highest_bin = observation.bins[-1]
    if observation.array != highest_bin.array or not np.array_equal(observation.covariance, highest_bin.covariance):
        raise InputError(
            "a wideband observation's covariance and array are those of its highest bin, and a change to them alone "
            "would be lost. Change each of `observation.bins`, and join them with `Observation.of_bins`."
        )


def with_private_array(observation: Observation) -> Observation:
    """Return a copy of the observation with an array and a grid that the caller cannot change.

    Methods cache what they compute for an array and a grid. If the caller changed either of them afterwards, the cached
    values would give wrong results.
    """
    if len(observation.grid.spans) != observation.array.space.axes:
        raise InputError("the grid and the array differ in their number of angles. Use `Grid.over(array)`.")
    bins = []
    for bin_ in observation.bins:
        covariance = np.ascontiguousarray(bin_.covariance, dtype=complex)
        array = private_array(bin_.array, bin_.grid)
        bins.append(replace(bin_, covariance=covariance, array=array, grid=_first_equal(replace(bin_.grid))))
    return Observation.of_bins(bins)


@lru_cache(maxsize=8)
def _first_equal(grid: Grid) -> Grid:
    """Return the first grid equal to this one that was passed, which has its points computed already."""
    return grid


def _check_arguments(array: Any, grid: Any, phase: Any) -> None:
    """Raise an InputError unless `array` is an Array or None, `grid` is a Grid or None, and `phase` is a known sign."""
    if array is not None and not isinstance(array, Array):
        raise InputError(
            f"`array` is a {type(array).__name__}. Give an Array, as in Array.ula(10) or Array(positions)."
        )
    if grid is not None and not isinstance(grid, Grid):
        raise InputError(f"`grid` is a {type(grid).__name__}. Give a Grid, as in Grid.over(array, N=720).")
    if phase == "plus" and array is not None and not array.is_ideal:
        raise InputError("the array has a response of its own, which sets the sign of the phase. Leave `phase` out.")
    if phase not in ("minus", "plus"):
        raise InputError(f'`phase` is {phase!r}. Give "minus" or "plus", the sign in exp(± j 2π d sin θ / λ).')


def _is_whole(value: Any) -> bool:
    """Return whether a value is a whole number, such as 2 or 2.0."""
    return isinstance(value, int) or (isinstance(value, numbers.Real) and float(value).is_integer())


def _finite_matrix(name: str, values: ArrayLike | None, array: Array | None) -> Complex:
    """Return a caller's `values` as a complex matrix with a row for each sensor. A vector becomes one column.

    An InputError is raised if the values are not finite numbers, or do not fit `array`, where one is given. `name` is
    the name of the caller's argument, for the messages.
    """
    try:
        data = np.array(values, dtype=complex)
    except (TypeError, ValueError):
        raise InputError(f"`{name}` is not a matrix of numbers. Give one, with a row for each sensor.") from None
    data = data[:, None] if data.ndim == 1 else data
    if data.ndim != 2 or not data.size or (array is not None and len(data) != array.size):
        is_transposed = data.ndim == 2 and array is not None and data.shape[1] == array.size
        advice = ": transpose it with .T" if is_transposed else ""
        raise InputError(f"`{name}` has shape {data.shape}. Give a row for each sensor{advice}.")
    if not all_finite(data):
        row, column = np.argwhere(~np.isfinite(data))[0]
        raise InputError(f"{name}[{row}, {column}] is NaN or infinite. Correct or remove it.")
    return data


def _warn_of_the_shape(snapshots: Complex, array: Array | None) -> None:
    """Warn if a matrix of snapshots (sensors × snapshots) seems to be transposed, or seems to be a covariance.

    It seems transposed if it has more rows than columns, and no `array` says how many sensors there are.
    """
    rows, columns = snapshots.shape
    if array is None and rows > columns > 1:
        warn(
            f"the snapshots were taken for {rows} sensors and {columns} snapshots, and look transposed. If they are, "
            f"pass snapshots.T; if not, pass array=Array.ula({rows})."
        )
    elif rows == columns and snapshots.imag.any() and is_hermitian(snapshots):
        warn("the snapshots are a Hermitian matrix. If that is a covariance, pass covariance= and num_snapshots=.")
