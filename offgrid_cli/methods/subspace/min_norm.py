import numpy as np

from offgrid_cli.methods.base import Capabilities
from offgrid_cli.methods.subspace.music import Music
from offgrid_cli.methods.subspace.spectral import REFINE_HELP, SpectralOptions
from offgrid_cli.options import option
from offgrid_cli.types import Complex, Real

SMALLEST_DIVISOR = 1e-30  # only avoids a division by zero


class MinNormOptions(SpectralOptions):
    refine: bool = option(True, REFINE_HELP)


class MinNorm(Music):
    """The peaks of 1 / |dᴴ a(θ)|², where d is the shortest vector in the noise subspace whose first entry is 1.

    With Eₙ the noise eigenvectors and e₁ = (1, 0, …, 0), d = Eₙ Eₙᴴ e₁ / (e₁ᴴ Eₙ Eₙᴴ e₁).
    """

    title = "Min-Norm"
    summary = "The nulls of the shortest vector in the noise subspace that starts with 1 (Kumaresan and Tufts 1983)."
    limits = "K < M, K ≤ T. Off a uniform line it can have false peaks."
    options_type = MinNormOptions
    capabilities = Capabilities(fits_band=True)
    needs_all_eigenvectors = True

    def weights(self, eigenvalues: Real, num_sources: int) -> Real:
        """Return a weight of 1 for the last filter and 0 for the others.

        The spectrum is built from a weighted sum over M filters, one for each eigenvalue. Min-Norm has only one filter,
        which `filters` repeats M times, so just one copy must count.
        """
        return np.append(np.zeros(len(eigenvalues) - 1), 1)

    def filters(self, eigenvectors: Complex, num_sources: int) -> Complex:
        """Return dᴴ for each of F frequencies, where d is the shortest vector in the noise subspace that starts with 1.

        It is repeated as each row of an M × M matrix, because the scan expects one filter for each eigenvector.
        """
        num_sensors = eigenvectors.shape[1]
        noise_subspace = eigenvectors[:, :, :-num_sources]
        projector_row = noise_subspace[:, :1] @ noise_subspace.conj().swapaxes(1, 2)  # the first row of Eₙ Eₙᴴ
        first_entry = np.maximum(projector_row[:, :, :1].real, SMALLEST_DIVISOR)
        return np.repeat(projector_row / first_entry, num_sensors, axis=1)
