import numpy as np

from offgrid_cli.methods.base import Capabilities
from offgrid_cli.methods.subspace.music import Music
from offgrid_cli.methods.subspace.spectral import SpectralOptions
from offgrid_cli.options import option
from offgrid_cli.types import Complex, Real


class MinNormOptions(SpectralOptions):
    refine: bool = option(True, "Find each peak's top between the grid points.")


class MinNorm(Music):
    title = "Min-Norm"
    summary = "The nulls of the shortest vector in the noise subspace that starts with 1 (Kumaresan and Tufts 1983)."
    limits = "K < M, K ≤ T. Off a uniform line it can have false peaks."
    options_type = MinNormOptions
    capabilities = Capabilities(fits_band=True)

    def weights(self, eigenvalues: Real, num_sources: int) -> Real:
        return np.append(np.zeros(len(eigenvalues) - 1), 1)

    def filters(self, vectors: Complex, num_sources: int) -> Complex:
        noise = vectors[:, :, :-num_sources]
        shortest = noise[:, :1] @ noise.conj().swapaxes(1, 2)
        return np.repeat(shortest / np.maximum(shortest[:, :, :1].real, 1e-30), vectors.shape[1], axis=1)
