"""What the methods share that read each angle from the phase step between neighbours on a uniform line."""

import math
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from offgrid_cli.methods.base import Capabilities, Method, OptionsT
from offgrid_cli.methods.requirements import require_fewer_sources_than_sensors, require_signal_subspace
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.response.plane_wave import direction_cosine
from offgrid_cli.types import Complex, Real


class ShiftInvariantMethod(Method[OptionsT]):
    """A subspace method for a uniform line, where the steering vector is (1, z, z², …) for a phase step z."""

    limits = "A uniform line, K < M, K ≤ T. Coherent sources need `smooth`."
    capabilities = Capabilities(needs="uniform line")

    def why_unsupported(self, setting: Setting) -> str | None:
        """Return why the method does not apply, or None. It needs K < M, and at least K snapshots or a co-array.

        K is the number of sources, and M is the number of sensors.
        """
        return require_fewer_sources_than_sensors(setting) or require_signal_subspace(setting, self.options)


def angles_from_phase_steps(phase_steps: Iterable[complex], observation: Observation) -> Real:
    """Return K angles θ in degrees, ascending, from the phase steps z = exp(−j 2π d sin θ) of a line with spacing d.

    K is the number of sources. There may be more than K phase steps, with the best first. Their magnitudes are ignored.
    A phase step gives sin θ only up to a multiple of 1 / d, so the value nearest the middle of the grid's range is
    taken. An angle outside that range is used only if fewer than K lie inside, and it is then moved to the nearer end
    of the range.
    """
    spacing = observation.array.spacing
    assert spacing is not None
    lowest_sine = math.sin(math.radians(observation.grid.low))
    highest_sine = math.sin(math.radians(observation.grid.high))
    middle_sine = (lowest_sine + highest_sine) / 2
    inside = []
    outside = []
    for z in phase_steps:
        sine = direction_cosine(math.atan2(z.imag, z.real), spacing)
        sine = middle_sine + math.remainder(sine - middle_sine, 1 / spacing)
        if lowest_sine <= sine <= highest_sine:
            inside.append(sine)
        else:
            outside.append(min(max(sine, lowest_sine), highest_sine))
        if len(inside) == observation.num_sources:
            break
    chosen = (inside + outside)[: observation.num_sources]
    return np.array(sorted(math.degrees(math.asin(sine)) for sine in chosen))


@lru_cache(maxsize=8)
def conjugate_symmetric_basis(size: int) -> Complex:
    """Return a unitary matrix Q, each of whose columns is its own conjugate when it is read backwards.

    The vectors with that symmetry are exactly the products Q x with a real x. The literature calls Q left Π-real.
    """
    identity = np.eye(size)
    return np.asarray(((1 + 1j) * identity + (1 - 1j) * identity[::-1]) / 2)
