"""Checking what a user's code returns, so that a malformed answer becomes a failed trial with a clear message."""

from typing import Any

import numpy as np

from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.model.observation import Observation
from offgrid_cli.model.spaces.space import Space
from offgrid_cli.types import Real, Status

LONGEST_MESSAGE = 300  # characters. It is stored for every failed trial.
MOST_ITERATIONS = 2**62  # The count is stored in 64 bits.


def checked_answer(result: Any, observation: Observation, is_counted: bool = False) -> Estimate:
    """Turn what a user's code returned into an Estimate, sorted by angle. A malformed result gives a failed Estimate.

    More angles than the observation has sources are a failure too, unless `is_counted` says that the user's code has
    counted the sources itself.
    """
    space = observation.array.space
    advice = ""
    if space.kind == "near field" and space.direction_axes == 1 and not isinstance(result, tuple | Estimate):
        advice = ". To give distances too, return the tuple (angles, distances)"
    try:
        estimate = _as_estimate(result, observation)
    except (TypeError, ValueError) as error:
        return Estimate.failure(f"returned {error}{advice}"[:LONGEST_MESSAGE])
    found = len(estimate.doas_deg)
    if is_counted:
        estimate.counted = found
    elif found > observation.num_sources:
        return Estimate.failure(f"returned {found} angles for {observation.num_sources} sources{advice}")
    return estimate


def _as_estimate(result: Any, observation: Observation) -> Estimate:
    """Return what a user's code returned as a new Estimate, sorted by angle, with each field in its declared type.

    A malformed result raises a TypeError or a ValueError. The caller puts the word "returned" before the error's
    message. Powers are dropped unless there is one for each source.
    """
    space, grid_size = observation.array.space, observation.grid.size
    locations = _locations_in(result, space)
    order = np.argsort(locations[:, 0])
    if not isinstance(result, Estimate):
        return Estimate.in_space(space, locations[order])
    if result.spectrum is not None and np.shape(result.spectrum) != (grid_size,):
        raise ValueError(f"a spectrum of shape {np.shape(result.spectrum)} for {grid_size} grid points")
    has_powers = result.powers is not None and np.shape(result.powers) == order.shape
    return Estimate.in_space(
        space,
        locations[order],
        powers=np.asarray(result.powers, dtype=float)[order] if has_powers else None,
        noise_power=_optional_float(result.noise_power),
        spectrum=None if result.spectrum is None else np.abs(result.spectrum).astype(float),
        status=Status(result.status),
        iterations=None if result.iterations is None else min(int(result.iterations), MOST_ITERATIONS),
        objective=_optional_float(result.objective),
        gap=_optional_float(result.gap),
        message=str(result.message),
    )


def _locations_in(result: Any, space: Space) -> Real:
    """Return the locations in a user's result, with a row for each source and a column for each coordinate of `space`.

    The result is an Estimate, a list of angles, or a tuple with a list for each coordinate, such as (azimuths,
    elevations). A matrix is not accepted for several coordinates, because a square one could be meant either way round.
    The message of any error is written to follow the word "returned".
    """
    given: list[Any] = [result]  # one item for each coordinate that the result has
    if isinstance(result, Estimate):
        given = [result.doas_deg]
        if space.direction_axes == 2 and result.elevations_deg is not None:
            given.append(result.elevations_deg)
        if space.kind == "near field" and result.distances is not None:
            given.append(result.distances)
        elif space.other_coordinates and result.other_coordinates is not None:
            given += list(np.reshape(result.other_coordinates, (-1, len(space.other_coordinates))).T)
    elif isinstance(result, tuple) and len(result) > 1 and len(result) in (space.axes, space.direction_axes):
        given = list(result)
    if space.kind == "near field" and len(given) == space.direction_axes:  # The method finds only directions.
        given.append(np.full(np.size(given[0]), np.nan))

    if len(given) == space.axes == 1:
        return _as_numbers(given[0])[:, None]
    names = [f"{coordinate.name}s" for coordinate in space.coordinates]
    if len(given) < space.axes:
        if not np.size(given[0]):  # An empty answer means that no source was found.
            return np.empty((0, space.axes))
        raise ValueError(f"no {names[len(given)]}. Return the tuple ({', '.join(names)}), or an Estimate with all")
    columns = [_as_numbers(values) for values in given]
    if len(set(map(len, columns))) > 1:
        raise ValueError(" and ".join(f"{len(column)} {name}" for column, name in zip(columns, names, strict=True)))
    return np.column_stack(columns)


def _as_numbers(given: Any) -> Real:
    """Return a number, a list, a row or a column of real numbers as a vector of floats.

    Anything else raises an error, whose message is written to follow the word "returned".
    """
    try:
        values = np.atleast_1d(np.squeeze(np.asarray(given)))
    except ValueError:
        raise ValueError("a ragged sequence, not a list of angles") from None
    if values.dtype.kind not in "fiu":  # floats, integers and unsigned integers
        kind = "complex numbers" if values.dtype.kind == "c" else type(given).__name__
        raise TypeError(f"{kind}, not angles in degrees")
    if values.ndim > 1:
        raise ValueError(f"an array of shape {values.shape}, not a list of angles")
    return values.astype(float)


def _optional_float(value: Any) -> float | None:
    """Return `value` as a float, or None if it is None."""
    return None if value is None else float(value)
