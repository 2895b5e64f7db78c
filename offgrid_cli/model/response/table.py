"""A measured response: steering vectors at some angles, with smooth interpolation between them.

The phase of a steering vector turns too fast with the angle to be interpolated as it is. So the vectors are split
into three factors that are each slow or known: the plane wave of the sensors' nominal positions (the "carrier"), a
phase that all channels share, and a remainder. Splines interpolate the last two.
"""

import hashlib
import math

import numpy as np

from offgrid_cli.errors import ModelError
from offgrid_cli.model.response.base import Response
from offgrid_cli.model.response.plane_wave import phases_at
from offgrid_cli.types import Complex, Real

SPLINE_DEGREE = 5
# A table goes round the whole circle if the gap between its ends is at most this many times its widest step.
CLOSING_GAP_STEPS = 1.5
# So many entries are repeated beyond each end of such a table. The effect of a spline's end dies out over them.
WRAPPED_ENTRIES = 12
# A step is long if it is this many times the median step. A long step of more than so many degrees is a hole. Both are
# judgements, which let through a table that is merely finer in some places.
LONG_STEP = 3
NARROWEST_HOLE_DEG = 15.0
END_TOLERANCE_DEG = 0.01  # A derivative at the table's end needs the vectors this far beyond it at most.


class TableResponse(Response):
    """Interpolates a table of steering vectors over one angle, at one frequency.

    Parameters
    ----------
    angles_deg
        N distinct angles, in ascending order.
    vectors
        A row for each channel, and a column for each angle.
    points
        The sensors' nominal positions (x, y) in wavelengths.
    is_periodic
        Whether the angles are azimuths, which repeat after 360°.

    Attributes
    ----------
    span
        The lowest and the highest angle that the table covers.
    largest_turn_deg
        The typical angle between neighbouring vectors, once the carrier is taken out, where the table changes fastest.
        Interpolation is accurate only if that is small.
    holes
        The two ends of each stretch in which the table has far fewer entries than elsewhere.
    """

    def __init__(self, angles_deg: Real, vectors: Complex, points: Real, is_periodic: bool) -> None:
        from scipy.interpolate import make_interp_spline  # slow to import

        self._hash = hashlib.sha256(angles_deg.tobytes() + vectors.tobytes()).hexdigest()
        self._num_channels = len(vectors)
        self._points = points
        self._is_periodic = is_periodic
        self.span = (float(angles_deg[0]), float(angles_deg[-1]))
        closing_gap = angles_deg[0] + 360 - angles_deg[-1]
        if is_periodic and closing_gap <= CLOSING_GAP_STEPS * np.diff(angles_deg).max():
            self.span = (self.span[0], self.span[0] + 360)
            angles_deg, vectors = _wrapped(angles_deg, vectors)

        # The table may follow either sign of the phase, or neither, as behind a combiner.
        signs = (1, -1, 0) if len(vectors) == len(points) else (0,)
        remainders = {sign: vectors * _carrier(points, angles_deg, sign).conj() for sign in signs}
        self._carrier_sign = min(signs, key=lambda sign: _turns_deg(remainders[sign]).mean())
        remainder = remainders[self._carrier_sign]
        steps, turns = np.diff(angles_deg), _turns_deg(remainder)
        is_long_step = steps > LONG_STEP * np.median(steps)
        self.largest_turn_deg = float(max(np.quantile(turns, 0.9), turns[is_long_step].max(initial=0)))
        is_hole = is_long_step & (steps > NARROWEST_HOLE_DEG)
        self.holes: list[tuple[float, float]] = list(
            zip(angles_deg[:-1][is_hole], angles_deg[1:][is_hole], strict=True)
        )

        common_phase = _common_phase(remainder)
        degree = min(SPLINE_DEGREE, len(angles_deg) - 1)
        self._phase_spline = make_interp_spline(angles_deg, common_phase, degree)
        self._remainder_spline = make_interp_spline(angles_deg, remainder * np.exp(-1j * common_phase), degree, axis=1)

    def num_channels(self, points: Real) -> int:
        """Return the number of rows of the table."""
        return self._num_channels

    def covers(self, low: float, high: float) -> bool:
        """Return whether the table has all the angles from `low` to `high`."""
        first, last = self.span
        angles = self._in_tables_turn(np.linspace(low, high, math.ceil(high - low) + 1))
        if any(((start < angles) & (angles < stop)).any() for start, stop in self.holes):
            return False
        return bool(first - END_TOLERANCE_DEG <= angles.min() and angles.max() <= last + END_TOLERANCE_DEG)

    def steering(self, points: Real, locations: Real) -> Complex:
        """Return the interpolated steering vectors. An angle outside the table is an error.

        Sensors that have moved from their nominal positions keep their patterns, and get the phases of their new
        places.
        """
        has_moved = not np.array_equal(points, self._points)
        if has_moved and (self._carrier_sign == 0 or points.shape != self._points.shape):
            raise ModelError(
                "the sensors are not those of the table of the array's response, and the table does not show how that "
                "changes it. Leave `position_std` out, or give the response as a function."
            )
        angles = self._in_tables_turn(locations[:, 0])
        is_outside = np.abs(angles - angles.clip(*self.span)) > END_TOLERANCE_DEG
        if is_outside.any():
            raise ModelError(
                f"the table of the array's response covers {self.span[0]:g}° to {self.span[1]:g}°, and has no value at "
                f"{locations[is_outside.argmax(), 0]:g}°. Extend the table."
            )
        remainder = self._remainder_spline(angles) * np.exp(1j * self._phase_spline(angles))
        return np.asarray(remainder * _carrier(points, angles, self._carrier_sign))

    def normalised_steering(self, points: Real, locations: Real) -> Complex:
        """Return the steering vectors at a norm of √M. A search that looks past the table gets its last entry."""
        return super().normalised_steering(points, self._in_tables_turn(locations).clip(*self.span))

    def identity(self) -> str:
        """Return a hash of the table."""
        return self._hash

    def _in_tables_turn(self, angles_deg: Real) -> Real:
        """Move each azimuth by whole turns to where it is nearest to the table. Other angles stay as they are."""
        if not self._is_periodic:
            return angles_deg
        middle = sum(self.span) / 2
        return np.asarray(angles_deg - 360 * np.floor((angles_deg - middle) / 360 + 0.5))


def _carrier(points: Real, angles_deg: Real, sign: int) -> Complex:
    """Return the plane wave at these positions for `sign` = 1, its conjugate for −1, and ones for 0."""
    if sign == 0:
        return np.ones((1, len(angles_deg)), complex)
    return np.asarray(np.exp(1j * sign * phases_at(points, angles_deg[:, None])))


def _wrapped(angles_deg: Real, vectors: Complex) -> tuple[Real, Complex]:
    """Return a table of the whole circle, continued beyond both of its ends."""
    turns, indices = np.divmod(np.arange(-WRAPPED_ENTRIES, len(angles_deg) + WRAPPED_ENTRIES), len(angles_deg))
    return angles_deg[indices] + 360 * turns, vectors[:, indices]


def _neighbour_products(vectors: Complex) -> Complex:
    """Return the inner product of each column with the next one."""
    return np.asarray(np.sum(vectors[:, :-1].conj() * vectors[:, 1:], axis=0))


def _turns_deg(vectors: Complex) -> Real:
    """Return the angle between each column and the next one, ignoring their common phases. It is 0 beside a zero."""
    norms = np.linalg.norm(vectors, axis=0)
    norm_products = norms[:-1] * norms[1:]
    cosines = np.ones(len(norm_products))
    np.divide(np.abs(_neighbour_products(vectors)), norm_products, out=cosines, where=norm_products > 0)
    return np.asarray(np.arccos(np.minimum(cosines, 1)) * 180 / math.pi)


def _common_phase(vectors: Complex) -> Real:
    """Return a phase for each column, without which each column is in phase with the one before it."""
    return np.append(0, np.cumsum(np.angle(_neighbour_products(vectors))))
