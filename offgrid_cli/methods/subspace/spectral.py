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
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.response.plane_wave import PLANE_WAVE
from offgrid_cli.model.scans.manifolds import manifold, manifold_blocks
from offgrid_cli.model.scans.operators import needs_operator, operators_of
from offgrid_cli.options import option
from offgrid_cli.types import Complex, Real

# The least power at a null, relative to the largest weight, so that it has an inverse. Each is near the rounding
# error of its sum: a sum of squares is good to the square of the machine epsilon, and a difference to the epsilon.
LEAST_POWER_OF_SUM = 1e-30
LEAST_POWER_OF_DIFFERENCE = 1e-14  # for each sensor
# The spectrum where no sensor responds. It is not zero, because peaks are refined on 1 / spectrum.
BLIND_SPOT = 1e-100

REFINE_HELP = "Find each peak's top between the grid points."


class PeakOptions(Options):
    """The options of a method that by default returns the grid points of its peaks."""

    refine: bool = option(False, REFINE_HELP)


class RefinedOptions(Options):
    """The options of a method that by default finds its peaks between the grid points."""

    refine: bool = option(True, REFINE_HELP)


class SpectralOptions(PeakOptions):
    combine: Literal["evidence", "normalised", "plain"] = option(
        "evidence",
        "How to average a band's spectra: `plain` as they are, `normalised` with each scaled to a peak of 1, and "
        "`evidence` with each also weighted by how clear its signal is.",
    )


OptionsT = TypeVar("OptionsT", bound=SpectralOptions)


class SpectralMethod(Method[OptionsT]):
    """A method whose spectrum is Σ_j w_j |u_jᴴ a(θ)|², or the inverse of that if `inverted`.

    a(θ) is the steering vector, and the u_j are the covariance's eigenvectors. A subclass chooses the weights w_j.
    """

    limits = "K < M."
    options_type: ClassVar[type[Options]] = SpectralOptions
    inverted: ClassVar[bool] = True
    needs_all_eigenvectors: ClassVar[bool] = False
    """Whether `filters` needs those of the zero eigenvalues too, if there are fewer snapshots than sensors."""
    capabilities = Capabilities(spaces=ANY_SPACE, fits_band=True)

    def __init__(self, options: OptionsT) -> None:
        """Keep the options, and ask for every frequency bin unless the option `combine` is `evidence`."""
        super().__init__(options)
        if options.combine != "evidence":  # Only that rule leaves out the frequencies that hold noise alone.
            self.capabilities = replace(self.capabilities, wants_every_bin=True)

    @abstractmethod
    def weights(self, eigenvalues: Real, num_sources: int) -> Real:
        """Return the weight w_j of each eigenvector u_j in the sum Σ_j w_j |u_jᴴ a|², given the ascending eigenvalues.

        The spectrum at the steering vector a is that sum, or its inverse.
        """

    def filters(self, eigenvectors: Complex, num_sources: int) -> Complex:
        """Return the filters u_jᴴ of the sum Σ_j w_j |u_jᴴ a|², from which the spectrum is made.

        The result is F × M × M: for each of F frequencies, one row for each of the M eigenvectors u_j. A subclass may
        return other vectors. Those must be orthonormal unless the first weight w_0 is zero, because `_scan_large_grid`
        relies on that.
        """
        return eigenvectors.conj().swapaxes(1, 2)

    def why_unsupported(self, setting: Setting) -> str | None:
        """Return a reason to refuse unless there are fewer sources than sensors; otherwise return None."""
        return require_fewer_sources_than_sensors(setting)

    def reads_covariance(self, observation: Observation) -> bool:
        """Return False for a large array, on which the eigenvectors of thin data come from the snapshots."""
        return self.needs_all_eigenvectors or not needs_operator(observation.array, observation.grid)

    def estimate(self, observation: Observation) -> Estimate:
        """Compute the spectrum at each frequency, average these, and return the locations of the highest peaks."""
        bins = observation.bins
        first = bins[0]
        is_large = needs_operator(first.array, first.grid)
        eigenvalues, eigenvectors = _eigenvectors(bins, may_be_thin=is_large and not self.needs_all_eigenvectors)
        weights = np.array([self.weights(np.maximum(row, 0), first.num_sources) for row in eigenvalues])
        filters = self.filters(eigenvectors, first.num_sources)

        scan = self._scan if first.array.is_ideal else self._scan_with_blind_spots
        if is_large:
            spectra = self._scan_by_operator(weights, filters, bins)
        elif len(bins) == 1 and first.array.space.axes == 1:  # The grid is small, and the direct sum is cheap enough.
            spectra = scan(weights[0], filters[0], manifold(first.array, first.grid))[None]
        else:
            blocks = manifold_blocks(tuple([bin_.array for bin_ in bins]), first.grid)
            if first.array.is_ideal:
                spectra = self._scan_large_grid(weights, filters, blocks)
            else:
                parts = [scan(weights[block, None], filters[block], steering)[:, 0] for block, steering in blocks]
                spectra = np.concatenate(parts)
        gains = self._averaging_gains(bins, spectra)

        def spectrum_at(locations: Real) -> Real:
            """Return the spectrum, averaged over the frequencies, at locations that need not be on the grid."""
            if is_large:
                steering = steering_of(bins, locations)
                per_frequency = self._scan_large_grid(weights, filters, [(slice(None), steering)])
                return np.asarray(gains @ np.where(steering.any(axis=1), per_frequency, BLIND_SPOT))
            if len(bins) == 1:
                return scan(weights[0], filters[0], first.array.normalised_steering(locations))
            per_frequency = scan(weights[:, None], filters, steering_of(bins, locations))[:, 0]
            return np.asarray(gains @ per_frequency)

        spectrum = gains @ spectra
        peaks = find_peaks(spectrum, spectrum_at, bins, self.options.refine)
        return Estimate.in_space(first.array.space, peaks, spectrum=spectrum)

    def _averaging_gains(self, bins: Sequence[Observation], spectra: Real) -> Real:
        """Return the factor by which each frequency's spectrum (a row of `spectra`) enters the average spectrum.

        With `combine: plain` the factors are equal. With `normalised`, each spectrum is first scaled to a peak of 1.
        With `evidence`, each is scaled to a peak height that says how clear the signal is at that frequency.
        """
        combine = self.options.combine
        if len(bins) == 1 or combine == "plain":
            return np.ones(len(bins)) / len(bins)
        peak_heights = bin_weights(bins) if combine == "evidence" else np.ones(len(bins))
        return np.asarray(peak_heights / spectra.max(axis=1) / len(bins))

    def _scan(self, weights: Real, filters: Complex, steering: Complex) -> Real:
        """Return the spectrum at each column a of `steering`: Σ_j w_j |u_jᴴ a|², or its inverse if `inverted`.

        `weights` holds the w_j, and `filters` has the rows u_jᴴ. For F frequencies at once, with M sensors and N
        locations, `weights` is F × 1 × M, `filters` is F × M × M, and `steering` is F × M × N.
        """
        outputs = filters @ steering
        squared_outputs = outputs.real**2 + outputs.imag**2
        power: Real = np.maximum(weights @ squared_outputs, LEAST_POWER_OF_SUM * weights.max())
        return 1 / power if self.inverted else power

    def _scan_with_blind_spots(self, weights: Real, filters: Complex, steering: Complex) -> Real:
        """Return the spectrum as `_scan` does, for directional sensors, whose steering vector may be zero.

        A zero vector lies in every null space, and would give the highest peak of an inverted spectrum. But no source
        can be seen in such a direction, so the spectrum is set to almost nothing there.
        """
        spectrum = self._scan(weights, filters, steering)
        responds = steering.any(axis=-2).reshape(spectrum.shape)
        return np.where(responds, spectrum, BLIND_SPOT)

    def _scan_large_grid(self, weights: Real, filters: Complex, blocks: Iterable[tuple[slice, Complex]]) -> Real:
        """Return the F × N spectra Σ_j w_j |u_jᴴ a|², or their inverses, at F frequencies and N grid points.

        For M sensors, `weights` is F × M, and `filters` has the rows u_jᴴ at each frequency. Each of the `blocks` is a
        slice of the frequencies, with the steering vectors a at those frequencies.
        """
        differences, needed_filters = _terms_beyond_the_first(weights, filters)
        block_sums = []
        for frequencies, steering in blocks:
            outputs = needed_filters[frequencies] @ steering
            squares = np.square(outputs.view(float))  # Real and imaginary parts alternate along the last axis.
            block_sums.append((differences[frequencies, None] @ squares)[:, 0])
        sums = np.concatenate(block_sums)
        return self._spectra_from_sums(sums[:, ::2] + sums[:, 1::2], weights)

    def _scan_by_operator(self, weights: Real, filters: Complex, bins: Sequence[Observation]) -> Real:
        """Return the same spectra as `_scan_large_grid` does, without a table of steering vectors."""
        operators = operators_of(tuple([bin_.array for bin_ in bins]), bins[0].grid)
        terms = zip(operators, *_terms_beyond_the_first(weights, filters), strict=True)
        sums = np.array([operator.weighted_powers(rows, differences) for operator, differences, rows in terms])
        return np.nan_to_num(self._spectra_from_sums(sums, weights), nan=BLIND_SPOT)

    def _spectra_from_sums(self, sums: Real, weights: Real) -> Real:
        """Return the F × N spectra, given the `sums` of the `_terms_beyond_the_first`."""
        num_sensors = weights.shape[1]
        power = sums + num_sensors * weights[:, :1]
        power = np.maximum(power, LEAST_POWER_OF_DIFFERENCE * num_sensors * weights.max(axis=1, keepdims=True))
        return np.asarray(1 / power if self.inverted else power)


def _terms_beyond_the_first(weights: Real, filters: Complex) -> tuple[Real, Complex]:
    """Return the differences w_j − w_0 that are not zero, and their filters, each with a first axis of frequencies.

    The u_j are orthonormal and ‖a‖² = M, so Σ_j w_j |u_jᴴ a|² equals M w_0 + Σ_j (w_j − w_0) |u_jᴴ a|². That needs
    fewer products, and for MUSIC only one term for each source. The price is that the deepest nulls lose their last
    digits in the subtraction. `filters` may lack the first eigenvectors, if their eigenvalues are zero.
    """
    differences = (weights - weights[:, :1])[:, -filters.shape[1] :]
    is_needed = differences.any(axis=0)
    return differences[:, is_needed], filters[:, is_needed]


def _eigenvectors(bins: Sequence[Observation], may_be_thin: bool) -> tuple[Real, Complex]:
    """Return the F × M ascending eigenvalues of the covariances, and their eigenvectors as columns.

    If the data `may_be_thin`, and have far fewer snapshots than sensors, only the last T eigenvectors are returned.
    """
    thin = [snapshots for bin_ in bins if may_be_thin and (snapshots := bin_.thin_snapshots()) is not None]
    if len(thin) < len(bins):
        return np.linalg.eigh(np.array([bin_.covariance for bin_ in bins]))
    vectors, singular_values, _ = np.linalg.svd(np.array(thin), full_matrices=False)
    _, size, rank = vectors.shape
    return np.pad(singular_values[:, ::-1] ** 2 / rank, ((0, 0), (size - rank, 0))), vectors[:, :, ::-1]


def steering_of(bins: Sequence[Observation], locations: Real) -> Complex:
    """Return the F × M × K steering vectors of K locations at the F frequencies of `bins`, each with a norm of √M."""
    first_array = bins[0].array
    if "plane wave" not in first_array.steering_structure:
        return np.array([bin_.array.normalised_steering(locations) for bin_ in bins])
    # Positions are in wavelengths, so the sensors at all frequencies can be taken as one large array. That is quicker.
    positions = np.concatenate([bin_.array.coordinates for bin_ in bins])
    return PLANE_WAVE.steering(positions, locations).reshape(len(bins), first_array.size, len(locations))
