"""All that describes a simulated scenario: the array, the sources and the noise."""

from dataclasses import MISSING, asdict, dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from offgrid_cli.model.arrays import Array
from offgrid_cli.model.simulation.band import Band
from offgrid_cli.model.simulation.impairments import Impairments
from offgrid_cli.model.simulation.noise import Noise
from offgrid_cli.model.simulation.quantizer import Quantizer
from offgrid_cli.model.simulation.signals import Sampling, Sources
from offgrid_cli.model.simulation.streams import digest
from offgrid_cli.text import listed
from offgrid_cli.types import Real


@dataclass(frozen=True)
class Scenario:
    """One setting of a simulation, from which any number of trials can be drawn."""

    array: Array
    sources: Sources
    snapshots: int
    snr_db: float
    """The SNR of a source of power 1, against the mean noise power of a sensor."""
    impairments: Impairments = field(default_factory=Impairments)
    noise: Noise = field(default_factory=Noise)
    sampling: Sampling = "snapshots"
    """Whether the snapshots are drawn, or only their sample covariance."""
    band: Band | None = None
    """If there is a band, `array` is in the wavelengths of the highest frequency."""
    quantizer: Quantizer | None = None

    @property
    def frequencies(self) -> tuple[float | None, ...]:
        """The simulated frequencies in Hz. A narrowband scenario has a single frequency, which is given as None."""
        return self.band.frequencies if self.band else (None,)

    @cached_property
    def arrays(self) -> tuple[Array, ...]:
        """The array at each frequency, in that frequency's wavelengths."""
        return self.band.arrays(self.array) if self.band else (self.array,)

    @property
    def gains(self) -> Real:
        """The factor on each source's amplitude at each frequency, with a row for each frequency."""
        return np.sqrt(self.band.levels) if self.band else np.ones((1, self.sources.count))

    @property
    def noise_power(self) -> float:
        """The mean noise power of a sensor, which gives a source of power 1 the scenario's SNR."""
        return float(10 ** (-self.snr_db / 10))

    @property
    def identity(self) -> dict[str, Any]:
        """The plain data that describe this scenario. Its random numbers are seeded from a hash of them.

        The array's response and the quantiser are not included, so that they act on the same signals and noise. Options
        that have their default value are left out, so that a release which adds an option does not change anyone's
        simulated data.
        """
        sources = {}
        for declared in fields(Sources):
            value = getattr(self.sources, declared.name)
            if declared.default is MISSING or value != declared.default:
                sources[declared.name] = value
        identity: dict[str, Any] = {
            "positions": self.array.positions.round(12).tolist(),
            "sources": sources,
            "snapshots": self.snapshots,
            "snr_db": float(self.snr_db),
            "impairments": self.impairments.model_dump(exclude_defaults=True),
            "noise": self.noise.model_dump(exclude_defaults=True),
        }
        if self.sampling != "snapshots":
            identity["sampling"] = self.sampling
        if self.band:
            identity["band"] = asdict(self.band)
        return identity

    def stream_name(self, seed: int) -> str:
        """Return a hash of the seed and the scenario, from which the random numbers of every trial are derived."""
        return digest(seed, self.identity)

    @property
    def bound_caveat(self) -> str:
        """A phrase such as "for white noise", which names the bounds' assumptions that this scenario does not meet.

        The phrase is empty if the scenario meets all of them. It does not apply to the bound `matched`.
        """
        unmet = []
        if not self.impairments.is_calibrated:
            unmet.append("a calibrated array")
        if not self.noise.is_white:
            unmet.append("white noise")
        if self.noise.distribution != "gaussian":
            unmet.append("Gaussian noise")
        if self.quantizer:
            unmet.append("unquantised data")
        if self.sources.waveform != "gaussian":
            unmet.append("Gaussian sources")
        if not unmet:
            return ""
        return "for " + " and ".join(unmet)

    @property
    def has_matched_bound(self) -> bool:
        """Whether the noise is Gaussian and the data are not quantised, as the bound `matched` needs."""
        return self.noise.distribution == "gaussian" and self.quantizer is None

    @property
    def matched_assumptions(self) -> str:
        """A phrase that names all that the bound `matched` assumes, or "" if the scenario has no such bound."""
        if not self.has_matched_bound:
            return ""
        impairments, noise = self.impairments, self.noise
        sources = "uncorrelated Gaussian sources" if self.sources.are_uncorrelated else "correlated Gaussian sources"
        if self.sources.waveform != "gaussian":
            sources += f" (these are {self.sources.waveform}, which a method could use to beat it)"

        unknown_noise = _named({"unequal powers": not noise.has_equal_powers, "correlation": noise.correlation})
        parts = [sources, f"Gaussian noise of unknown {unknown_noise}" if unknown_noise else "white Gaussian noise"]
        unknown_faults = _named(
            {
                "gains": impairments.has_given_gains,
                "phases": impairments.has_given_phases,
                "coupling": impairments.coupling,
            }
        )
        random_faults = _named(
            {"gain": impairments.gain_std, "phase": impairments.phase_std_deg, "position": impairments.position_std}
        )
        if unknown_faults:
            parts.append(f"an array of unknown {unknown_faults}")
        if random_faults:
            scope = "averaged over all arrays, though this run draws one" if impairments.fixed else "a hybrid bound"
            parts.append(f"random {random_faults} errors of known spread ({scope})")
        if impairments.is_calibrated:
            parts.append("a calibrated array")
        return f"for {', '.join(parts[:-1])}, and {parts[-1]}"


def _named(amounts: dict[str, float]) -> str:
    """Join the names whose amount is not zero, as in "gain and phase"."""
    return listed(name for name, amount in amounts.items() if amount)
