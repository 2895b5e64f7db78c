"""Whether a spherical wave from nearby explains a source better than a plane wave does.

The curvature of a wave is one over the distance of its source, so a plane wave has none.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from offgrid_cli.model.observation import Observation
from offgrid_cli.model.response.spherical_wave import SphericalWave
from offgrid_cli.types import Complex, Real

WAVE = SphericalWave((0.0, 0.0, 0.0), spreading=True)
NEAREST_APERTURES = 0.6  # from the array's centre. A source that is nearer than this is among the sensors.
PLANE_WAVE_CURVATURE = 1e-7  # per wavelength. It stands for zero, which would put the source at an infinite distance.

# The search starts from the best combination of one of these curvatures, which are shares of the largest, and one of
# these offsets of the direction. The offsets reach far, because the plane wave that fits a near source best points at
# it from the loudest part of the array, and not from the centre.
START_CURVATURES = np.linspace(-1, 1, 21)
START_OFFSETS_BEAMS = (-4, -3, -2, -1, 1, 2, 3, 4)
FIRST_STEP = 0.1  # of the simplex search. It is the step between two START_CURVATURES.
TOLERANCE = 1e-3  # in beams, and in shares of the largest curvature. A warning shows only two or three digits.
MOST_BINS = 16  # A wider band is thinned to this many frequencies. More would average out more noise, but take longer.


class NearSource(NamedTuple):
    """The spherical wave that fits one source best."""

    direction: Real
    distance: float
    """From the array's centre, in the wavelengths of the highest frequency."""
    plane_loss: float
    """The share of the signals' power that lies outside the span of the plane waves."""
    spherical_loss: float
    """The same share, with this source's wave made spherical."""
    has_other_sign: bool
    """Whether the wave fits only with the other sign of the phase."""


def fit_distance(bins: Sequence[Observation], directions: Real, source: int) -> NearSource:
    """Fit the direction and the distance of one source to the data, while the other sources stay plane waves.

    `bins` has an observation for each frequency, the lowest first. `directions` has a row for each source, and `source`
    is the index of the row to fit. The search is over offsets of the direction, and over the wave's curvature, which is
    1 / distance. It starts from the best point of a coarse grid.
    """
    from scipy.optimize import minimize  # slow to import, and seldom needed

    problem = _SphericalWaveFit(bins, directions, source)
    start = min(_starting_points(bins[-1].array.space.axes), key=problem.loss)
    simplex = np.vstack([start, start + FIRST_STEP * np.eye(len(start))])
    best = minimize(problem.loss, start, method="Nelder-Mead", options={"initial_simplex": simplex, "xatol": TOLERANCE})

    curvature = problem.largest_curvature * np.clip(abs(best.x[-1]), PLANE_WAVE_CURVATURE, 1)
    plane_loss = problem.loss(np.zeros(len(start)))
    return NearSource(problem.direction_at(best.x), 1 / curvature, plane_loss, float(best.fun), bool(best.x[-1] < 0))


class _SphericalWaveFit:
    """The loss that `fit_distance` minimises.

    Its parameters are P offsets of the source's direction in beamwidths, and then the curvature as a share of the
    largest. When all are zero they describe the plane wave that was found.
    """

    def __init__(self, bins: Sequence[Observation], directions: Real, source: int) -> None:
        """Prepare to fit `directions[source]`, by projecting the other sources out of the signal at each frequency."""
        self._array = array = bins[-1].array
        self._plane_direction = directions[source]
        self.largest_curvature = 1 / (NEAREST_APERTURES * array.distances.max())
        points = array.in_space().coordinates
        self._centred_points = points - points.mean(axis=0)

        stride = len(bins) // MOST_BINS + 1
        bins = bins[::-stride]  # from the top down, so that the highest frequency is kept
        self._frequency_ratios = np.array([bin_.array.smallest_gap for bin_ in bins]) / array.smallest_gap

        other_directions = np.delete(directions, source, axis=0)
        bases = np.array([np.linalg.qr(bin_.array.steering(other_directions))[0] for bin_ in bins])
        self._projectors = np.eye(array.size) - bases @ bases.conj().swapaxes(1, 2)  # F × M × M
        signals = np.array([_signal_root(bin_.covariance, len(directions)) for bin_ in bins])
        self._projected_signals = self._projectors @ signals  # F × M × K

    def direction_at(self, parameters: Real) -> Real:
        """Return the direction that the fit's parameters describe.

        All parameters but the last are offsets from the direction of the plane wave, in beamwidths.
        """
        return self._array.space.moved(self._plane_direction, self._array.beamwidth_deg * parameters[:-1])

    def loss(self, parameters: Real) -> float:
        """Return the share of the signals' power that neither this spherical wave nor the other sources explain.

        The parameters are the offsets of the direction, and then the curvature as a share of the largest. The result
        is a mean over the frequencies.
        """
        curvature = self.largest_curvature * np.clip(parameters[-1], -1, 1)
        waves = _curved_wave(self._centred_points, self.direction_at(parameters), curvature, self._frequency_ratios)
        # The indices are f for a frequency, m and n for sensors, and k for a column of the signal.
        projected_waves = np.einsum("fmn,fn->fm", self._projectors, waves)
        projected_waves /= np.linalg.norm(projected_waves, axis=1, keepdims=True) + 1e-300
        amplitudes = np.einsum("fm,fmk->fk", projected_waves.conj(), self._projected_signals)
        unexplained_power = np.sum(np.abs(self._projected_signals) ** 2) - np.sum(np.abs(amplitudes) ** 2)
        return float(unexplained_power) / len(waves)


def _starting_points(axes: int) -> list[Real]:
    """List the candidates from which the fit of a spherical wave may start.

    Each candidate has an offset in beamwidths for each of the direction's `axes` angles, and then the wave's curvature
    (1 / distance) as a share of the largest allowed. At most one of the offsets is not zero.
    """
    offsets = [np.zeros(axes)]
    for beams in START_OFFSETS_BEAMS:
        offsets += [beams * axis for axis in np.eye(axes)]
    return [np.append(offset, curvature) for offset in offsets for curvature in START_CURVATURES]


def _signal_root(covariance: Complex, count: int) -> Complex:
    """Return a matrix B such that B Bᴴ is the covariance without its noise, scaled to a trace of 1.

    B has a column for each of the `count` largest eigenvalues. The noise power is the mean of the other eigenvalues. B
    is zero if no eigenvalue exceeds the noise power.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    noise_power = eigenvalues[:-count].mean()
    powers = np.maximum(eigenvalues[-count:] - noise_power, 0)
    if powers.sum() > 0:
        powers = powers / powers.sum()
    return np.asarray(eigenvectors[:, -count:] * np.sqrt(powers))


def _curved_wave(points: Real, direction: Real, curvature: float, frequency_ratios: Real) -> Complex:
    """Return the responses of sensors at `points` to a source in this direction, at a distance of 1 / |curvature|.

    Lengths are in the wavelengths of one reference frequency. The result has a row for each of `frequency_ratios`,
    which are frequencies divided by that reference. A negative curvature stands for data that were recorded with the
    opposite sign of phase. Such data show the source in the opposite direction, and with conjugate responses.
    """
    azimuth, elevation = np.append(direction, 0)[:2]  # A single angle has an elevation of 0.
    if curvature < 0:
        azimuth, elevation = azimuth + 180, -elevation
    location = np.array([[azimuth, elevation, 1 / max(abs(curvature), PLANE_WAVE_CURVATURE)]])
    waves = np.array([WAVE.at_frequency(ratio).steering(points * ratio, location)[:, 0] for ratio in frequency_ratios])
    return waves.conj() if curvature < 0 else waves
