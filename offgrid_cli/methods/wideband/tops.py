"""The test of orthogonality of projected subspaces (TOPS).

F is the number of frequencies, M that of sensors, K that of sources and N that of the directions tested.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from offgrid_cli.methods.base import ANY_DIRECTION, Capabilities, Method
from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.requirements import require_room_for_table, require_several_frequencies
from offgrid_cli.methods.steps.peaks import find_peaks
from offgrid_cli.methods.subspace.music import Music
from offgrid_cli.methods.subspace.spectral import PeakOptions, SpectralOptions, steering_of
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.scans.manifolds import manifold, manifold_blocks
from offgrid_cli.options import option
from offgrid_cli.types import Complex, Real

# These keep the results finite for data without noise.
LEAST_RELATIVE_NOISE = 1e-12  # as a share of the largest eigenvalue
LEAST_SQUARED_SINGULAR_VALUE = 1e-20


class TopsOptions(PeakOptions):
    project: bool = option(True, "Take the tested direction's own response out of the shifted subspace, as published.")


class Tops(Method[TopsOptions]):
    """Finds the peaks of 1 / σ_min(D(θ)), where D = [U_1ᴴ W_1, U_2ᴴ W_2, …] (Yoon, Kaplan and McClellan 2006).

    W_f is the noise subspace at frequency f. U_f(θ) = diag(a_f(θ) / a_ref(θ)) S_ref is the signal subspace of a
    reference frequency, shifted to f as if its sources were at θ. If one of them is there, a combination of the columns
    of U_f is orthogonal to W_f at every frequency, so D loses rank. With `project`, a_f(θ) is projected out of U_f.
    """

    title = "TOPS"
    summary = (
        "One frequency's signal subspace, shifted to the others, against their noise subspaces "
        "(Yoon, Kaplan and McClellan 2006)."
    )
    limits = (
        "Several frequencies, K < M, K ≤ T. It is known for false peaks, and is limited by its reference frequency."
    )
    options_type = TopsOptions
    capabilities = Capabilities(spaces=ANY_DIRECTION, needs="plane wave", fits_band=True)

    def why_unsupported(self, setting: Setting) -> str | None:
        """Return why TOPS does not apply, or else None. It needs several frequencies, and MUSIC must apply."""
        reason = require_several_frequencies(setting) or Music(SpectralOptions()).why_unsupported(setting)
        return reason or require_room_for_table(setting)

    def estimate(self, observation: Observation) -> Estimate:
        """Choose a reference frequency, compute the TOPS spectrum on the grid, and return its peaks.

        For each direction, the reference's signal subspace is shifted to every other frequency f, as if a source were
        in that direction. The spectrum is high where part of the shifted subspace U_f is orthogonal to the noise
        subspace at every f. Below, a_f is the steering vector, and there are M sensors, K sources and N directions.
        """
        bins = observation.bins
        if bins[0].array == bins[-1].array:  # With one frequency, as for a lone tone, there is no shift to test.
            return Music(SpectralOptions(refine=self.options.refine)).estimate(bins[0])

        eigenvalues, eigenvectors = np.linalg.eigh(np.array([bin_.covariance for bin_ in bins]))
        reference = _most_informative_bin(bins, eigenvalues)
        others = [index for index in range(len(bins)) if index != reference]
        signal_subspaces = eigenvectors[:, :, -bins[0].num_sources :]

        def spectrum_of(reference_steering: Complex, other_steering: Iterable[Complex]) -> Real:
            """Return the TOPS spectrum of N directions, from their M × N steering vectors at each frequency."""
            # U_f is diag(a_f) times this part, which is the same at all frequencies. It is M × K × N.
            common_part = reference_steering.conj()[:, None] * signal_subspaces[reference][:, :, None]
            if self.options.project:  # Here a_f has become a vector of ones, so projecting it out subtracts the mean.
                common_part -= common_part.mean(axis=0)
            return _inverse_smallest_singular_values(common_part, signal_subspaces[others], other_steering)

        def squared_spectrum_at(directions: Real) -> Real:
            """Return the square of the TOPS spectrum at any directions. Its inverse is smooth at a peak."""
            steering = steering_of(bins, directions)
            return spectrum_of(steering[reference], steering[others]) ** 2

        spectrum = spectrum_of(manifold(bins[reference].array, bins[0].grid), _manifolds_except(bins, reference))
        return Estimate.at(find_peaks(spectrum, squared_spectrum_at, bins, self.options.refine), spectrum=spectrum)


def _most_informative_bin(bins: Sequence[Observation], eigenvalues: Real) -> int:
    """Return the index of the frequency bin whose signal subspace gives the most accurate directions.

    The accuracy grows with the square of the frequency, and with the SNR of the weakest source. `eigenvalues` has a
    row of ascending eigenvalues for each bin's covariance.
    """
    num_sources = bins[0].num_sources
    noise_powers = np.maximum(eigenvalues[:, :-num_sources].mean(axis=1), LEAST_RELATIVE_NOISE * eigenvalues[:, -1])
    weakest_snr = eigenvalues[:, -num_sources] / noise_powers - 1
    # The gap between two sensors, measured in wavelengths, is proportional to the frequency, and stands in for it.
    gaps = np.array([bin_.array.smallest_gap for bin_ in bins])
    return int(np.argmax(gaps**2 * weakest_snr))


def _manifolds_except(bins: Sequence[Observation], skipped: int) -> Iterator[Complex]:
    """Yield each frequency bin's steering vectors, as sensors × grid points, except for the bin at index `skipped`."""
    arrays = tuple(bin_.array for bin_ in bins)
    for block, manifolds in manifold_blocks(arrays, bins[0].grid):
        for index, steering in enumerate(manifolds, start=block.start):
            if index != skipped:
                yield steering


def _inverse_smallest_singular_values(
    common_part: Complex, signal_subspaces: Complex, steering_by_bin: Iterable[Complex]
) -> Real:
    """Return the TOPS spectrum at N directions: 1 over the smallest singular value of D = [U_1ᴴ W_1, U_2ᴴ W_2, …].

    There are M sensors and K sources. At frequency f, W_f is the noise subspace, and U_f = diag(a_f) `common_part` is
    the reference's signal subspace shifted to f. `common_part` is M × K × N. For each f, `steering_by_bin` has the
    M × N steering vectors a_f, and `signal_subspaces` has the M × K signal subspace S_f. W_f itself is not needed,
    because D Dᴴ = Σ_f U_fᴴ (I − S_f S_fᴴ) U_f.
    """
    # Every entry of a_f has a magnitude of 1, so U_fᴴ U_f is the same at all frequencies.
    gram = len(signal_subspaces) * np.einsum("mjn,mkn->njk", common_part.conj(), common_part)  # N × K × K
    for signal_subspace, steering in zip(signal_subspaces, steering_by_bin, strict=True):
        in_signal_subspace = np.tensordot(signal_subspace.conj().T, steering[:, None] * common_part, 1)  # S_fᴴ U_f
        gram -= np.einsum("ijn,ikn->njk", in_signal_subspace.conj(), in_signal_subspace)
    smallest_eigenvalues = np.linalg.eigvalsh(gram)[:, 0]
    return np.asarray(np.maximum(smallest_eigenvalues, LEAST_SQUARED_SINGULAR_VALUE) ** -0.5)
