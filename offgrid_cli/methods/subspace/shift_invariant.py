"""Methods that read each angle from the phase step between neighbours on a uniform line."""

import math
from collections.abc import Iterable

import numpy as np

from offgrid_cli.methods.base import Capabilities, Method, OptionsT
from offgrid_cli.methods.requirements import require_fewer_sources_than_sensors, require_signal_subspace
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.response.plane_wave import direction_cosine
from offgrid_cli.types import Real


class ShiftInvariantMethod(Method[OptionsT]):
    limits = "A uniform line, K < M, K ≤ T. Coherent sources need `smooth`."
    capabilities = Capabilities(needs="uniform line")

    def why_unsupported(self, setting: Setting) -> str | None:
        return require_fewer_sources_than_sensors(setting) or require_signal_subspace(setting, self.options)


def angles_of(steps: Iterable[complex], observation: Observation) -> Real:
    """The angles of K of the steps z = exp(−j 2π d sin θ), which come best first.

    Of a step's aliases, the one nearest the middle of the span is taken. Steps outside the span are used
    only if too few lie inside, and then stand at its end.
    """
    spacing, grid = observation.array.spacing or math.nan, observation.grid
    low, high = math.sin(math.radians(grid.low)), math.sin(math.radians(grid.high))
    middle, inside, outside = (low + high) / 2, [], []
    for step in steps:
        sine = direction_cosine(math.atan2(step.imag, step.real), spacing)
        sine = middle + math.remainder(sine - middle, 1 / spacing)
        if low <= sine <= high:
            inside.append(sine)
        else:
            outside.append(min(max(sine, low), high))
        if len(inside) == observation.num_sources:
            break
    chosen = (inside + outside)[: observation.num_sources]
    return np.array(sorted(math.degrees(math.asin(sine)) for sine in chosen))
