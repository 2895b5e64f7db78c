from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from offgrid_cli.methods.base import Estimate, Method, fewer_sources_than_sensors, unprepared
from offgrid_cli.methods.subspace.bartlett import Bartlett
from offgrid_cli.methods.subspace.spectral import PeakOptions, SpectralOptions
from offgrid_cli.model.observation import Observation, Setting, phases_of
from offgrid_cli.types import Complex


class SrpPhat(Method[PeakOptions]):
    title = "SRP-PHAT"
    summary = "The delay-and-sum power of the snapshots' phases, summed over the frequencies (DiBiase 2000)."
    limits = "K < M. Cannot resolve sources within a beamwidth. Given R̂ alone, it takes the phases of that."
    options_type = PeakOptions
    serves_two_angles = reads_phases = True

    def own_obstacle(self, setting: Setting) -> str | None:
        return unprepared(self.options) or fewer_sources_than_sensors(setting)

    def estimate(self, observation: Observation) -> Estimate:
        return self.estimate_wideband([observation])

    def estimate_wideband(self, bins: Sequence[Observation]) -> Estimate:
        beamformer = Bartlett(SpectralOptions(refine=self.options.refine, combine="plain"))
        return beamformer.estimate_wideband([replace(one, covariance=_phase_covariance(one)) for one in bins])


def _phase_covariance(observation: Observation) -> Complex:
    if observation.snapshots is None:
        known = observation.phase_covariance
        return phases_of(observation.covariance) if known is None else known
    phases = phases_of(observation.snapshots)
    return np.asarray(phases @ phases.conj().T / phases.shape[1])
