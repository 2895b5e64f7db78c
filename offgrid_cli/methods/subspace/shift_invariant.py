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
        return require_fewer_sources_than_sensors(setting) or require_signal_subspace(setting, self.options)


def angles_from_phase_steps(phase_steps: Iterable[complex], observation: Observation) -> Real:
    """Return K angles θ in degrees, ascending, from the phase steps z = exp(−j 2π d sin θ) of a line with spacing d.

    There may be more than K steps, with the best first. Only their phases count. A step gives sin θ up to a multiple
    of 1 / d, and the value nearest the middle of the grid's span is taken. Angles outside the span are used only
    if too few lie inside it, and are then moved to its nearer end.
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
