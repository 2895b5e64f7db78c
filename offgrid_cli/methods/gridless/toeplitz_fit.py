"""What the Toeplitz methods share: the uniform line that a sparse one lies on, and angles from its covariance T."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np

from offgrid_cli.methods.base import Capabilities, Method
from offgrid_cli.methods.common_options import Options
from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.requirements import require_enough_lags
from offgrid_cli.methods.subspace.root_music import RootMusic
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.options import option
from offgrid_cli.solvers import toeplitz
from offgrid_cli.types import Real, Status

MOST_PLACES, MOST_DIVISIONS = 512, 16
LEAST_NOISE = 1e-6  # of a sensor's power. The Hessian's condition is about the square of its inverse.


class Lattice(NamedTuple):
    line: Array
    atoms: toeplitz.Atoms

    def identity(self, level: float) -> Real:
        """The coordinates of T = level · I."""
        count = 2 * self.line.size - 1
        return np.full(count, level / count)


@lru_cache(maxsize=16)
def lattice_of(array: Array) -> Lattice | None:
    for divisions in range(1, MOST_DIVISIONS + 1) if array.is_line else ():
        steps = (array.positions - array.positions.min()) * divisions / array.smallest_gap
        places = np.rint(steps).astype(int)
        if places.max() < MOST_PLACES and np.abs(steps - places).max() < 1e-4:
            line = Array.ula(places.max() + 1, float(np.ptp(array.positions)) / places.max())
            return Lattice(line, toeplitz.atoms_of(tuple(places.tolist())))
    return None


class ToeplitzOptions(Options):
    tol: float = option(1e-7, "Stop at this relative duality gap.", gt=0, lt=1)


OptionsT = TypeVar("OptionsT", bound=ToeplitzOptions)


class ToeplitzMethod(Method[OptionsT]):
    limits = f"A uniform or sparse line of up to {MOST_PLACES} places; no more sources than lags."
    capabilities = Capabilities(needs="lags")

    def why_unsupported(self, setting: Setting) -> str | None:
        if lattice_of(setting.array) is None:
            return f"it needs a line whose sensors stand on up to {MOST_PLACES} even places. Use `spice` or `nomp`."
        return require_enough_lags(setting)

    def lattice(self, observation: Observation) -> Lattice:
        lattice = lattice_of(observation.array)
        assert lattice is not None
        return lattice

    def read(self, fit: toeplitz.Fit, observation: Observation, objective: float) -> Estimate:
        """By root-MUSIC, to which the noise that T may hold makes no difference."""
        line, atoms = self.lattice(observation)
        if not np.isfinite(fit.objective):
            return Estimate.failure("the iterations broke down")
        filled = replace(observation, covariance=toeplitz.combine(atoms.filled, fit.p, 0.0), array=line)
        status = Status.CONVERGED if fit.gap <= self.options.tol else Status.STALLED
        angles = RootMusic(Options()).estimate(filled).doas_deg
        return Estimate(angles, status=status, iterations=fit.steps, objective=objective, gap=fit.gap)
