"""The coherent signal-subspace method (CSSM)."""

from offgrid_cli.methods.wideband.focusing import FocusingMethod
from offgrid_cli.types import Complex


class Cssm(FocusingMethod):
    """MUSIC on Σ_f T_f R̂_f T_fᴴ, the sum of the focused covariances (Wang and Kaveh 1985).

    R̂_f is the covariance at frequency f, and T_f is its focusing matrix: see `FocusingMethod`.
    """

    title = "CSSM"
    summary = "MUSIC on the sum of the focused covariances (Wang and Kaveh 1985)."

    def matrices_to_focus(self, covariances: Complex, num_sources: int) -> Complex:
        """Return the matrices to transform to the reference frequency. For CSSM they are the covariances themselves."""
        return covariances
