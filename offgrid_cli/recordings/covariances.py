"""Sample covariances of a recording, summed block by block so that its length costs no memory."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from offgrid_cli.errors import InputError
from offgrid_cli.model.arrays import Array
from offgrid_cli.recordings.recording import Recording
from offgrid_cli.types import Complex, Integers

BLOCK_VALUES = 1 << 17
FRAME_SECONDS = 0.01
HERMITIAN_TOLERANCE = 1e-4  # lets through a matrix printed to five digits


class Covariances(NamedTuple):
    matrices: Complex  # bins × M × M; one bin unless there is a band
    snapshots: int


@dataclass(frozen=True)
class Stft:
    """Hann frames that overlap by half, and their bins within a band."""

    frame: int
    rate: float
    band: tuple[float, float]

    @classmethod
    def over(cls, recording: Recording, band: tuple[float, float], frame: int | None, array: Array) -> "Stft":
        """`array` is in wavelengths at the top of the band. A frame must far outlast a wave's way across it."""
        rate, (low, high) = recording.rate, band
        if recording.is_complex:
            raise InputError(f"{recording.path} holds I and Q, and a band is for real sound. Give --frequency instead.")
        if rate is None:
            raise InputError(f"{recording.path} does not say its sample rate, which a band needs. Give --rate HZ.")
        if not 0 < low < high <= rate / 2:
            raise InputError(f"the band is {low:g} to {high:g} Hz. Keep it rising, above 0 and within {rate / 2:g} Hz.")
        if frame is None:
            seconds = max(FRAME_SECONDS, 8 * array.distances.max() / high, 2 / low, 2 / (high - low))
            frame = 2 ** max(4, round(math.log2(seconds * rate)))
        stft = cls(frame, rate, band)
        if frame > recording.length:
            raise InputError(f"{recording.path} is shorter than a frame of {frame} samples. Give a smaller --frame.")
        if not len(stft.bins):
            raise InputError(f"frames of {frame} samples put no bin in the band. Widen it, or give a larger --frame.")
        return stft

    @property
    def hop(self) -> int:
        return self.frame // 2

    @property
    def bins(self) -> Integers:
        low, high = (edge * self.frame / self.rate for edge in self.band)
        return np.arange(math.ceil(low), min(math.floor(high), (self.frame - 1) // 2) + 1)

    def arrays(self, at_top: Array) -> tuple[Array, ...]:
        """The array in each bin's wavelengths."""
        return tuple(Array(at_top.positions * (index * self.rate / self.frame / self.band[1])) for index in self.bins)

    def samples_for(self, frames: int) -> int:
        return self.frame + (frames - 1) * self.hop

    def transform(self, samples: Complex) -> Complex:
        """bins × M × frames, scaled so that white noise keeps its power."""
        window = np.hanning(self.frame + 1)[:-1]
        frames = sliding_window_view(samples.real, self.frame, axis=1)[:, :: self.hop]
        spectra = np.fft.rfft(frames * (window / np.linalg.norm(window)))[:, :, self.bins]
        return np.ascontiguousarray(spectra.transpose(2, 0, 1))


def snapshots_of(recording: Recording, stft: Stft | None, start: int, stop: int) -> Complex:
    """bins × M × T."""
    samples = recording.read(start, stop)
    return recording.with_minus_phase(stft.transform(samples) if stft else samples[None])


def accumulate(recording: Recording, stft: Stft | None, start: int, stop: int) -> Covariances:
    hop, overlap = (stft.hop, stft.frame - stft.hop) if stft else (1, 0)
    stride = hop * max(BLOCK_VALUES // (recording.available * hop), 1)
    total, count = np.zeros((), complex), 0
    for first in range(start, stop - overlap - hop + 1, stride):
        block = snapshots_of(recording, stft, first, min(first + stride + overlap, stop))
        total, count = total + block @ block.conj().transpose(0, 2, 1), count + block.shape[2]
    return Covariances(np.asarray(total / count, dtype=complex), count)


def stored_covariance(recording: Recording, snapshots: int) -> Covariances:
    matrix = recording.read(0, recording.length)[:, recording.channels]
    matrix = matrix.T if recording.transposed else matrix
    skew, size = np.abs(matrix - matrix.conj().T), np.abs(matrix).max()
    if skew.max() > HERMITIAN_TOLERANCE * size:
        row, column = (recording.channels[i] + 1 for i in np.unravel_index(skew.argmax(), skew.shape))
        raise InputError(
            f"{recording.path} is not Hermitian: entry ({row}, {column}) is not the conjugate of ({column}, {row}). "
            "Form it as X Xᴴ / T, with the conjugate transpose; or, if it holds snapshots, drop --covariance."
        )
    matrix = (matrix + matrix.conj().T) / 2
    if np.linalg.eigvalsh(matrix)[0] < -HERMITIAN_TOLERANCE * size * len(matrix):
        raise InputError(f"{recording.path} has a negative eigenvalue, so it is no covariance. Form it as X Xᴴ / T.")
    return Covariances(recording.with_minus_phase(matrix)[None], snapshots)
