import numpy as np

from offgrid_cli.methods.base import COARRAY_HELP, Coarray, Options
from offgrid_cli.methods.subspace.spectral import SpectralMethod, SpectralOptions
from offgrid_cli.model.observation import Setting
from offgrid_cli.options import option
from offgrid_cli.types import Real


def signal_subspace_obstacle(setting: Setting, options: Options) -> str | None:
    if setting.num_snapshots >= setting.num_sources or options.coarray:
        return None
    return (
        f"{setting.num_snapshots} snapshots cannot span {setting.num_sources} sources. "
        "Use more snapshots, or spatial smoothing (`smooth`)."
    )


class Music(SpectralMethod[SpectralOptions]):
    title = "MUSIC"
    summary = "Peaks of 1 / ‖Eₙᴴa‖², with Eₙ the noise subspace (Schmidt 1986)."
    limits = "K < M, K ≤ T. Coherent sources need `smooth`."

    def own_obstacle(self, setting: Setting) -> str | None:
        return super().own_obstacle(setting) or signal_subspace_obstacle(setting, self.options)

    def weights(self, eigenvalues: Real, num_sources: int) -> Real:
        weights = np.ones(len(eigenvalues))
        weights[-num_sources:] = 0
        return weights


class CoarrayMusicOptions(SpectralOptions):
    coarray: Coarray = option(True, COARRAY_HELP)


class CoarrayMusic(Music):
    title = "Co-array MUSIC"
    summary = "MUSIC on the smoothed co-array covariance (Pal and Vaidyanathan 2010)."
    limits = "A line array and uncorrelated sources, no more of them than consecutive lags."
    options_type = CoarrayMusicOptions
    serves_two_angles = False
