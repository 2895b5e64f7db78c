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
        if setting.array.space.axes == 1:
            return require_structure(setting, "uniform line") or super().why_unsupported(setting)
        if reason := require_structure(setting, "plane wave"):
            return reason
        rectangle = rectangle_of(setting.array)
        if rectangle is None:
            return "for two angles it needs a uniform rectangle. Use `music`."
        # Each shifted sub-array needs a sensor for each source. The smaller one lacks a whole long side.
        most_sources = rectangle.sensors.size - max(rectangle.sensors.shape)
        if setting.num_sources > most_sources:
            return f"on this rectangle it can find at most {most_sources} sources. Use more sensors, or `sparse-ml`."
        return require_signal_subspace(setting, self.options)

    def estimate(self, observation: Observation) -> Estimate:
        """Find the phase steps along a line, or along both sides of a rectangle, and turn them into directions."""
        _, eigenvectors = np.linalg.eigh(observation.covariance)
        signal_subspace = eigenvectors[:, -observation.num_sources :]
        if observation.array.space.axes == 2:
            return Estimate.at(self._directions_on_rectangle(signal_subspace, observation))

        rotation = self._rotation(signal_subspace[:, None])  # A line is a rectangle that is one sensor wide.
        if self.options.fit == "tls":
            rotation = rotation.T  # This changes only the rounding of the eigenvalues, to that of the released numbers.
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
        """Return the K × K matrix Ψ that turns the signal subspace into its copy one sensor further along.

        `signal_subspace` is laid out as the sensors stand: length × width × K. The shift is along the length.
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
