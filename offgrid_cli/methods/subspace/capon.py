from offgrid_cli.methods.subspace.spectral import SpectralMethod, SpectralOptions
from offgrid_cli.model.observation import Setting
from offgrid_cli.options import NonNegative, option
from offgrid_cli.types import Real

SMALLEST_LOADING = 1e-14


class CaponOptions(SpectralOptions):
    loading: NonNegative | None = option(
        None,
        "Diagonal loading, as a fraction of a sensor's mean power. Default: 0, or 0.01 if R̂ is singular.",
    )


class Capon(SpectralMethod[CaponOptions]):
    title = "Capon"
    summary = "The minimum-variance beamformer, 1 / aᴴR̂⁻¹a (Capon 1969)."
    limits = "K < M. Needs loading with fewer snapshots than sensors."
    options_type = CaponOptions

    def why_unsupported(self, setting: Setting) -> str | None:
        if self.options.loading == 0 and setting.num_snapshots < setting.array.size:
            return "with fewer snapshots than sensors the covariance has no inverse. Set `loading: 0.01`."
        return super().why_unsupported(setting)

    def weights(self, eigenvalues: Real, num_sources: int) -> Real:
        loading = self.options.loading
        if loading is None:
            loading = 0.01 if eigenvalues[0] < SMALLEST_LOADING * eigenvalues[-1] else 0
        return 1 / (eigenvalues + max(loading, SMALLEST_LOADING) * float(eigenvalues.mean()))
