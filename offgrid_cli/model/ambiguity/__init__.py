"""Whether an array can tell all the directions of a grid apart.

Two directions are aliases if the array has the same steering vector for both, up to a common phase.
"""

from offgrid_cli.model.ambiguity.one_angle import describe_one_angle_ambiguity
from offgrid_cli.model.ambiguity.two_angles import describe_two_angle_ambiguity
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.model.spaces.sky_grid import SkyGrid

# An alias moves with the frequency, and the true direction does not. Once it has moved by half a beam across the band,
# the band's mean response to it is about a quarter below that to the true direction.
LEAST_ALIAS_MOVEMENT_BEAMS = 0.5
# In wavelengths. An array that is less than half a wavelength across has no grating lobes.
ALIAS_FREE_APERTURE = 0.4


def describe_ambiguity(array: Array, grid: Grid) -> str | None:
    """Say which directions of the grid look alike to the array, in words that can open a message.

    Returns None if no directions look alike. It also returns None if nothing is known about the structure of the
    steering vectors, as with a user's own response, because such an array cannot be judged.
    """
    if not array.steering_structure:
        return None
    # A response with any known structure is judged as a plane wave at the same positions.
    plane_wave_array = array if "plane wave" in array.steering_structure else Array(array.positions)
    direction_grid = grid.of_directions
    if isinstance(direction_grid, SkyGrid):
        return describe_two_angle_ambiguity(plane_wave_array, direction_grid)
    return describe_one_angle_ambiguity(plane_wave_array, direction_grid)


def describe_band_ambiguity(array: Array, grid: Grid, relative_bandwidth: float) -> str | None:
    """Say which directions of the grid look alike at every frequency of a band, or return None if none do.

    `array` is in the wavelengths of the highest frequency, and `relative_bandwidth` is the band's width divided by that
    frequency. A grating lobe moves with the frequency, so it does no harm if the band moves it far enough.
    """
    aperture = array.distances.max()
    alias_movement_beams = relative_bandwidth * aperture / array.smallest_gap
    if aperture > ALIAS_FREE_APERTURE and alias_movement_beams >= LEAST_ALIAS_MOVEMENT_BEAMS:
        # The band resolves the grating lobes, but not a symmetry such as front and back. A shrunken copy of the array
        # has the same symmetries and no grating lobes.
        array = Array(array.positions * ALIAS_FREE_APERTURE / aperture)
    return describe_ambiguity(array, grid)
