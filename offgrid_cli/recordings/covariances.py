"""Sample covariances of a recording, summed block by block so that its length costs no memory."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from offgrid_cli.errors import InputError
from offgrid_cli.model.observation import phases_of
from offgrid_cli.recordings.recording import LARGEST_SAMPLE, Recording
from offgrid_cli.recordings.stft import Stft
from offgrid_cli.types import Complex, Real

BLOCK_VALUES = 1 << 16
ROWS_A_PRODUCT, FEW_COLUMNS = 128, 32
HERMITIAN_TOLERANCE = 1e-4  # lets through a matrix printed to five digits


class Covariances(NamedTuple):
    matrices: Complex  # bins × M × M; one bin unless there is a band
    snapshots: int
    mean: Complex | None = None  # of the snapshots, without an STFT


def snapshots_of(recording: Recording, stft: Stft | None, start: int, stop: int) -> Complex:
    """bins × M × T."""
    samples = recording.read(start, stop) - recording.offset[:, None]
    return recording.conditioned(stft.transform(samples) if stft else samples[None])


def blocks_of(recording: Recording, stft: Stft | None, start: int, stop: int) -> Iterator[Complex]:
    """The snapshots of a stretch of the recording, in consecutive pieces that are each bins × M × T."""
    hop, overlap = (stft.hop, stft.frame - stft.hop) if stft else (1, 0)
    stride = hop * max(2 * BLOCK_VALUES // (recording.available * hop), 1)
    for first in range(start, stop - overlap - hop + 1, stride):
        yield snapshots_of(recording, stft, first, min(first + stride + overlap, stop))


def accumulate(recording: Recording, stft: Stft | None, start: int, stop: int, phases: bool = False) -> Covariances:
    """With `phases`, of the snapshots at unit magnitude."""
    if stft is None and not phases:
        return _accumulate_plain(recording, start, stop)
    total, count = np.zeros((), complex), 0
    for block in blocks_of(recording, stft, start, stop):
        block = phases_of(block) if phases else block
        total, count = total + block @ block.conj().transpose(0, 2, 1), count + block.shape[2]
    return Covariances(np.asarray(total / max(count, 1), dtype=complex), count)


def _accumulate_plain(recording: Recording, start: int, stop: int) -> Covariances:
    """As a real product of I and Q, which needs no conjugated copy."""
    size, stride = (
        len(recording.channels),
        ROWS_A_PRODUCT * max(2 * BLOCK_VALUES // ROWS_A_PRODUCT // recording.available, 1),
    )
    gram, sums, ones = np.zeros((2 * size, 2 * size)), np.zeros(2 * size), np.ones(stride)
    count = 0

    def real_parts(samples: Complex) -> Real:
        return np.ascontiguousarray(samples.T - recording.offset if recording.offset.any() else samples.T).view(float)

    for first in range(start, stop, stride):
        last = min(first + stride, stop)
        parts = real_parts(recording.read(first, last, checked=False))
        with np.errstate(all="ignore"):
            own = _gram(parts)
        if not own.trace() < LARGEST_SAMPLE**2:
            parts = real_parts(recording.read(first, last))  # leaves out missing snapshots, or names a bad sample
            own = _gram(parts)
        gram += own
        sums += ones[: len(parts)] @ parts
        count += len(parts)
    if not count:
        return Covariances(np.zeros((1, size, size), complex), 0, np.zeros(size, complex))
    covariance = (gram[::2, ::2] + gram[1::2, 1::2] + 1j * (gram[1::2, ::2] - gram[::2, 1::2])) / count
    mean = recording.conditioned(sums.view(complex)[:, None] / count)[:, 0]
    return Covariances(_conditioned(recording, np.asarray(covariance, complex))[None], count, mean)


def _gram(parts: Real) -> Real:
    """With few columns, BLAS is twice as quick on many small general products as on one symmetric one."""
    if not len(parts) or len(parts) % ROWS_A_PRODUCT or parts.shape[1] > FEW_COLUMNS:
        return parts.T @ parts
    stack = parts.reshape(-1, ROWS_A_PRODUCT, parts.shape[1])
    return np.vstack([(half @ stack).sum(axis=0) for half in np.split(stack.swapaxes(1, 2), 2, axis=1)])


def _conditioned(recording: Recording, covariance: Complex) -> Complex:
    return recording.conditioned(covariance / recording.gains.conj())


def is_hermitian(matrix: Complex) -> bool:
    is_square = matrix.shape[0] == matrix.shape[1]
    return is_square and bool(np.abs(matrix - matrix.conj().T).max() <= HERMITIAN_TOLERANCE * np.abs(matrix).max())


def has_negative_eigenvalue(hermitian: Complex) -> bool:
    """Beyond what rounding its entries explains."""
    return bool(np.linalg.eigvalsh(hermitian)[0] < -HERMITIAN_TOLERANCE * np.abs(hermitian).max() * len(hermitian))


def stored_covariance(recording: Recording, snapshots: int) -> Covariances:
    matrix = recording.read(0, recording.length)[:, recording.channels]
    matrix = matrix.T if recording.transposed else matrix
    if not is_hermitian(matrix):
        skew = np.abs(matrix - matrix.conj().T)
        row, column = (recording.channels[i] + 1 for i in np.unravel_index(skew.argmax(), skew.shape))
        raise InputError(
            f"{recording.path} is not Hermitian: entry ({row}, {column}) is not the conjugate of ({column}, {row}). "
            "Form it as X Xᴴ / T, with the conjugate transpose; or, if it holds snapshots, drop --covariance."
        )
    matrix = (matrix + matrix.conj().T) / 2
    if has_negative_eigenvalue(matrix):
        raise InputError(f"{recording.path} has a negative eigenvalue, so it is no covariance. Form it as X Xᴴ / T.")
    return Covariances(_conditioned(recording, matrix)[None], snapshots)
