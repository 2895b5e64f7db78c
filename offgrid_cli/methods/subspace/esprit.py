from typing import Literal

import numpy as np

from offgrid_cli.methods.base import Estimate, Options
from offgrid_cli.methods.subspace.shift_invariant import ShiftInvariantMethod, angles_of
from offgrid_cli.model.observation import Observation
from offgrid_cli.options import option


class EspritOptions(Options):
    fit: Literal["tls", "ls"] = option("tls", "Total or ordinary least squares.")
    weighted: bool = option(False, "Weight the middle rows more, which lowers the variance.")


class Esprit(ShiftInvariantMethod[EspritOptions]):
    title = "ESPRIT"
    summary = "The rotation between the signal subspaces of two shifted sub-arrays (Roy and Kailath 1989)."
    options_type = EspritOptions

    def estimate(self, observation: Observation) -> Estimate:
        count, size = observation.num_sources, observation.array.size
        signal = np.linalg.eigh(observation.covariance)[1][:, -count:]
        pair = np.concatenate([signal[:-1], signal[1:]], axis=1)
        if self.options.weighted:
            # For one source, these are the best weights of the M − 1 phase steps.
            rows = np.arange(1, size)
            pair *= np.sqrt(rows * (size - rows))[:, None]
        if self.options.fit == "tls":
            null = np.linalg.eigh(pair.conj().T @ pair)[1][:, :count]
            rotation = -np.linalg.lstsq(null[count:].T, null[:count].T)[0]
        else:
            rotation = np.linalg.lstsq(pair[:, :count], pair[:, count:])[0]
        return Estimate(angles_of(np.linalg.eigvals(rotation).tolist(), observation))
