from dataclasses import replace

import numpy as np

from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.requirements import require_fewer_sources_than_sensors
from offgrid_cli.methods.sparse.on_grid import OnGrid, OnGridMethod
from offgrid_cli.methods.steps.peaks import find_peaks
from offgrid_cli.methods.subspace.spectral import RefinedOptions
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.spaces.grid import Grid, ends_meet
from offgrid_cli.options import Iterations, option
from offgrid_cli.solvers.covariance_fit import iaa
from offgrid_cli.types import Real

LEAST_LOADING = 1e-7  # of a sensor's power
MOST_TIMES = 4  # the span's grid points, for all directions


class IaaOptions(RefinedOptions):
    max_iter: Iterations = option(15, "Iterations.")


class Iaa(OnGridMethod[IaaOptions]):
    title = "IAA"
    summary = "The iterative adaptive approach, IAA-APES (Yardibi, Li, Stoica, Xue and Baggeroer 2010)."
    limits = "K < M."
    options_type = IaaOptions

    def why_unsupported(self, setting: Setting) -> str | None:
        return require_fewer_sources_than_sensors(setting) or super().why_unsupported(setting)

    def estimate(self, observation: Observation) -> Estimate:
        array, grid = observation.array, observation.grid
        low, high = array.space.whole_span  # the atoms must explain the noise, which comes from everywhere
        whole = (
            grid
            if grid.is_circular
            else Grid.over(array, min(round((high - low) / grid.step), max(MOST_TIMES * grid.N, Grid.over(array).N)))
        )
        data = OnGrid(replace(observation, grid=whole))
        # Even so they make up white noise only if they go all round a line's response. Elsewhere it has to be added.
        noise = 0.0 if array.is_line and ends_meet(array, whole) else data.noise()
        powers = data.delay_and_sum() / data.sensors**2
        W, Z = iaa(data.atoms, data.sample, powers, max(noise, LEAST_LOADING), self.options.max_iter)

        def spectrum_at(angles: Real) -> Real:
            a = array.steering(angles)
            gain, expected = (np.sum(a.conj() * (matrix @ a), axis=0).real for matrix in (Z, W))
            return np.asarray(np.maximum(gain, 1e-100) / expected**2)

        spectrum = powers if whole == grid else spectrum_at(grid.locations)
        angles = find_peaks(spectrum, spectrum_at, [observation], self.options.refine)
        return Estimate.at(angles, spectrum=spectrum * data.scale, iterations=self.options.max_iter)
