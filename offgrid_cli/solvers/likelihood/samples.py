"""The data of a search: each frequency's sample covariance R̂, scaled to a mean sensor power of 1.

R̂ is kept in one of two forms. Usually it is the M × M matrix, transposed. With far fewer snapshots than sensors, it is
T rows yᵀ for which R̂ = Σ y yᴴ + `LOADING` · I. That saves time and memory, and is called a root. The shape tells which.
"""

import numpy as np

from offgrid_cli.compiled import inlined_kernel, kernel
from offgrid_cli.solvers.hermitian import product, trace
from offgrid_cli.types import Complex, Real

# Diagonal loading, as a share of a sensor's power. To the model it is only more noise, so it biases no angle, and it
# bounds the likelihood of noiseless data. More of it keeps more digits, but hides fainter sources.
LOADING = 1e-8
LOADING_WITHOUT_NOISE_SUBSPACE = 1e-6  # for K ≥ M


@kernel
def scaled_samples(covariances: Complex, count: int) -> tuple[Complex, Real, float]:
    """Return the samples that a fit of `count` sources works on, their scales, and their loading.

    `covariances` has each frequency's R̂, or a root of it if `count` is below M. Each is divided by its mean sensor
    power. A small loading is then added to the diagonal, so that the likelihood of noiseless data is bounded.
    """
    bins, rows, size = covariances.shape
    loading = LOADING if count < size else LOADING_WITHOUT_NOISE_SUBSPACE
    samples = np.empty((bins, rows, size), np.complex128)
    scales = np.zeros(bins)
    for f in range(bins):
        if rows < size:
            scales[f] = _scale_root(covariances[f], samples[f])
            continue
        for m in range(size):
            scales[f] += covariances[f, m, m].real / size
        factor = 1 / scales[f]
        for m in range(size):
            for n in range(size):
                samples[f, m, n] = factor * covariances[f, m, n].conjugate()  # the transpose, as R̂ is Hermitian
            samples[f, m, m] += loading
    return samples, scales, loading


@inlined_kernel
def _scale_root(root: Complex, out: Complex) -> float:
    """Write `root` to `out`, scaled to a mean sensor power of 1. Return the power that it had."""
    rows, size = root.shape
    power = np.vdot(root.ravel(), root.ravel()).real / size
    factor = 1 / np.sqrt(power)
    for t in range(rows):
        for m in range(size):
            out[t, m] = factor * root[t, m]
    return float(power)


@inlined_kernel
def total_power(sample: Complex) -> float:
    """Return the trace of one frequency's scaled R̂."""
    rows, size = sample.shape
    return size * (1 + LOADING) if rows < size else trace(sample)


@inlined_kernel
def filtered_by(sample: Complex, vectors: Complex) -> Complex:
    """Return R̂ v as a row, for each row v of `vectors`."""
    products = product(vectors, sample)
    return _from_root(sample, vectors, products) if len(sample) < sample.shape[1] else products


@kernel
def _from_root(root: Complex, vectors: Complex, products: Complex) -> Complex:
    """Return R̂ v for each row v of `vectors`, given its `products` yᴴv with the rows of the `root`."""
    filtered: Complex = np.dot(products, root)
    for k in range(len(vectors)):
        for m in range(root.shape[1]):
            filtered[k, m] += LOADING * vectors[k, m]
    return filtered
