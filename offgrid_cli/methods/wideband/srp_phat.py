from dataclasses import replace

import numpy as np

from offgrid_cli.methods.base import ANY_DIRECTION, Capabilities, Method
from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.requirements import require_fewer_sources_than_sensors
from offgrid_cli.methods.subspace.bartlett import Bartlett
from offgrid_cli.methods.subspace.spectral import PeakOptions, SpectralOptions
from offgrid_cli.model.observation import Observation, Setting, phases_of
from offgrid_cli.types import Complex


class SrpPhat(Method[PeakOptions]):
    title = "SRP-PHAT"
    summary = "The delay-and-sum power of the snapshots' phases, summed over the frequencies (DiBiase 2000)."
    limits = "K < M. Cannot resolve sources within a beamwidth. Given R̂ alone, it takes the phases of that."
    options_type = PeakOptions
    capabilities = Capabilities(spaces=ANY_DIRECTION, needs="plane wave", data="phases", fits_band=True)

    def why_unsupported(self, setting: Setting) -> str | None:
        return require_fewer_sources_than_sensors(setting)

    def estimate(self, observation: Observation) -> Estimate:
        bins = observation.bins
        beamformer = Bartlett(SpectralOptions(refine=self.options.refine, combine="plain"))
        of_phases = [replace(one, covariance=_phase_covariance(one)) for one in bins]
        return beamformer.estimate(Observation.of_bins(of_phases))


def _phase_covariance(observation: Observation) -> Complex:
    if observation.snapshots is None:
        known = observation.phase_covariance
        return phases_of(observation.covariance) if known is None else known
    phases = phases_of(observation.snapshots)
    return np.asarray(phases @ phases.conj().T / phases.shape[1])
