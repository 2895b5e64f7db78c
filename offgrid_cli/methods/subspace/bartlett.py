from offgrid_cli.methods.subspace.spectral import SpectralMethod, SpectralOptions
from offgrid_cli.types import Real


class Bartlett(SpectralMethod[SpectralOptions]):
    title = "Bartlett"
    summary = "The delay-and-sum beamformer, aᴴR̂a / M²."
    limits = "K < M. Cannot resolve sources within a beamwidth."
    inverted = False

    def weights(self, eigenvalues: Real, num_sources: int) -> Real:
        return eigenvalues / len(eigenvalues) ** 2
