"""The steered response power with the phase transform (SRP-PHAT)."""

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
    """Finds the peaks of Σ_f Σ_t |a_f(θ)ᴴ z_ft|² (DiBiase 2000).

    a_f is the steering vector at frequency f. z_ft is snapshot t at that frequency, with each entry scaled to a
    magnitude of 1, so that only its phases remain.
    """

    title = "SRP-PHAT"
    summary = "The delay-and-sum power of the snapshots' phases, summed over the frequencies (DiBiase 2000)."
    limits = "K < M. Cannot resolve sources within a beamwidth. Given R̂ alone, it takes the phases of that."
    options_type = PeakOptions
    capabilities = Capabilities(spaces=ANY_DIRECTION, needs="plane wave", data="phases", fits_band=True)

    def why_unsupported(self, setting: Setting) -> str | None:
        """Return why SRP-PHAT does not apply, or None if it does. It needs fewer sources than sensors."""
        return require_fewer_sources_than_sensors(setting)

    def estimate(self, observation: Observation) -> Estimate:
        """Run the delay-and-sum beamformer on the phases of the data, with the same weight for every frequency."""
        beamformer = Bartlett(SpectralOptions(refine=self.options.refine, combine="plain"))
        phase_bins = [replace(bin_, covariance=_phase_covariance(bin_)) for bin_ in observation.bins]
        return beamformer.estimate(Observation.of_bins(phase_bins))


def _phase_covariance(observation: Observation) -> Complex:
    """Return the covariance of one frequency's snapshots, after each entry is scaled to a magnitude of 1.

    An observation without snapshots may hold this matrix already, as `phase_covariance`. If it has neither, the phases
    of its ordinary covariance are used instead.
    """
    if observation.snapshots is not None:
        phases = phases_of(observation.snapshots)
        return np.asarray(phases @ phases.conj().T / phases.shape[1])
    if observation.phase_covariance is not None:
        return observation.phase_covariance
    return phases_of(observation.covariance)
