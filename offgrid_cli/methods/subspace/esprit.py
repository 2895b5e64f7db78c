from typing import Literal

import numpy as np

from offgrid_cli.methods.base import ANY_DIRECTION, Capabilities
from offgrid_cli.methods.common_options import Options
from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.requirements import require_signal_subspace, require_structure
from offgrid_cli.methods.subspace.paired_steps import directions_from_phase_steps, paired_eigenvalues
from offgrid_cli.methods.subspace.shift_invariant import ShiftInvariantMethod, angles_from_phase_steps
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.rectangles import rectangle_of
from offgrid_cli.options import option
from offgrid_cli.types import Complex, Real


class EspritOptions(Options):
    fit: Literal["tls", "ls"] = option("tls", "Total or ordinary least squares.")
    weighted: bool = option(False, "Weight the middle rows more, which lowers the variance.")


class Esprit(ShiftInvariantMethod[EspritOptions]):
    """Solve E₁ Ψ ≈ E₂. The eigenvalues of the rotation Ψ are the sources' phase steps between neighbouring sensors.

    E₁ and E₂ are the signal eigenvectors without their last row, and without their first. On a rectangle there is
    one Ψ for each side, and a source's two phase steps give its azimuth and elevation.
    """

    title = "ESPRIT"
    summary = "The rotation between the signal subspaces of two shifted sub-arrays (Roy and Kailath 1989)."
    limits = "A uniform line, or for two angles a rectangle. K < M, K ≤ T. Coherent sources need `smooth`."
    options_type = EspritOptions
    capabilities = Capabilities(spaces=ANY_DIRECTION)  # The structure that it needs depends on the space.

    def why_unsupported(self, setting: Setting) -> str | None:
        """Return why ESPRIT does not apply, or None if it does.

        It needs a uniform line for one angle, or a uniform rectangle for two, with enough sensors and snapshots for the
        number of sources.
        """
        if setting.array.space.axes == 1:
            return require_structure(setting, "uniform line") or super().why_unsupported(setting)
        if reason := require_structure(setting, "plane wave"):
            return reason
        rectangle = rectangle_of(setting.array)
        if rectangle is None:
            return "for two angles it needs a uniform rectangle. Use `music`."
        # Each shifted sub-array needs at least as many sensors as there are sources. The smallest sub-array is the
        # rectangle without one of its long sides.
        most_sources = rectangle.sensors.size - max(rectangle.sensors.shape)
        if setting.num_sources > most_sources:
            return f"on this rectangle it can find at most {most_sources} sources. Use more sensors, or `sparse-ml`."
        return require_signal_subspace(setting, self.options)

    def estimate(self, observation: Observation) -> Estimate:
        """Estimate the directions by ESPRIT, from each source's phase step between neighbouring sensors.

        A line gives one phase step for each source. A rectangle gives two, one along each side.
        """
        _, eigenvectors = np.linalg.eigh(observation.covariance)
        signal_subspace = eigenvectors[:, -observation.num_sources :]
        if observation.array.space.axes == 2:
            return Estimate.at(self._directions_on_rectangle(signal_subspace, observation))

        rotation = self._rotation(signal_subspace[:, None])  # A line is a rectangle that is one sensor wide.
        if self.options.fit == "tls":
            # The transpose has the same eigenvalues. It is taken so that they are rounded as in earlier releases.
            rotation = rotation.T
        return Estimate(angles_from_phase_steps(np.linalg.eigvals(rotation).tolist(), observation))

    def _directions_on_rectangle(self, signal_subspace: Complex, observation: Observation) -> Real:
        """Return the K × 2 azimuths and elevations, from the M × K signal eigenvectors of a uniform rectangle."""
        rectangle = rectangle_of(observation.array)
        assert rectangle is not None
        along_first_side = self._rotation(signal_subspace[rectangle.sensors])
        along_second_side = self._rotation(signal_subspace[rectangle.sensors.T])
        phase_steps = paired_eigenvalues(along_first_side, along_second_side)
        return directions_from_phase_steps(phase_steps, rectangle.steps, observation.grid)

    def _rotation(self, signal_subspace: Complex) -> Complex:
        """Return ESPRIT's K × K rotation Ψ, whose eigenvalues are the K sources' phase steps between sensors.

        `signal_subspace` holds the signal eigenvectors, arranged like the sensors: length × width × K. Ψ solves E₁ Ψ ≈
        E₂, where E₁ leaves out the last sensors along the length, and E₂ leaves out the first.
        """
        length, _, num_sources = signal_subspace.shape
        side_by_side = np.concatenate([signal_subspace[:-1], signal_subspace[1:]], axis=2)
        if self.options.weighted:
            # For one source, m (M − m) is the best weight of phase step m on a line of M sensors.
            m = np.arange(1, length)
            side_by_side *= np.sqrt(m * (length - m))[:, None, None]
        return rotation_between(side_by_side.reshape(-1, 2 * num_sources), self.options.fit)


def rotation_between(side_by_side: Complex | Real, fit: Literal["tls", "ls"]) -> Complex:
    """Return the K × K matrix Ψ with E₁ Ψ ≈ E₂, where `side_by_side` is [E₁ E₂] and has 2K columns.

    The `fit` "ls" is least squares. "tls" is total least squares, which allows for errors in E₁ too.
    """
    K = side_by_side.shape[1] // 2
    if fit == "ls":
        return np.asarray(np.linalg.lstsq(side_by_side[:, :K], side_by_side[:, K:])[0])
    # The K weakest right singular vectors give E₁ V₁ + E₂ V₂ ≈ 0, so Ψ = −V₁ V₂⁻¹.
    _, singular_vectors = np.linalg.eigh(side_by_side.conj().T @ side_by_side)
    V1, V2 = singular_vectors[:K, :K], singular_vectors[K:, :K]
    return np.asarray(-np.linalg.lstsq(V2.T, V1.T)[0].T)
