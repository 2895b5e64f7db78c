"""Sources: where they are, and what they send."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from offgrid_cli.errors import InputError
from offgrid_cli.model.spaces.sphere import SPHERE
from offgrid_cli.types import Complex, Real

Waveform = Literal["gaussian", "constant-modulus", "qpsk"]
Sampling = Literal["snapshots", "covariance"]

MOST_REDRAWS = 5000


def complex_normal(rng: np.random.Generator, rows: int, columns: int) -> Complex:
    """Circular Gaussian samples of power 2, which callers fold into the matrix that they mix them with."""
    return rng.standard_normal((rows, 2 * columns)).view(np.complex128)


def wishart_root(rng: np.random.Generator, size: int, snapshots: int) -> Complex:
    """B with B Bᴴ distributed as Z Zᴴ, for `complex_normal` Z of size × snapshots (Bartlett's decomposition)."""
    columns = min(size, snapshots)
    root = np.tril(complex_normal(rng, size, columns))
    np.fill_diagonal(root, np.sqrt(2 * rng.standard_gamma(snapshots - np.arange(columns))))
    return root


@dataclass(frozen=True)
class Sources:
    """K sources, at `doas` ± `jitter`, or else drawn from `range` at least `min_separation` apart.

    With `elevations` or an `elevation_range`, those are azimuths, and distances are along the great circle.
    """

    powers: tuple[float, ...]
    doas: tuple[float, ...] | None = None
    jitter: float = 0.0
    range: tuple[float, float] | None = None
    min_separation: float = 0.0
    correlation: float = 0.0
    correlation_phase_deg: float = 0.0
    waveform: Waveform = "gaussian"
    elevations: tuple[float, ...] | None = None
    elevation_range: tuple[float, float] | None = None
    sets: tuple[tuple[float, ...], ...] | None = None
    """In place of `doas`: the trials take these in turn."""
    shift: float = 0.0
    """All are moved together by up to ± this."""
    other_coordinates: tuple[tuple[float, ...], ...] | None = None
    """In a space with more coordinates than the direction, a row of them for each source."""

    @property
    def count(self) -> int:
        return len(self.powers)

    @property
    def moves(self) -> bool:
        return self.doas is None or self.jitter > 0 or self.shift > 0

    @cached_property
    def amplitudes(self) -> Complex:
        """Source k is turned by k times the correlation's phase."""
        turns = np.exp(1j * math.radians(self.correlation_phase_deg) * np.arange(self.count))
        return np.asarray(np.sqrt(self.powers) * turns)

    @property
    def covariance(self) -> Complex:
        """P, with |P_kl| = `correlation` · √(p_k p_l) off the diagonal."""
        shape = self.correlation + (1 - self.correlation) * np.eye(self.count)
        return np.asarray(shape * np.outer(self.amplitudes, self.amplitudes.conj()))

    @cached_property
    def mixing(self) -> Real:
        """Makes Gaussian sources, before their `amplitudes`, of K + 1 independent ones."""
        common = np.full(self.count, math.sqrt(self.correlation))
        return np.column_stack([common, math.sqrt(1 - self.correlation) * np.eye(self.count)])

    def draw_locations(self, rng: np.random.Generator, trial: int = 0) -> Real:
        """Return the K × P true locations in one trial."""
        if self.elevations or self.elevation_range:
            directions = self._draw_on_sphere(rng)
        else:
            directions = self._draw_angles(rng, trial)[:, None]
        return directions if self.other_coordinates is None else np.hstack([directions, self.other_coordinates])

    def _draw_angles(self, rng: np.random.Generator, trial: int) -> Real:
        if self.range is None:
            fixed = np.array(self.sets[trial % len(self.sets)] if self.sets else self.doas)
            fixed = fixed + rng.uniform(-self.shift, self.shift) if self.shift else fixed
            return fixed + rng.uniform(-self.jitter, self.jitter, self.count) if self.jitter else fixed
        # Draw in the room that the separations leave, then put them back: uniform, with no rejection.
        low, high = self.range
        gaps = self.min_separation * np.arange(self.count)
        if high - low < 360:
            return rng.permutation(low + np.sort(rng.uniform(0, high - low - gaps[-1], self.count)) + gaps)
        room = 360 - self.count * self.min_separation
        around = np.sort(np.append(0, rng.uniform(0, room, self.count - 1))) + gaps
        return rng.permutation(low + (around + rng.uniform(0, 360)) % 360)

    def _draw_on_sphere(self, rng: np.random.Generator) -> Real:
        """Evenly by area. Sources that are too close are all drawn again."""
        if self.range is None:
            fixed = np.array([self.doas, self.elevations]).T
            return SPHERE.moved(fixed, rng.uniform(-self.jitter, self.jitter, fixed.shape)) if self.jitter else fixed
        directions, again = np.empty((self.count, 2)), np.ones(self.count, bool)
        for _ in range(MOST_REDRAWS):
            directions[again, 0] = rng.uniform(*self.range, again.sum())
            if self.elevation_range:
                low, high = np.sin(np.radians(self.elevation_range))
                directions[again, 1] = np.degrees(np.arcsin(rng.uniform(low, high, again.sum())))
            else:
                directions[:, 1] = self.elevations
            again = np.sum(SPHERE.distance(directions[:, None], directions) < self.min_separation, axis=1) > 1
            if not again.any():
                return directions
        raise InputError(f"{self.count} sources {self.min_separation:g}° apart seldom fit. Widen the ranges.")

    def draw_waveforms(self, rng: np.random.Generator, snapshots: int) -> Complex:
        """K × T samples of power 2, correlated by `correlation`; `amplitudes` scales them."""
        rho, rows = self.correlation, self.count + (self.correlation > 0)
        own: Complex
        if self.waveform == "gaussian":
            own = complex_normal(rng, rows, snapshots)
            return math.sqrt(1 - rho) * own[1:] + math.sqrt(rho) * own[0] if rho else own
        turns = rng.random((rows, snapshots))
        if self.waveform == "qpsk":
            turns = (np.floor(4 * turns) + 0.5) / 4
        own = np.asarray(math.sqrt(2) * np.exp(2j * np.pi * turns))
        if not rho:
            return own
        # A sum would spoil the constant modulus. Each source copies a common symbol √ρ of the time instead.
        return np.where(rng.random((self.count, snapshots)) < math.sqrt(rho), own[0], own[1:])
