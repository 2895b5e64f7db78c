"""Methods that scan a filter over the grid and take the peaks."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar, TypeVar

import numpy as np

from offgrid_cli.methods.base import Estimate, Method, Options, fewer_sources_than_sensors
from offgrid_cli.methods.steps.peaks import highest_peaks, refine_peaks
from offgrid_cli.methods.wideband.evidence import weights_of
from offgrid_cli.model.grid import closes, manifold
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.options import option
from offgrid_cli.types import Complex, Real


class SpectralOptions(Options):
    refine: bool = option(False, "Find each peak's top between the grid points.")


OptionsT = TypeVar("OptionsT", bound=SpectralOptions)


class SpectralMethod(Method[OptionsT]):
    """The spectrum is Σ_j w_j |u_jᴴ a(θ)|² over the covariance's eigenvectors u_j, or one over that."""

    limits = "K < M."
    options_type: ClassVar[type[Options]] = SpectralOptions
    inverted: ClassVar[bool] = True

    @abstractmethod
    def weights(self, eigenvalues: Real, num_sources: int) -> Real:
        """The w_j, for ascending eigenvalues."""

    def own_obstacle(self, setting: Setting) -> str | None:
        return fewer_sources_than_sensors(setting)

    def estimate(self, observation: Observation) -> Estimate:
        return self.estimate_wideband([observation])

    def estimate_wideband(self, bins: Sequence[Observation]) -> Estimate:
        """Each frequency's spectrum is scaled to a peak of its say."""
        grid = bins[0].grid
        filters = [self._filter(one) for one in bins]
        spectra = [self._scan(one, manifold(each.array, grid)) for one, each in zip(filters, bins, strict=True)]
        gains = weights_of(bins) / [one.max() for one in spectra] / len(bins) if len(bins) > 1 else np.ones(1)

        def spectrum_at(angles: Real) -> Real:
            pairs = zip(filters, bins, strict=True)
            return np.asarray(gains @ [self._scan(one, each.array.steering(angles)) for one, each in pairs])

        spectrum = gains @ np.array(spectra)
        closed = grid.is_circular or (len(bins) == 1 and closes(bins[0].array, grid))
        doas = grid.angles[highest_peaks(spectrum, bins[0].num_sources, closed)]
        if self.options.refine:
            doas = refine_peaks(spectrum_at, doas, grid)
        return Estimate(doas, spectrum=spectrum)

    def _filter(self, observation: Observation) -> tuple[Real, Complex]:
        values, vectors = np.linalg.eigh(observation.covariance)
        return self.weights(np.maximum(values, 0), observation.num_sources), vectors.conj().T

    def _scan(self, filter_: tuple[Real, Complex], steering: Complex) -> Real:
        weights, vectors = filter_
        outputs = vectors @ steering
        power: Real = np.maximum(weights @ (outputs.real**2 + outputs.imag**2), 1e-30 * weights.max())
        return 1 / power if self.inverted else power
