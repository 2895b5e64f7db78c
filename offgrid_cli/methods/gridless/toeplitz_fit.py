"""What the methods share that fit a Toeplitz covariance.

The sensors stand on a lattice: a uniform line, of which they may leave some positions empty. Uncorrelated sources give
the whole lattice a Toeplitz covariance T. The sensors see S T Sᵀ, where S selects the positions that they occupy.
Each method fits T by its own criterion, and root-MUSIC then reads the angles from T.
"""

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

MOST_POSITIONS = 512  # of a lattice. It bounds the time, as a Newton step takes the cube of their number.
# The lattice's spacing is the smallest gap between sensors, divided by a whole number up to this. A higher limit would
# accept more arrays, but on lattices that are nearly empty.
MOST_DIVISIONS = 16
LATTICE_TOLERANCE = 1e-4  # in spacings: it allows for positions that were rounded when they were written down
# The least noise power, as a share of a sensor's mean power. The Hessian's condition number is about 1 / LEAST_NOISE².
LEAST_NOISE = 1e-6
# The relative duality gap that the solver aims at first, from a start that knows nothing of the data. It is a
# judgement, which affects the number of steps and not the optimum.
COLD_START_GAP = 0.1


class Lattice(NamedTuple):
    """The uniform line on which an array's sensors stand, and the atoms in which the solver writes its covariance T."""

    line: Array
    atoms: toeplitz.Atoms

    def identity(self, level: float) -> Real:
        """Return the Toeplitz matrix `level` · I in the solver's coordinates.

        The solver writes a Toeplitz matrix as Σ p_l a_l a_lᴴ, over fixed Fourier vectors a_l (the atoms). The
        coordinates are the p_l. For a multiple of I they are all equal.
        """
        num_atoms = 2 * self.line.size - 1
        return np.full(num_atoms, level / num_atoms)


@lru_cache(maxsize=16)
def lattice_of(array: Array) -> Lattice | None:
    """Return the coarsest uniform line that has a position at each of the array's sensors, or None if there is none.

    For example, sensors at 0, 1 and 2.5 wavelengths stand on a line of six positions that are 0.5 apart.
    """
    if not array.is_line:
        return None
    for divisions in range(1, MOST_DIVISIONS + 1):
        in_spacings = (array.positions - array.positions.min()) * divisions / array.smallest_gap
        indices = np.rint(in_spacings).astype(int)
        last_index = indices.max()
        if last_index < MOST_POSITIONS and np.abs(in_spacings - indices).max() < LATTICE_TOLERANCE:
            spacing = float(np.ptp(array.positions)) / last_index
            return Lattice(Array.ula(last_index + 1, spacing), toeplitz.atoms_of(tuple(indices.tolist())))
    return None


class ToeplitzOptions(Options):
    tol: float = option(1e-7, "Stop at this relative duality gap.", gt=0, lt=1)


OptionsT = TypeVar("OptionsT", bound=ToeplitzOptions)


class ToeplitzMethod(Method[OptionsT]):
    """A method that fits the Toeplitz covariance T of the array's lattice, and reads the angles from T."""

    limits = f"A uniform or sparse line on up to {MOST_POSITIONS} evenly spaced positions; no more sources than lags."
    capabilities = Capabilities(needs="lags")

    def why_unsupported(self, setting: Setting) -> str | None:
        """Return why the method does not apply, or None if it does.

        The sensors must stand on some of the positions of a uniform line. They must also have enough lags (distinct
        differences between positions) to identify the sources.
        """
        if lattice_of(setting.array) is None:
            return (
                f"it needs a line whose sensors stand on up to {MOST_POSITIONS} evenly spaced positions, of which "
                "some may be empty. Use `spice` or `nomp`."
            )
        return require_enough_lags(setting)

    def lattice(self, observation: Observation) -> Lattice:
        """Return the uniform line on which the sensors stand. `why_unsupported` has made sure that there is one."""
        lattice = lattice_of(observation.array)
        assert lattice is not None
        return lattice

    def estimate_from_fit(self, fit: toeplitz.Fit, observation: Observation, objective: float) -> Estimate:
        """Read the angles from the fitted Toeplitz covariance T by root-MUSIC. `objective` is the value to report.

        T may include some white noise, which makes no difference to root-MUSIC.
        """
        if not np.isfinite(fit.objective):
            return Estimate.failure("the iterations broke down")
        lattice = self.lattice(observation)
        T = toeplitz.combine(lattice.atoms.filled, fit.p, 0.0)
        on_whole_lattice = replace(observation, covariance=T, array=lattice.line)
        angles = RootMusic(Options()).estimate(on_whole_lattice).doas_deg
        status = Status.CONVERGED if fit.gap <= self.options.tol else Status.STALLED
        return Estimate(angles, status=status, iterations=fit.steps, objective=objective, gap=fit.gap)
