"""What every array response provides."""

from abc import ABC, abstractmethod
from typing import ClassVar, Literal

import numpy as np

from offgrid_cli.model.spaces.space import Space
from offgrid_cli.types import Complex, Real

Structure = Literal["plane wave", "lags", "uniform line", "spherical wave"]
"""A property of the steering vectors that a method may rely on.

"plane wave": they are exactly those of `plane_wave.py`, so a compiled kernel may work them out by itself.
"lags": a aᴴ is that of a plane wave, so each of its entries depends only on the difference of two positions.
"uniform line": each sensor's response is that of the one before it, times a plane wave's phase step.
"spherical wave": they are exactly those of `spherical_wave.py`.
"""

# The step of a central difference, in each coordinate's unit. The truncation error falls with its square, and the
# rounding error grows with its inverse. Both stay below 1e-7 of the derivative for apertures of up to 300 wavelengths.
DIFFERENCE_STEP = 1e-5


class Response(ABC):
    """The steering vectors of sensors at given positions. A subclass needs to define only `steering`."""

    __slots__ = ()

    structure: ClassVar[frozenset[Structure]] = frozenset()
    """What holds for it, given suitable positions. A method that needs more is refused."""

    @abstractmethod
    def steering(self, points: Real, locations: Real) -> Complex:
        """Return the steering vectors, with a row for each channel and a column for each source.

        `points` has each sensor's position in wavelengths: (x, y) for one angle, and (x, y, z) for two. A line of
        sensors lies along y. `locations` has a row of coordinates for each source.
        """

    def at_frequency(self, ratio: float) -> "Response":
        """Return the response at `ratio` times the frequency. By default the positions in wavelengths say all."""
        return self

    def num_channels(self, points: Real) -> int:
        """Return the length of a steering vector. It is the number of sensors, unless a combiner mixes them."""
        return len(points)

    def derivative(self, points: Real, locations: Real, space: Space) -> Complex:
        """Return the derivatives of the steering vectors, with a column for each coordinate of each source.

        The columns of one source are side by side. The derivatives are per degree, or per unit of a coordinate that is
        not an angle. By default they are estimated by a central difference.
        """
        steps = DIFFERENCE_STEP * np.eye(space.axes)
        ahead = space.moved(locations[:, None], steps).reshape(-1, space.axes)
        behind = space.moved(locations[:, None], -steps).reshape(-1, space.axes)
        return (self.steering(points, ahead) - self.steering(points, behind)) / (2 * DIFFERENCE_STEP)

    def normalised_steering(self, points: Real, locations: Real) -> Complex:
        """Return the steering vectors, each scaled to a norm of √M for M sensors.

        Without this, a spectrum would favour the directions in which the sensors are most sensitive.
        """
        vectors = self.steering(points, locations)
        gains = np.sqrt(np.mean(vectors.real**2 + vectors.imag**2, axis=0))
        return np.asarray(vectors / np.where(gains > 0, gains, 1))

    def identity(self) -> str:
        """Return a name that two responses share only if their steering vectors are the same.

        Caches and `--resume` use the name to decide whether earlier results still hold. The default is a hash of the
        class's name and of the object's attributes.
        """
        import joblib  # slow to import

        return str(joblib.hash((type(self).__module__, type(self).__qualname__, vars(self))))
