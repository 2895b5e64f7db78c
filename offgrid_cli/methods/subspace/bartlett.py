from offgrid_cli.methods.subspace.spectral import SpectralMethod, SpectralOptions
from offgrid_cli.types import Real


class Bartlett(SpectralMethod[SpectralOptions]):
    """The peaks of aᴴR̂a / M²: the power that a delay-and-sum beam receives, for each steering vector a(θ)."""

    title = "Bartlett"
    summary = "The delay-and-sum beamformer, aᴴR̂a / M²."
    limits = "K < M. Cannot resolve sources within a beamwidth."
    inverted = False

    def weights(self, eigenvalues: Real, num_sources: int) -> Real:
        """Return the weight of each eigenvector in the delay-and-sum spectrum aᴴR̂a / M², for M sensors.

        The weight is λ / M², where λ is that eigenvector's eigenvalue in the sample covariance R̂.
        """
        return eigenvalues / len(eigenvalues) ** 2
