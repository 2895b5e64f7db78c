"""Methods that scan a filter over the grid and take the peaks."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import ClassVar, Literal, TypeVar

import numpy as np

from offgrid_cli.methods.base import ANY_SPACE, Capabilities, Method
from offgrid_cli.methods.common_options import Options
from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.requirements import require_fewer_sources_than_sensors
from offgrid_cli.methods.steps.peaks import find_peaks
from offgrid_cli.methods.wideband.bin_weights import bin_weights
from offgrid_cli.model.manifolds import manifold, manifold_blocks
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.response.plane_wave import PLANE_WAVE
from offgrid_cli.options import option
from offgrid_cli.types import Complex, Real


class PeakOptions(Options):
    refine: bool = option(False, "Find each peak's top between the grid points.")


class RefinedOptions(Options):
    refine: bool = option(True, "Find each peak's top between the grid points.")


class SpectralOptions(PeakOptions):
    combine: Literal["evidence", "normalised", "plain"] = option(
        "evidence", "Average a band's spectra each scaled to a peak of its evidence; or to a peak of 1; or as they are."
    )


OptionsT = TypeVar("OptionsT", bound=SpectralOptions)


class SpectralMethod(Method[OptionsT]):
    """The spectrum is Σ_j w_j |u_jᴴ a(θ)|² over the covariance's eigenvectors u_j, or one over that."""

    limits = "K < M."
    options_type: ClassVar[type[Options]] = SpectralOptions
    inverted: ClassVar[bool] = True
    capabilities = Capabilities(spaces=ANY_SPACE, fits_band=True)

    def __init__(self, options: OptionsT) -> None:
        super().__init__(options)
        if options.combine != "evidence":
            self.capabilities = replace(self.capabilities, wants_every_bin=True)

    @abstractmethod
    def weights(self, eigenvalues: Real, num_sources: int) -> Real:
        """The w_j, for ascending eigenvalues."""

    def filters(self, vectors: Complex, num_sources: int) -> Complex:
        """The u_jᴴ, for each frequency. Unless w_0 is zero, they must be orthonormal."""
        return vectors.conj().swapaxes(1, 2)

    def why_unsupported(self, setting: Setting) -> str | None:
        return require_fewer_sources_than_sensors(setting)

    def estimate(self, observation: Observation) -> Estimate:
        bins = observation.bins
        grid, combine = bins[0].grid, self.options.combine if len(bins) > 1 else "plain"
        values, vectors = np.linalg.eigh(np.array([one.covariance for one in bins]))
        weights = np.array([self.weights(np.maximum(one, 0), bins[0].num_sources) for one in values])
        filters = self.filters(vectors, bins[0].num_sources)
        if len(bins) == 1 and observation.array.space.axes == 1:
            spectra = self._scan(weights[0], filters[0], manifold(bins[0].array, grid))[None]
        else:
            spectra = self._scan_briefly(weights, filters, manifold_blocks(tuple([one.array for one in bins]), grid))
        gains = bin_weights(bins) if combine == "evidence" else np.ones(len(bins))
        gains = gains / (1 if combine == "plain" else spectra.max(axis=1)) / len(bins)

        def spectrum_at(directions: Real) -> Real:
            if len(bins) == 1:
                return self._scan(weights[0], filters[0], bins[0].array.normalised_steering(directions))
            return np.asarray(gains @ self._scan(weights[:, None], filters, steering_of(bins, directions))[:, 0])

        spectrum = gains @ spectra
        peaks = find_peaks(spectrum, spectrum_at, bins, self.options.refine)
        return Estimate.in_space(observation.array.space, peaks, spectrum=spectrum)

    def _scan(self, weights: Real, filters: Complex, steering: Complex) -> Real:
        outputs = filters @ steering
        power: Real = np.maximum(weights @ (outputs.real**2 + outputs.imag**2), 1e-30 * weights.max())
        return 1 / power if self.inverted else power

    def _scan_briefly(self, weights: Real, filters: Complex, responses: Iterable[tuple[slice, Complex]]) -> Real:
        """Only the eigenvectors whose weights exceed or fall short of the first's count, beside a constant.

        That costs the deepest nulls their last digits.
        """
        unlike, size = (weights != weights[:, :1]).any(axis=0), weights.shape[1]
        changes, filters, parts = (weights - weights[:, :1])[:, None, unlike], filters[:, unlike], []
        for part, steering in responses:
            squares = np.square((filters[part] @ steering).view(float))
            parts.append((changes[part] @ squares)[:, 0])
        power = np.concatenate(parts)
        power = power[:, ::2] + power[:, 1::2] + size * weights[:, :1]
        power = np.maximum(power, 1e-14 * size * weights.max(axis=1, keepdims=True))
        return np.asarray(1 / power if self.inverted else power)


def steering_of(bins: Sequence[Observation], directions: Real) -> Complex:
    """F × M × K."""
    if "plane wave" not in bins[0].array.structure:
        return np.array([one.array.normalised_steering(directions) for one in bins])
    points = np.concatenate([one.array.coordinates for one in bins])
    return PLANE_WAVE.steering(points, directions).reshape(len(bins), bins[0].array.size, len(directions))
