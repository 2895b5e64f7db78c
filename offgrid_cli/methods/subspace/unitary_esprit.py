from functools import lru_cache
from typing import Literal

import numpy as np

from offgrid_cli.methods.common_options import Options
from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.subspace.esprit import rotation_between
from offgrid_cli.methods.subspace.shift_invariant import ShiftInvariantMethod, angles_of
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.options import option
from offgrid_cli.types import Complex


class UnitaryEspritOptions(Options):
    fit: Literal["tls", "ls"] = option("tls", "Total or ordinary least squares.")


class UnitaryEsprit(ShiftInvariantMethod[UnitaryEspritOptions]):
    title = "Unitary ESPRIT"
    summary = "ESPRIT in real arithmetic, which averages forwards and backwards (Haardt and Nossek 1995)."
    limits = "A uniform line, K < M, K ≤ 2T. It parts two coherent sources."
    options_type = UnitaryEspritOptions

    def why_unsupported(self, setting: Setting) -> str | None:
        return super().why_unsupported(setting._replace(num_snapshots=2 * setting.num_snapshots))

    def estimate(self, observation: Observation) -> Estimate:
        size = observation.array.size
        Q = _left_real(size)
        signal = np.linalg.eigh((Q.conj().T @ observation.covariance @ Q).real)[1][:, -observation.num_sources :]
        shifted = _left_real(size - 1).conj().T @ Q[1:] @ signal
        tangents = np.linalg.eigvals(rotation_between(np.hstack([shifted.real, shifted.imag]), self.options.fit))
        # A complex pair is two sources that it cannot tell apart. They share the pair's phase step.
        return Estimate(angles_of(((1 + 1j * tangents) * (1 + 1j * tangents.conj())).tolist(), observation))


@lru_cache(maxsize=8)
def _left_real(size: int) -> Complex:
    """A unitary Q whose rows, reversed, are their own conjugates."""
    return np.asarray(((1 + 1j) * np.eye(size) + (1 - 1j) * np.eye(size)[::-1]) / 2)
