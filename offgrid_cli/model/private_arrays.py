"""Arrays that a user's code has made, as copies that are safe to keep in a cache and to give to a method."""

import numpy as np

from offgrid_cli.model.arrays import Array
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.types import Complex, Real

# A subclass's steering vectors count as a plane wave's if they agree this closely, which allows for rounding alone, in
# up to this many directions of the grid.
ROUNDING_OF_STEERING = 1e-9
COMPARED_DIRECTIONS = 1000


def private_array(array: Array, grid: Grid) -> Array:
    """Return an array with the same steering vectors on the grid, to which the user's code has not written."""
    return _with_own_steering(array, grid) if array.overrides_steering else array.interned()


def _with_own_steering(array: Array, grid: Grid) -> Array:
    """Convert an instance of a user's subclass of `Array`, which overrides `steering`, to a plain `Array`.

    The result normally calls the subclass's `steering`. But those vectors may differ from a plane wave's only by one
    constant gain and by a phase for each direction, as when the phase centre is moved. Such data fit the plane-wave
    model too. An ordinary plane-wave array is then returned, because every method applies to that.
    """

    def response(positions: Real, angles_deg: Real) -> Complex:
        """Return the subclass's steering vectors. `positions` is ignored, because the subclass has its own."""
        if angles_deg.ndim == 2 and array.space.kind == "two angles":
            return array.steering(angles_deg[:, 0], angles_deg[:, 1])
        return array.steering(angles_deg)

    with_own_response = Array(array.positions, response, array.space)
    if array.space.other_coordinates or with_own_response.combines_sensors:
        return with_own_response
    plane_wave = Array(array.positions).interned()
    locations = grid.locations[:: grid.size // COMPARED_DIRECTIONS + 1]
    # The ratios are sensors × directions.
    ratios = with_own_response.steering(locations) / plane_wave.steering(locations)
    tolerance = ROUNDING_OF_STEERING * np.abs(ratios).max()
    is_same_at_every_sensor = np.abs(ratios - ratios[0]).max() < tolerance
    if is_same_at_every_sensor and np.ptp(np.abs(ratios)) < tolerance:  # The gain is also the same in every direction.
        return plane_wave
    return with_own_response
