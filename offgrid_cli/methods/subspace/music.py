import numpy as np

from offgrid_cli.methods.base import Capabilities
from offgrid_cli.methods.common_options import COARRAY_HELP, Coarray
from offgrid_cli.methods.requirements import require_signal_subspace
from offgrid_cli.methods.subspace.spectral import SpectralMethod, SpectralOptions
from offgrid_cli.model.observation import Setting
from offgrid_cli.options import option
from offgrid_cli.types import Real


class Music(SpectralMethod[SpectralOptions]):
    """Multiple signal classification: the peaks of 1 / ‖Eₙᴴ a(θ)‖².

    Eₙ holds the eigenvectors of the M − K smallest eigenvalues of R̂. They span the noise subspace, to which the
    steering vector a(θ) of each source is orthogonal.
    """

    title = "MUSIC"
    summary = "Peaks of 1 / ‖Eₙᴴa‖², with Eₙ the noise subspace (Schmidt 1986)."
    limits = "K < M, K ≤ T. Coherent sources need `smooth`."

    def why_unsupported(self, setting: Setting) -> str | None:
        """Return why the method does not apply, or None. It needs K < M, and at least K snapshots or a co-array.

        K is the number of sources, and M is the number of sensors.
        """
        return super().why_unsupported(setting) or require_signal_subspace(setting, self.options)

    def weights(self, eigenvalues: Real, num_sources: int) -> Real:
        """Return each eigenvector's weight in MUSIC's sum ‖Eₙᴴa‖²: 1 in the noise subspace, and 0 in the signal one.

        The eigenvalues are ascending, so the signal eigenvectors come last.
        """
        weights = np.ones(len(eigenvalues))
        weights[-num_sources:] = 0
        return weights


class CoarrayMusicOptions(SpectralOptions):
    coarray: Coarray = option(True, COARRAY_HELP)


class CoarrayMusic(Music):
    """The peaks of 1 / ‖Eₙᴴ a(θ)‖² on the co-array: the uniform line that the differences of the positions fill.

    It is MUSIC with the option `coarray` on by default. On a sparse array it can find more sources than sensors.
    """

    title = "Co-array MUSIC"
    summary = "MUSIC on the smoothed co-array covariance (Pal and Vaidyanathan 2010)."
    limits = "A line array and uncorrelated sources, no more of them than consecutive lags."
    options_type = CoarrayMusicOptions
    capabilities = Capabilities(fits_band=True)
