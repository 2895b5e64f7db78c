"""Coherent wideband methods: the data of every frequency are transformed to one frequency, where MUSIC takes them all.

F is the number of frequencies, M that of sensors and K that of sources.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Literal

import numpy as np

from offgrid_cli.methods.base import ANY_DIRECTION, Capabilities, Method
from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.requirements import require_several_frequencies
from offgrid_cli.methods.steps.best_fit import best_answer
from offgrid_cli.methods.subspace.bartlett import Bartlett
from offgrid_cli.methods.subspace.music import Music
from offgrid_cli.methods.subspace.spectral import PeakOptions, SpectralOptions
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.response.plane_wave import PLANE_WAVE, phase_slopes
from offgrid_cli.options import option
from offgrid_cli.types import Complex, Real

SETTLED_IN_GRID_STEPS = 1e-4  # A round that moves no direction further than this is the last one.
# The focusing should also hold this far around each direction. It is a judgement: a wider sector allows for worse first
# directions, and a narrower one fits the directions themselves better.
SECTOR_IN_BEAMWIDTHS = 0.25
# Steering vectors are treated as dependent along singular values below this share of the largest. Two equal
# directions would otherwise make the focusing matrices huge.
LEAST_RELATIVE_SINGULAR_VALUE = 1e-6
DIAGONAL_LOADING = 1e-12  # This keeps rounding from breaking the Cholesky factorisation of the focused noise.


class FocusingOptions(PeakOptions):
    rounds: int = option(5, "Most rounds of focusing on the directions last found.", ge=1, le=1000)
    start: Literal["auto", "music", "beamformer"] = option(
        "auto",
        "Focus first on the directions of incoherent MUSIC; or on both sides of the beamformer's peaks; or, with auto, "
        "try both and keep the directions that explain the covariances better.",
    )


class FocusingMethod(Method[FocusingOptions]):
    """Runs MUSIC at one reference frequency on Σ_f T_f Q_f T_fᴴ. A subclass says what the Hermitian matrices Q_f are.

    The focusing matrix T_f turns the sources' steering vectors at frequency f into those at the reference frequency:
    T_f A_f = A_ref. That needs the directions. So the method starts from rough ones, and then focuses and estimates in
    turn. Incoherent MUSIC, which averages the spectra of all frequencies, gives the better start for weak or coherent
    sources. The usual start, a quarter of a beamwidth on either side of each of the beamformer's peaks (Hung and Kaveh
    1988), is better for sources that MUSIC does not resolve.
    """

    limits = "Several frequencies, K < M. It cannot find a source that neither of its starts is near."
    revision = 2
    options_type = FocusingOptions
    capabilities = Capabilities(spaces=ANY_DIRECTION, needs="plane wave", fits_band=True)

    @abstractmethod
    def matrices_to_focus(self, covariances: Complex, num_sources: int) -> Complex:
        """Return for each frequency the Hermitian matrix that is to be transformed to the reference frequency.

        The transformed matrices are then added up. `covariances` and the result are frequencies × sensors × sensors.
        """

    def why_unsupported(self, setting: Setting) -> str | None:
        """Return why the method does not apply, or else None. It needs several frequencies, and MUSIC must apply."""
        return require_several_frequencies(setting) or Music(SpectralOptions()).why_unsupported(setting)

    def estimate(self, observation: Observation) -> Estimate:
        """Find the sources by focusing all frequencies onto one reference frequency, and running MUSIC there.

        Focusing transforms a frequency's data so that the sources' steering vectors become those of the reference.
        From each start, focusing and MUSIC alternate until the directions settle, or for at most `rounds` times.
        """
        bins = observation.bins
        num_sources = bins[0].num_sources
        matrices = self.matrices_to_focus(np.array([bin_.covariance for bin_ in bins]), num_sources)
        traces = np.einsum("fmm->f", matrices).real
        reference = _bin_nearest_mean_frequency(bins, traces)

        starts = []
        if self.options.start != "beamformer":
            starts.append(_refined_music().estimate(observation))
        if self.options.start != "music":
            starts.append(_beside_beamformer_peaks(observation, bins[reference].array))
        results = [(start, bins[reference]) for start in starts]
        if traces.any():
            results = [self._focus_from(start, bins, matrices, reference) for start in starts]
        estimate, focused = results[best_answer(bins, [estimate.locations for estimate, _ in results])]
        if self.options.refine and traces.any():
            return estimate
        return Music(SpectralOptions(refine=self.options.refine)).estimate(focused)

    def _focus_from(
        self, estimate: Estimate, bins: Sequence[Observation], matrices: Complex, reference: int
    ) -> tuple[Estimate, Observation]:
        """Focus and estimate in turn, from a first `estimate`. Return the last one, and the focused data it is from."""
        focused = bins[reference]
        for _ in range(self.options.rounds):
            directions = estimate.locations
            if len(directions) == 0:
                break
            focusing = _focusing_matrices(bins, reference, directions)
            # MUSIC needs only the signal subspace, so the projector onto it can stand in for a covariance.
            focused = replace(focused, covariance=_focused_signal_projector(focusing, matrices, focused.num_sources))
            estimate = _refined_music().estimate(focused)
            if _have_settled(directions, estimate.locations, focused):
                break
        return estimate, focused


@cache
def _refined_music() -> Music:
    """Return MUSIC with refined peaks. On a band it is incoherent MUSIC."""
    return Music(SpectralOptions(refine=True, combine="normalised"))


def _beside_beamformer_peaks(observation: Observation, reference: Array) -> Estimate:
    """Return directions a quarter of the `reference` array's beamwidth to each side of the beamformer's peaks."""
    peaks = Bartlett(SpectralOptions()).estimate(observation).locations
    space = reference.space
    steps = SECTOR_IN_BEAMWIDTHS * reference.beamwidth_deg * np.concatenate([np.eye(space.axes), -np.eye(space.axes)])
    return Estimate.at(space.moved(peaks[:, None], steps).reshape(-1, space.axes))


def _bin_nearest_mean_frequency(bins: Sequence[Observation], weights: Real) -> int:
    """Return the index of the bin that is nearest to the weighted mean of the bins' frequencies.

    This is the best reference for focusing. There, the errors that wrong directions cause at higher and at lower
    frequencies cancel, so one round of focusing removes them.
    """
    # The gap between two sensors, measured in wavelengths, is proportional to the frequency, and stands in for it.
    gaps = np.array([bin_.array.smallest_gap for bin_ in bins])
    # Each distance from the mean is multiplied by the sum of the weights. This avoids dividing by a sum that may be 0.
    scaled_distances = np.abs(gaps * weights.sum() - gaps @ weights)
    return int(scaled_distances.argmin())


def _have_settled(before: Real, after: Real, observation: Observation) -> bool:
    """Return whether two successive sets of directions have the same size, and differ by far less than a grid step."""
    if after.shape != before.shape:
        return False
    largest_move = observation.array.space.distance(after, before).max()
    return bool(largest_move < SETTLED_IN_GRID_STEPS * observation.grid.step)


def _focusing_matrices(bins: Sequence[Observation], reference: int, directions: Real) -> Complex:
    """Return a focusing matrix T_f, sensors × sensors, for each frequency bin f, such that T_f A_f = A_ref.

    A_f holds the steering vectors of `directions` in bin f, and A_ref those in the bin with the index `reference`. T_f
    is Hung and Kaveh's (1988) best rotation of the steering vectors and their derivatives, plus the least change that
    makes the equation exact. Without that change, close sources are biased at any SNR.
    """
    shape = (len(bins), bins[0].array.size, -1)
    positions = np.concatenate([bin_.array.coordinates - bin_.array.coordinates.mean(axis=0) for bin_ in bins])
    steering = PLANE_WAVE.steering(positions, directions).reshape(shape)  # F × M × K

    # The derivatives by each angle, scaled to the change of a steering vector across the sector.
    slopes = phase_slopes(positions, directions).reshape(shape)
    scaled_slopes = 1j * SECTOR_IN_BEAMWIDTHS * bins[reference].array.beamwidth_deg * slopes
    num_angles = directions.shape[1]
    derivatives = scaled_slopes * np.repeat(steering, num_angles, axis=2)

    rotations = _best_rotations(np.concatenate([steering, derivatives], axis=2), reference)
    remaining_errors = steering[reference] - rotations @ steering
    return np.asarray(rotations + remaining_errors @ np.linalg.pinv(steering, rcond=LEAST_RELATIVE_SINGULAR_VALUE))


def _best_rotations(matrices: Complex, reference: int) -> Complex:
    """Return for each matrix X_f in the stack `matrices` the unitary matrix T_f that minimises ‖T_f X_f − X_ref‖.

    X_ref is `matrices[reference]`. This is the orthogonal Procrustes problem. A QR factorisation gives a basis for the
    columns of each X_f, and an SVD gives the best rotation between those bases. The basis vectors outside the column
    space do not affect the norm, so they are simply mapped to those of X_ref in order.
    """
    num_matrices, num_rows, num_columns = matrices.shape
    rank = min(num_rows, num_columns)
    bases, triangles = np.linalg.qr(matrices, mode="complete")
    left, _, right = np.linalg.svd(triangles[reference, :rank] @ _adjoint(triangles[:, :rank]))
    rotations_in_bases = np.tile(np.eye(num_rows, dtype=complex), (num_matrices, 1, 1))
    rotations_in_bases[:, :rank, :rank] = left @ right
    return np.asarray(bases[reference] @ rotations_in_bases @ _adjoint(bases))


def _focused_signal_projector(focusing: Complex, matrices: Complex, num_sources: int) -> Complex:
    """Return the projector onto the signal subspace of Σ_f T_f Q_f T_fᴴ, a sum over the frequencies f.

    `focusing` has the matrices T_f, and `matrices` has the Q_f. Focusing turns white noise into noise with the
    covariance Σ_f T_f T_fᴴ, so the sum is whitened by that covariance before its eigenvectors are taken. Each T_f is
    first scaled to a norm of 1, so that a frequency counts less if its focusing amplifies the noise.
    """
    focusing = focusing / np.linalg.norm(focusing, axis=(1, 2), keepdims=True)
    focused_sum = np.sum(focusing @ matrices @ _adjoint(focusing), axis=0)
    focused_noise = np.sum(focusing @ _adjoint(focusing), axis=0)

    noise_root = np.linalg.cholesky(focused_noise + DIAGONAL_LOADING * np.eye(len(focused_noise)))
    whitener = np.linalg.inv(noise_root).astype(complex)
    _, whitened_vectors = np.linalg.eigh(whitener @ focused_sum @ _adjoint(whitener))
    signal_basis, _ = np.linalg.qr(noise_root @ whitened_vectors[:, -num_sources:])
    return np.asarray(signal_basis @ _adjoint(signal_basis))


def _adjoint(matrices: Complex) -> Complex:
    """Return the conjugate transpose of a matrix, or of each matrix in a stack."""
    return matrices.conj().swapaxes(-1, -2)
