"""The periods of an array's response to plane waves.

Let u be the unit vector towards a source. A period is a shift of u that leaves the steering vector as it is, up to a
common phase. Two directions that differ by a period are aliases.
"""

import math
from functools import lru_cache
from itertools import product

import numpy as np

from offgrid_cli.model.arrays import Array
from offgrid_cli.model.response.plane_wave import array_factor
from offgrid_cli.types import Real

# Steering vectors a and b count as the same if |aᴴb| / M exceeds this. It is a judgement: a lower value would forgive
# more rounding in the positions, but would also take high sidelobes for aliases.
SAME_RESPONSE = 0.999
# Periods are sought up to this many turns of phase along a baseline. The nearest aliases are among the first few.
MOST_TURNS = 12
# A period that only just joins two opposite ends, as ±90° at half-wavelength spacing, is no fault. This margin keeps
# rounding errors from making it one.
END_MARGIN = 1e-6
# A baseline adds a dimension if it leaves the span of the others by this share of the smallest gap. It is a judgement,
# which keeps small errors in the positions from counting as a dimension.
NEW_DIMENSION_GAPS = 0.2


@lru_cache(maxsize=64)
def period_of_line(array: Array, low: float, high: float) -> float | None:
    """Return the smallest shift of sin θ that leaves a line array's response unchanged, up to a common phase.

    Returns None if no two angles from low° to high° differ by such a period. A period adds whole turns of phase across
    every gap between sensors, so only the multiples of 1 / (the smallest gap) are tried.
    """
    width_in_sine = math.sin(math.radians(high)) - math.sin(math.radians(low))
    for turns in range(1, math.ceil(width_in_sine * array.smallest_gap - END_MARGIN)):
        period = turns / array.smallest_gap
        if array_factor(array.positions[:, None], np.array([[period]]))[0] > SAME_RESPONSE:
            return period
    return None


def periods_in_space(array: Array) -> Real:
    """Return the shifts of the unit vector u towards a source that leave the array's response unchanged.

    The shifts are rows (x, y, z), the shortest first. Such a shift adds whole turns of phase along every baseline, the
    vector from one sensor to another. So the candidates are the shifts that do this along a few independent baselines,
    and each candidate is then tested on the whole array.
    """
    baselines = _short_independent_baselines(array)
    # Two unit vectors differ by at most 2, so a baseline of L wavelengths can gain at most 2 L turns.
    most_turns = np.minimum(2 * np.linalg.norm(baselines, axis=1), MOST_TURNS).astype(int)
    turns_by_baseline = [range(-most, most + 1) for most in most_turns]
    shifts = np.array(list(product(*turns_by_baseline))) @ np.linalg.pinv(baselines).T

    lengths = np.linalg.norm(shifts, axis=1)
    num_possible = np.count_nonzero(lengths < 2 - END_MARGIN)
    candidates = shifts[np.argsort(lengths)[1:num_possible]]  # The shortest of all is the zero shift.
    return np.asarray(candidates[array_factor(array.coordinates, candidates) > SAME_RESPONSE])


def _short_independent_baselines(array: Array) -> Real:
    """Choose a baseline (a vector from one sensor to another) for each dimension that the array fills, as rows.

    Each is the shortest that does not lie in the span of those chosen before it.
    """
    baselines = (array.coordinates[:, None] - array.coordinates)[np.triu_indices(array.size, 1)]
    baselines = baselines[np.argsort(np.linalg.norm(baselines, axis=1), kind="stable")]
    chosen = np.empty((0, 3))
    for _ in range(array.rank):
        distances_from_span = np.linalg.norm(baselines - baselines @ np.linalg.pinv(chosen) @ chosen, axis=1)
        # The second limit makes sure that some baseline passes, even on an array that is nearly flat.
        least_distance = min(NEW_DIMENSION_GAPS * array.smallest_gap, distances_from_span.max() / 2)
        first_outside = np.argmax(distances_from_span > least_distance)
        chosen = np.vstack([chosen, baselines[first_outside]])
    return chosen
