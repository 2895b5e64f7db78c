"""The weighted average of signal subspaces (WAVES)."""

import numpy as np

from offgrid_cli.methods.wideband.focusing import FocusingMethod
from offgrid_cli.types import Complex

# Eigenvalues are raised to this share of the largest, so that the weights stay finite for data without noise.
LEAST_RELATIVE_EIGENVALUE = 1e-12


class Waves(FocusingMethod):
    """MUSIC on Σ_f T_f U_f P_f² U_fᴴ T_fᴴ, the sum of the focused signal subspaces (Di Claudio and Parisi 2001).

    U_f holds the K signal eigenvectors at frequency f. The diagonal P_f holds (λ − σ²) / √(λσ²) for each of their
    eigenvalues λ, where σ² is the noise power. T_f is the focusing matrix: see `FocusingMethod`.
    """

    title = "WAVES"
    summary = "MUSIC on the focused signal subspaces, weighted by (λ − σ²) / √(λσ²) (Di Claudio and Parisi 2001)."

    def matrices_to_focus(self, covariances: Complex, num_sources: int) -> Complex:
        """Return the weighted signal subspace U P² Uᴴ of each frequency's covariance.

        U has the signal eigenvectors. The diagonal matrix P has the weight (λ − σ²) / √(λσ²) for each of their
        eigenvalues λ. The noise power σ² is the mean of the other eigenvalues.
        """
        values, vectors = np.linalg.eigh(covariances)
        values = np.maximum(values / values[:, -1:], LEAST_RELATIVE_EIGENVALUE)
        signal_values = values[:, -num_sources:]
        noise_powers = values[:, :-num_sources].mean(axis=1, keepdims=True)
        weights = (signal_values - noise_powers) / np.sqrt(signal_values * noise_powers)
        weighted_vectors = vectors[:, :, -num_sources:] * weights[:, None]
        return np.asarray(weighted_vectors @ weighted_vectors.conj().swapaxes(1, 2))
