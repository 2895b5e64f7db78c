from offgrid_cli.methods.subspace.spectral import SpectralMethod, SpectralOptions
from offgrid_cli.model.observation import Setting
from offgrid_cli.options import NonNegative, option
from offgrid_cli.types import Real

# An eigenvalue below this share of the largest is rounding error, and R̂ is then singular. At least this much loading
# is always added.
SMALLEST_LOADING = 1e-14
# The default for a singular R̂. It is a judgement: more loading gives a steadier spectrum, but wider peaks.
LOADING_IF_SINGULAR = 0.01


class CaponOptions(SpectralOptions):
    loading: NonNegative | None = option(
        None,
        "Diagonal loading, as a fraction of a sensor's mean power. Default: 0, or 0.01 if R̂ is singular.",
    )


class Capon(SpectralMethod[CaponOptions]):
    """The peaks of 1 / aᴴ(R̂ + δI)⁻¹a, for the steering vector a(θ) and a diagonal loading δ.

    That is the least power that a beam can receive while it passes the direction θ unchanged.
    """

    title = "Capon"
    summary = "The minimum-variance beamformer, 1 / aᴴR̂⁻¹a (Capon 1969)."
    limits = "K < M. Needs loading with fewer snapshots than sensors."
    options_type = CaponOptions

    def why_unsupported(self, setting: Setting) -> str | None:
        """Return why Capon does not apply, or None if it does.

        It needs fewer sources than sensors. If the user has set `loading: 0`, it also needs as many snapshots as
        sensors.
        """
        if self.options.loading == 0 and setting.num_snapshots < setting.array.size:
            return "with fewer snapshots than sensors the covariance has no inverse. Set `loading: 0.01`."
        return super().why_unsupported(setting)

    def weights(self, eigenvalues: Real, num_sources: int) -> Real:
        """Return the weight 1 / (λ + δ) of each eigenvector in aᴴ(R̂ + δI)⁻¹a, given R̂'s ascending eigenvalues λ.

        The diagonal loading δ is the option `loading` times the mean eigenvalue. By default, δ is negligible unless the
        sample covariance R̂ is singular.
        """
        loading = self.options.loading
        if loading is None:
            is_singular = eigenvalues[0] < SMALLEST_LOADING * eigenvalues[-1]
            loading = LOADING_IF_SINGULAR if is_singular else 0
        return 1 / (eigenvalues + max(loading, SMALLEST_LOADING) * float(eigenvalues.mean()))
