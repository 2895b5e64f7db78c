from typing import Literal

import numpy as np

from offgrid_cli.methods.common_options import Options
from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.subspace.esprit import rotation_between
from offgrid_cli.methods.subspace.shift_invariant import (
    ShiftInvariantMethod,
    angles_from_phase_steps,
    conjugate_symmetric_basis,
)
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.options import option


class UnitaryEspritOptions(Options):
    fit: Literal["tls", "ls"] = option("tls", "Total or ordinary least squares.")


class UnitaryEsprit(ShiftInvariantMethod[UnitaryEspritOptions]):
    """ESPRIT on the real matrix Re(Qᴴ R̂ Q), which is the forward-backward average of R̂ in a unitary basis Q.

    With Eₛ the signal eigenvectors of that matrix, let S be Q Eₛ without its first row, in the basis Q of size M − 1.
    It solves Re(S) Υ ≈ Im(S). Each eigenvalue of Υ is tan(μ / 2), for a source's phase step exp(jμ).
    """

    title = "Unitary ESPRIT"
    summary = "ESPRIT in real arithmetic, which averages forwards and backwards (Haardt and Nossek 1995)."
    limits = "A uniform line, K < M, K ≤ 2T. It can separate two coherent sources."
    options_type = UnitaryEspritOptions

    def why_unsupported(self, setting: Setting) -> str | None:
        """Return why the method does not apply, or None. It needs what ESPRIT needs, but half as many snapshots."""
        # Forward-backward averaging doubles the snapshots.
        return super().why_unsupported(setting._replace(num_snapshots=2 * setting.num_snapshots))

    def estimate(self, observation: Observation) -> Estimate:
        """Estimate the angles by ESPRIT in real arithmetic, using a basis Q in which the covariance is real.

        In that basis, each eigenvalue of ESPRIT's rotation is tan(μ / 2), where μ is a source's phase difference
        between neighbouring sensors.
        """
        num_sensors = observation.array.size
        Q = conjugate_symmetric_basis(num_sensors)
        real_covariance = (Q.conj().T @ observation.covariance @ Q).real
        _, eigenvectors = np.linalg.eigh(real_covariance)
        signal_subspace = eigenvectors[:, -observation.num_sources :]

        shifted = conjugate_symmetric_basis(num_sensors - 1).conj().T @ Q[1:] @ signal_subspace
        rotation = rotation_between(np.hstack([shifted.real, shifted.imag]), self.options.fit)
        tangents = np.linalg.eigvals(rotation)
        # For a real t = tan(μ / 2), (1 + jt)² has the phase μ. A complex pair of eigenvalues stands for two sources
        # that the method cannot tell apart. This product gives both of them the same phase step.
        phase_steps = (1 + 1j * tangents) * (1 + 1j * tangents.conj())
        return Estimate(angles_from_phase_steps(phase_steps.tolist(), observation))
