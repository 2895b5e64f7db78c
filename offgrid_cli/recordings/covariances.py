"""Sample covariances of a recording, summed block by block so that its length costs no memory.

With M channels and T snapshots, the sample covariance of the M × T matrix X is X Xᴴ / T.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from offgrid_cli.errors import InputError
from offgrid_cli.model.observation import phases_of
from offgrid_cli.recordings.recording import LARGEST_SAMPLE, Recording
from offgrid_cli.recordings.stft import Stft
from offgrid_cli.types import Complex, Real

# About this many samples, over all channels, are read at once: 2 MiB as complex numbers. Smaller blocks spend more
# time in Python, and larger ones take more memory. Changing this or the next two changes the last bits of the sums.
SAMPLES_PER_BLOCK = 1 << 17
# With few columns, BLAS is twice as quick on many small general products as on one large symmetric product.
ROWS_PER_SMALL_PRODUCT = 128
MAX_COLUMNS_FOR_SMALL_PRODUCTS = 32
HERMITIAN_TOLERANCE = 1e-4  # Relative to the largest entry. It lets through a matrix that was printed to five digits.


class Covariances(NamedTuple):
    """The sample covariance of a recording in each frequency bin."""

    matrices: Complex
    """bins × M × M. There is one bin unless there is a band."""
    snapshots: int
    mean: Complex | None = None
    """The mean of the snapshots. It is computed only without an STFT."""


def snapshots_of(recording: Recording, stft: Stft | None, start: int, stop: int) -> Complex:
    """Return the snapshots of a recording's samples from `start` up to `stop`, as bins × channels × snapshots.

    The snapshots are calibrated, and any DC offset is taken off. The bins are the frequencies of the short-time Fourier
    transform `stft`. If `stft` is None, there is one bin, and each sample is a snapshot.
    """
    samples = recording.read(start, stop) - recording.offset[:, None]
    snapshots = samples[np.newaxis] if stft is None else stft.transform(samples)
    return recording.apply_corrections(snapshots)


def blocks_of(recording: Recording, stft: Stft | None, start: int, stop: int) -> Iterator[Complex]:
    """Yield the snapshots of the samples from `start` up to `stop`, in blocks of frequency bins × channels × snapshots.

    Only one block is read at a time, so a long recording needs little memory. With a short-time Fourier transform
    `stft`, neighbouring blocks share the samples by which its frames overlap, so that no frame is lost.
    """
    frame = 1 if stft is None else stft.frame
    hop = 1 if stft is None else stft.hop
    overlap = frame - hop
    frames_per_block = max(SAMPLES_PER_BLOCK // (recording.available * hop), 1)
    step = frames_per_block * hop
    last_frame_start = stop - frame
    for block_start in range(start, last_frame_start + 1, step):
        yield snapshots_of(recording, stft, block_start, min(block_start + step + overlap, stop))


def accumulate(recording: Recording, stft: Stft | None, start: int, stop: int, phases: bool = False) -> Covariances:
    """Return the sample covariance, in each frequency bin, of a recording's samples from `start` up to `stop`.

    The covariance is X Xᴴ / T for the T snapshots X, and is summed block by block. If `stft` is None there is one bin.
    With `phases`, every value of the snapshots is first scaled to magnitude 1, so that only its phase counts.
    """
    if stft is None and not phases:
        return _accumulate_narrowband(recording, start, stop)
    total = np.zeros((), complex)
    snapshot_count = 0
    for block in blocks_of(recording, stft, start, stop):
        if phases:
            block = phases_of(block)
        total = total + block @ block.conj().transpose(0, 2, 1)
        snapshot_count += block.shape[2]
    return Covariances(np.asarray(total / max(snapshot_count, 1), dtype=complex), snapshot_count)


def _accumulate_narrowband(recording: Recording, start: int, stop: int) -> Covariances:
    """Return the sample covariance and the mean of the samples from `start` up to `stop`, with no Fourier transform.

    The sums are formed in real numbers, which needs no conjugated copy of the data. For a snapshot x with the real part
    I and the imaginary part Q, x xᴴ = (I Iᵀ + Q Qᵀ) + j (Q Iᵀ − I Qᵀ). The calibration is applied at the end.
    """
    size = len(recording.channels)
    # Each block is a whole number of the small matrix products into which `_gram_matrix` splits its work.
    products_per_block = max(SAMPLES_PER_BLOCK // ROWS_PER_SMALL_PRODUCT // recording.available, 1)
    step = products_per_block * ROWS_PER_SMALL_PRODUCT
    ones = np.ones(step)

    gram = np.zeros((2 * size, 2 * size))  # Its rows and columns are in the order I1 Q1 I2 Q2 …
    sums = np.zeros(2 * size)
    count = 0
    for block_start in range(start, stop, step):
        block, block_gram = _read_block_and_gram(recording, block_start, min(block_start + step, stop))
        gram += block_gram
        sums += ones[: len(block)] @ block  # the sum of each column
        count += len(block)
    if count == 0:
        return Covariances(np.zeros((1, size, size), complex), 0, np.zeros(size, complex))

    real_part = gram[::2, ::2] + gram[1::2, 1::2]
    imaginary_part = gram[1::2, ::2] - gram[::2, 1::2]
    covariance = np.asarray((real_part + 1j * imaginary_part) / count, complex)
    mean = recording.apply_corrections(sums.view(complex)[:, None] / count)[:, 0]
    return Covariances(_correct_covariance(recording, covariance)[np.newaxis], count, mean)


def _read_block_and_gram(recording: Recording, start: int, stop: int) -> tuple[Real, Real]:
    """Return the samples from `start` up to `stop` as a real matrix B, and its Gram matrix Bᵀ B.

    B has a row for each instant. Its columns I1 Q1 I2 Q2 … are the real and imaginary parts of each channel. The trace
    of Bᵀ B is the sum of the squares of all the samples, so it shows whether any sample is NaN, infinite or too large.
    To save time, the samples are checked one by one only in that case.
    """
    block = _as_iq_columns(recording.read_unchecked(start, stop), recording.offset)
    with np.errstate(all="ignore"):
        gram = _gram_matrix(block)
    if gram.trace() < LARGEST_SAMPLE**2:
        return block, gram
    # This leaves out the snapshots that are missing, or raises an error that names the bad sample.
    block = _as_iq_columns(recording.read(start, stop), recording.offset)
    return block, _gram_matrix(block)


def _as_iq_columns(samples: Complex, offset: Complex) -> Real:
    """Take each channel's offset off T complex samples of M channels (M × T), and return a real T × 2M matrix.

    Its columns I1 Q1 I2 Q2 … are the real part (I) and the imaginary part (Q) of each channel in turn.
    """
    by_time = samples.T
    if offset.any():
        by_time = by_time - offset
    return np.ascontiguousarray(by_time).view(float)


def _gram_matrix(matrix: Real) -> Real:
    """Return matrixᵀ matrix, for a matrix with an even number of columns.

    A tall, narrow matrix is cut into short blocks whose products are added up, because BLAS is quicker at that.
    """
    row_count, column_count = matrix.shape
    splits_evenly = row_count > 0 and row_count % ROWS_PER_SMALL_PRODUCT == 0
    if not splits_evenly or column_count > MAX_COLUMNS_FOR_SMALL_PRODUCTS:
        return matrix.T @ matrix
    blocks = matrix.reshape(-1, ROWS_PER_SMALL_PRODUCT, column_count)
    # The result is made in an upper and a lower half, or else NumPy would use BLAS's symmetric product after all.
    halves = np.split(blocks.swapaxes(1, 2), 2, axis=1)
    return np.vstack([(half @ blocks).sum(axis=0) for half in halves])


def _correct_covariance(recording: Recording, covariance: Complex) -> Complex:
    """Return the covariance that a recording's snapshots would have after `recording.apply_corrections`.

    That method divides channel m by its calibration gain g[m], and may conjugate. So entry (m, n) of the covariance is
    divided by conj(g[n]) here, and then by g[m] in `apply_corrections`, which also conjugates it if needed.
    """
    return recording.apply_corrections(covariance / recording.gains.conj())


def is_hermitian(matrix: Complex) -> bool:
    """Return whether a matrix is square and equals its conjugate transpose, apart from rounding in a text file."""
    if matrix.shape[0] != matrix.shape[1]:
        return False
    largest_difference = np.abs(matrix - matrix.conj().T).max()
    return bool(largest_difference <= HERMITIAN_TOLERANCE * np.abs(matrix).max())


def has_negative_eigenvalue(hermitian: Complex) -> bool:
    """Return whether a Hermitian matrix has a negative eigenvalue that is too large to come from rounded entries."""
    # An error of e in each entry of an M × M matrix moves an eigenvalue by at most M e.
    rounding_error = HERMITIAN_TOLERANCE * np.abs(hermitian).max() * len(hermitian)
    return bool(np.linalg.eigvalsh(hermitian)[0] < -rounding_error)


def stored_covariance(recording: Recording, snapshots: int) -> Covariances:
    """Read, check and calibrate a file that holds a covariance matrix, which was formed from `snapshots` snapshots."""
    # `read` selects the chosen channels along one side of the matrix only, so the other side is selected here.
    matrix = recording.read(0, recording.length)[:, recording.channels]
    if recording.transposed:
        matrix = matrix.T
    if not is_hermitian(matrix):
        differences = np.abs(matrix - matrix.conj().T)
        worst_row, worst_column = np.unravel_index(differences.argmax(), differences.shape)
        row = recording.channels[worst_row] + 1
        column = recording.channels[worst_column] + 1
        raise InputError(
            f"{recording.path} is not Hermitian: entry ({row}, {column}) is not the conjugate of ({column}, {row}). "
            "Form it as X Xᴴ / T, with the conjugate transpose; or, if it holds snapshots, drop --covariance."
        )
    matrix = (matrix + matrix.conj().T) / 2  # This makes it exactly Hermitian, despite rounding in the file.
    if has_negative_eigenvalue(matrix):
        raise InputError(f"{recording.path} has a negative eigenvalue, so it is not a covariance. Form it as X Xᴴ / T.")
    return Covariances(_correct_covariance(recording, matrix)[np.newaxis], snapshots)
