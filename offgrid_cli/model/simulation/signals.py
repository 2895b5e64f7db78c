"""Simulated sources: where they are, and what they send.

The order of the random draws decides the simulated data, and so do the names and the defaults of the fields of
`Sources`, which are part of the name of a scenario's random stream. None of them may change.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from offgrid_cli.errors import InputError
from offgrid_cli.model.spaces.sphere import SPHERE
from offgrid_cli.types import Complex, Real

Waveform = Literal["gaussian", "constant-modulus", "qpsk"]
Sampling = Literal["snapshots", "covariance"]

# Sources on the sphere that are too close together are drawn again, up to this many times. The value is a judgement:
# a higher one allows a tighter packing, but takes longer to refuse one that is impossible.
MOST_REDRAWS = 5000


def complex_normal(rng: np.random.Generator, rows: int, columns: int) -> Complex:
    """Draw a matrix of circular Gaussian samples, whose real and imaginary parts each have a variance of 1.

    Their power is therefore 2. Callers divide their gains by √2, which is cheaper than scaling every sample.
    """
    return rng.standard_normal((rows, 2 * columns)).view(np.complex128)


def wishart_root(rng: np.random.Generator, size: int, snapshots: int) -> Complex:
    """Draw a matrix B such that B Bᴴ is distributed as Z Zᴴ, for Z = `complex_normal(rng, size, snapshots)`.

    This is Bartlett's decomposition: B is lower triangular, with Gaussian entries below a diagonal of roots of χ²
    variables. Its cost does not grow with the number of snapshots.
    """
    columns = min(size, snapshots)
    root = np.tril(complex_normal(rng, size, columns))
    np.fill_diagonal(root, np.sqrt(2 * rng.standard_gamma(snapshots - np.arange(columns))))
    return root


@dataclass(frozen=True)
class Sources:
    """K sources, which are at given angles (`doas` or `sets`), or else drawn from a `range`. Angles are in degrees.

    With `elevations` or an `elevation_range`, those angles are azimuths, and separations are along the great circle.
    """

    powers: tuple[float, ...]
    doas: tuple[float, ...] | None = None
    jitter: float = 0.0
    """In each trial, each given angle is moved by its own offset of up to ± this."""
    range: tuple[float, float] | None = None
    min_separation: float = 0.0
    """The least angle between two sources that are drawn from the range."""
    correlation: float = 0.0
    """The magnitude of the correlation coefficient of every two sources."""
    correlation_phase_deg: float = 0.0
    waveform: Waveform = "gaussian"
    elevations: tuple[float, ...] | None = None
    elevation_range: tuple[float, float] | None = None
    sets: tuple[tuple[float, ...], ...] | None = None
    """Sets of K angles in place of `doas`. The trials take them in turn."""
    shift: float = 0.0
    """In each trial, all the given angles are moved by a common offset of up to ± this."""
    other_coordinates: tuple[tuple[float, ...], ...] | None = None
    """In a space with more coordinates than the direction, a row of them for each source."""
    fewest: int | None = None
    """If it is set, each trial draws its number of sources, from this up to K, and has the first sources only."""
    power_range_db: tuple[float, float] | None = None
    """If it is set, each trial draws each source's power, uniformly in decibels, in place of `powers`."""
    distance_range: tuple[float, float] | None = None
    """If it is set, each trial draws each source's distance uniformly, in place of `other_coordinates`."""

    @property
    def count(self) -> int:
        """K, the number of sources; or the largest number, if each trial draws its own."""
        return len(self.powers)

    @property
    def are_uncorrelated(self) -> bool:
        """Whether no two sources are correlated."""
        return not self.correlation or self.count == 1

    @property
    def moves(self) -> bool:
        """Whether the locations or the powers change from trial to trial."""
        return self.jitter > 0 or self.moves_far

    @property
    def moves_far(self) -> bool:
        """Whether they change by more than a jitter, so that each trial has a bound of its own."""
        return self.doas is None or bool(self.shift or self.power_range_db or self.distance_range)

    def draw_count_and_powers(self, rng: np.random.Generator) -> "Sources":
        """Return the sources of one trial, with their number and their powers drawn if those are random."""
        if self.fewest is None and self.power_range_db is None:
            return self
        count = self.count if self.fewest is None else int(rng.integers(self.fewest, self.count + 1))
        powers = self.powers[:count]
        if self.power_range_db is not None:
            powers = tuple((10 ** (rng.uniform(*self.power_range_db, count) / 10)).tolist())
        return replace(
            self,
            powers=powers,
            elevations=self.elevations and self.elevations[:count],
            other_coordinates=self.other_coordinates and self.other_coordinates[:count],
            fewest=None,
            power_range_db=None,
        )

    @cached_property
    def amplitudes(self) -> Complex:
        """The complex amplitude of each source.

        The magnitude is the square root of the source's power. Source k has the phase k · `correlation_phase_deg`.
        """
        phasors = np.exp(1j * math.radians(self.correlation_phase_deg) * np.arange(self.count))
        return np.asarray(np.sqrt(self.powers) * phasors)

    @property
    def covariance(self) -> Complex:
        """The K × K covariance of the sources. For powers p, entry (k, l) has magnitude `correlation` · √(p_k p_l).

        The diagonal holds the powers themselves.
        """
        coefficients = self.correlation + (1 - self.correlation) * np.eye(self.count)
        return np.asarray(coefficients * np.outer(self.amplitudes, self.amplitudes.conj()))

    @cached_property
    def mixing(self) -> Real:
        """The K × (K + 1) matrix that turns K + 1 independent Gaussian signals into K correlated source signals.

        The first independent signal goes to all sources, and each of the others goes to one source. The resulting
        signals all have the same power, because `amplitudes` is not applied.
        """
        common = np.full(self.count, math.sqrt(self.correlation))
        return np.column_stack([common, math.sqrt(1 - self.correlation) * np.eye(self.count)])

    def draw_locations(self, rng: np.random.Generator, trial: int = 0) -> Real:
        """Draw the true locations for one trial, with a row for each source and a column for each coordinate.

        The directions are either given, and perhaps moved a little at random, or else drawn from `range`, an interval
        of angles. If several sets of angles are given, the number `trial` chooses the set. Any coordinates beyond the
        direction are fixed, unless there is a range of distances.
        """
        if self.elevations or self.elevation_range:
            if self.range is None:
                directions = self._draw_near_given_directions(rng)
            else:
                directions = self._draw_on_sphere(rng, self.range)
        elif self.range is None:
            directions = self._draw_near_given_angles(rng, trial)[:, None]
        else:
            directions = self._draw_in_range(rng, *self.range)[:, None]
        if self.distance_range:
            return np.column_stack([directions, rng.uniform(*self.distance_range, self.count)])
        if self.other_coordinates is None:
            return directions
        return np.hstack([directions, self.other_coordinates])

    def _draw_near_given_angles(self, rng: np.random.Generator, trial: int) -> Real:
        """Return the sources' given angles for this trial, after any random offsets.

        If there are several `sets` of angles, the trials take them in turn. `shift` moves all the angles by one common
        offset, and `jitter` moves each angle by an offset of its own.
        """
        given = self.sets[trial % len(self.sets)] if self.sets else self.doas
        angles = np.array(given)
        if self.shift:
            angles = angles + rng.uniform(-self.shift, self.shift)
        if self.jitter:
            angles = angles + rng.uniform(-self.jitter, self.jitter, self.count)
        return angles

    def _draw_in_range(self, rng: np.random.Generator, low: float, high: float) -> Real:
        """Draw K angles uniformly from low° to high°, at least `min_separation` apart, in a random order.

        The separations are taken out of the range, the angles are drawn in what is left, and the separations are put
        back between them. So no draw has to be rejected.
        """
        separations = self.min_separation * np.arange(self.count)
        if high - low < 360:
            free_width = high - low - separations[-1]
            return rng.permutation(low + np.sort(rng.uniform(0, free_width, self.count)) + separations)
        # On a whole circle the last source must also keep away from the first. Put the first at 0°, then turn them all.
        free_width = 360 - self.count * self.min_separation
        from_first = np.sort(np.append(0, rng.uniform(0, free_width, self.count - 1))) + separations
        rotation = rng.uniform(0, 360)
        return rng.permutation(low + (from_first + rotation) % 360)

    def _draw_near_given_directions(self, rng: np.random.Generator) -> Real:
        """Return the K given rows of azimuth and elevation, each moved by its own jitter to the east and the north."""
        directions = np.array([self.doas, self.elevations]).T
        if not self.jitter:
            return directions
        return SPHERE.moved(directions, rng.uniform(-self.jitter, self.jitter, directions.shape))

    def _draw_on_sphere(self, rng: np.random.Generator, azimuth_range: tuple[float, float]) -> Real:
        """Draw a row of azimuth and elevation for each source, uniformly over the allowed area of the sphere.

        Without an `elevation_range`, only the azimuths are drawn, and the given elevations are used. All sources that
        are closer to another than `min_separation` are drawn again, until no two are too close.
        """
        directions = np.empty((self.count, 2))
        to_draw = np.ones(self.count, bool)
        for _ in range(MOST_REDRAWS):
            directions[to_draw, 0] = rng.uniform(*azimuth_range, to_draw.sum())
            if self.elevation_range:
                # Equal steps in the sine of the elevation cover equal areas.
                low, high = np.sin(np.radians(self.elevation_range))
                directions[to_draw, 1] = np.degrees(np.arcsin(rng.uniform(low, high, to_draw.sum())))
            else:
                directions[:, 1] = self.elevations
            are_close = SPHERE.distance(directions[:, None], directions) < self.min_separation
            to_draw = np.sum(are_close, axis=1) > 1  # Each source is close to itself.
            if not to_draw.any():
                return directions
        raise InputError(
            f"{self.count} sources that are {self.min_separation:g}° apart seldom fit within the ranges. "
            "Widen the ranges, or lower `min_separation`."
        )

    def draw_waveforms(self, rng: np.random.Generator, snapshots: int) -> Complex:
        """Draw the samples that the sources send, as sources × snapshots.

        The samples have a power of 2, like those of `complex_normal`, and `amplitudes` is not yet applied. With a
        correlation ρ, one extra waveform is drawn, and it is mixed into every source's own waveform.
        """
        rho = self.correlation
        num_waveforms = self.count + 1 if rho > 0 else self.count
        if self.waveform == "gaussian":
            waveforms = complex_normal(rng, num_waveforms, snapshots)
        else:
            phases_in_turns = rng.random((num_waveforms, snapshots))
            if self.waveform == "qpsk":
                phases_in_turns = (np.floor(4 * phases_in_turns) + 0.5) / 4  # the middle of each quadrant
            waveforms = np.asarray(math.sqrt(2) * np.exp(2j * np.pi * phases_in_turns))
        if rho == 0:
            return waveforms

        common, individual = waveforms[0], waveforms[1:]
        if self.waveform == "gaussian":
            return np.asarray(math.sqrt(1 - rho) * individual + math.sqrt(rho) * common)
        # A sum would spoil the constant modulus. Instead, each source sends the common symbol √ρ of the time.
        sends_common = rng.random((self.count, snapshots)) < math.sqrt(rho)
        return np.where(sends_common, common, individual)
