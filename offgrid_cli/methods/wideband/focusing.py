"""Coherent methods: each frequency's data are turned into those of one frequency, where MUSIC takes them all."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from offgrid_cli.methods.base import ANY_DIRECTION, Capabilities, Method
from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.requirements import require_several_frequencies
from offgrid_cli.methods.subspace.music import Music
from offgrid_cli.methods.subspace.spectral import PeakOptions, SpectralOptions
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.response.plane_wave import PLANE_WAVE, phase_slopes
from offgrid_cli.options import option
from offgrid_cli.types import Complex, Real

SETTLED = 1e-4  # in grid steps
SECTOR = 0.25  # in beams: how far around each direction the focus should hold


class FocusingOptions(PeakOptions):
    rounds: int = option(5, "Most times to focus on the last directions.", ge=1, le=1000)


class FocusingMethod(Method[FocusingOptions]):
    limits = "Several frequencies, K < M. It starts from incoherent MUSIC, and keeps that one's outliers."
    options_type = FocusingOptions
    capabilities = Capabilities(spaces=ANY_DIRECTION, needs="plane wave", fits_band=True)

    @abstractmethod
    def to_focus(self, covariances: Complex, count: int) -> Complex:
        """A Hermitian matrix for each frequency."""

    def why_unsupported(self, setting: Setting) -> str | None:
        return require_several_frequencies(setting) or Music(SpectralOptions()).why_unsupported(setting)

    def estimate(self, observation: Observation) -> Estimate:
        bins = observation.bins
        music, count = Music(SpectralOptions(refine=True, combine="normalised")), bins[0].num_sources
        matrices = self.to_focus(np.array([one.covariance for one in bins]), count)
        sizes, weights = np.array([one.array.smallest_gap for one in bins]), np.einsum("fmm->f", matrices).real
        # At the weighted mean frequency an error in the directions keeps its size, so one round removes it.
        middle = int(np.abs(sizes * weights.sum() - sizes @ weights).argmin())
        focused, found = bins[middle], music.estimate(observation)
        for _ in range(self.options.rounds if len(found.doas_deg) and weights.any() else 0):
            before = found.locations
            focused = replace(focused, covariance=_signal_projector(_focusing(bins, middle, before), matrices, count))
            found = music.estimate(focused)
            if found.locations.shape == before.shape and (
                focused.array.space.distance(found.locations, before).max() < SETTLED * focused.grid.step
            ):
                break
        return found if self.options.refine else Music(SpectralOptions()).estimate(focused)


def _focusing(bins: Sequence[Observation], middle: int, directions: Real) -> Complex:
    """T_f with T_f A_f = A_middle: Hung and Kaveh's (1988) best rotation of the steering vectors and their derivatives,
    plus the least change that makes it exact. Without that, close sources are biased at any SNR."""
    count, size = len(directions), bins[0].array.size
    centred = np.concatenate([one.array.coordinates - one.array.coordinates.mean(axis=0) for one in bins])
    steering = PLANE_WAVE.steering(centred, directions).reshape(len(bins), size, -1)
    slopes = phase_slopes(centred, directions).reshape(len(bins), size, -1)
    turning = 1j * SECTOR * bins[middle].array.beamwidth_deg * slopes
    both = np.concatenate([steering, turning * np.repeat(steering, slopes.shape[2] // count, axis=2)], axis=2)
    (bases, factors), rank = np.linalg.qr(both, mode="complete"), min(both.shape[1:])
    left, _, right = np.linalg.svd(factors[middle, :rank] @ _adjoint(factors[:, :rank]))
    inner = np.tile(np.eye(size, dtype=complex), (len(bins), 1, 1))
    inner[:, :rank, :rank] = left @ right
    rotations = bases[middle] @ inner @ _adjoint(bases)
    return np.asarray(rotations + (steering[middle] - rotations @ steering) @ np.linalg.pinv(steering, rcond=1e-6))


def _signal_projector(focusing: Complex, matrices: Complex, count: int) -> Complex:
    """Onto the signal subspace of the focused sum, against that of the focused noise. A frequency whose focusing
    amplifies the noise counts that much less."""
    focusing = focusing / np.linalg.norm(focusing, axis=(1, 2), keepdims=True)
    total, noise = (np.sum(part @ _adjoint(focusing), axis=0) for part in (focusing @ matrices, focusing))
    root = np.linalg.cholesky(noise + 1e-12 * np.eye(len(noise)))
    whitener = np.linalg.inv(root).astype(complex)
    signal = np.linalg.qr(root @ np.linalg.eigh(whitener @ total @ _adjoint(whitener))[1][:, -count:])[0]
    return np.asarray(signal @ _adjoint(signal))


def _adjoint(matrices: Complex) -> Complex:
    return matrices.conj().swapaxes(-1, -2)
