from typing import Literal

import numpy as np

from offgrid_cli.methods.base import ANY_DIRECTION, Capabilities
from offgrid_cli.methods.common_options import Options
from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.requirements import require_signal_subspace, require_structure
from offgrid_cli.methods.subspace.paired_steps import directions_of, paired
from offgrid_cli.methods.subspace.shift_invariant import ShiftInvariantMethod, angles_of
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.rectangles import rectangle_of
from offgrid_cli.model.spaces.sky_grid import SkyGrid
from offgrid_cli.options import option
from offgrid_cli.types import Complex, Real


class EspritOptions(Options):
    fit: Literal["tls", "ls"] = option("tls", "Total or ordinary least squares.")
    weighted: bool = option(False, "Weight the middle rows more, which lowers the variance.")


class Esprit(ShiftInvariantMethod[EspritOptions]):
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
        if not (rectangle := rectangle_of(setting.array)):
            return "for two angles it needs a uniform rectangle. Use `music`."
        if setting.num_sources > (most := rectangle.sensors.size - max(rectangle.sensors.shape)):
            return f"this rectangle's shifts tell at most {most} sources apart. Use more sensors, or `sparse-ml`."
        return require_signal_subspace(setting, self.options)

    def estimate(self, observation: Observation) -> Estimate:
        signal, grid = np.linalg.eigh(observation.covariance)[1][:, -observation.num_sources :], observation.grid
        if not isinstance(grid, SkyGrid):
            rotation = self._rotation(signal[:, None])
            steps = np.linalg.eigvals(rotation.T if self.options.fit == "tls" else rotation)  # as released, to the bit
            return Estimate(angles_of(steps.tolist(), observation))
        rectangle = rectangle_of(observation.array)
        assert rectangle is not None
        phasors = paired(*(self._rotation(signal[places]) for places in (rectangle.sensors, rectangle.sensors.T)))
        return Estimate.at(directions_of(phasors, rectangle.steps, grid))

    def _rotation(self, signal: Complex) -> Complex:
        """For a shift along the first axis of the subspace, whose second is the array's other side."""
        size, _, count = signal.shape
        pair = np.concatenate([signal[:-1], signal[1:]], axis=2)
        if self.options.weighted:
            # For one source, these are the best weights of the M − 1 phase steps.
            rows = np.arange(1, size)
            pair *= np.sqrt(rows * (size - rows))[:, None, None]
        return rotation_between(pair.reshape(-1, 2 * count), self.options.fit)


def rotation_between(pair: Complex | Real, fit: str) -> Complex:
    """Ψ with (left half) Ψ ≈ (right half)."""
    count = pair.shape[1] // 2
    if fit == "ls":
        return np.asarray(np.linalg.lstsq(pair[:, :count], pair[:, count:])[0])
    null = np.linalg.eigh(pair.conj().T @ pair)[1][:, :count]
    return np.asarray(-np.linalg.lstsq(null[count:].T, null[:count].T)[0].T)
