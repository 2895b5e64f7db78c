from offgrid_cli.methods.subspace.spectral import SpectralMethod, SpectralOptions
from offgrid_cli.types import Real


class Bartlett(SpectralMethod[SpectralOptions]):
    """The peaks of aᴴR̂a / M²: the power that a delay-and-sum beam receives, for each steering vector a(θ)."""

    title = "Bartlett"
    summary = "The delay-and-sum beamformer, aᴴR̂a / M²."
    limits = "K < M. Cannot resolve sources within a beamwidth."
    inverted = False

    def weights(self, eigenvalues: Real, num_sources: int) -> Real:
        """Return λ / M² for each eigenvalue λ, which makes the spectrum aᴴR̂a / M²."""
        return eigenvalues / len(eigenvalues) ** 2
