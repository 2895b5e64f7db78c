"""Partial relaxation (Trinh-Hoang, Viberg and Pesavento 2018)."""

from abc import abstractmethod

import numpy as np

from offgrid_cli.methods.base import Method
from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.requirements import (
    require_fewer_sources_than_sensors,
    require_room_for_table,
    require_signal_subspace,
)
from offgrid_cli.methods.steps.peaks import find_peaks
from offgrid_cli.methods.steps.scaling import ScaledObservation
from offgrid_cli.methods.subspace.spectral import RefinedOptions
from offgrid_cli.methods.subspace.wsf import subspace_weights
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.scans.manifolds import manifold
from offgrid_cli.solvers.roots import compressed_sum
from offgrid_cli.types import Complex, Real

SMALLEST_COST = 1e-15  # A smaller cost is rounding error, and may be zero or negative.


class PartialRelaxation(Method[RefinedOptions]):
    """A fit of K sources in which only one must have a true steering vector a(θ), and the others may have any vectors.

    The best of those other vectors are known in closed form. That leaves a cost in θ alone, the null spectrum, whose
    K deepest minima are the estimates.
    """

    limits = "K < M, K ≤ T. Coherent sources need `smooth`."
    options_type = RefinedOptions

    @abstractmethod
    def null_spectrum(self, data: ScaledObservation, coordinates: Complex) -> Real:
        """Return the cost of a source at each direction. The cost is lowest at the true directions.

        `coordinates` has a column for each direction: its steering vector a, scaled to a norm of 1 and written in the
        basis of the eigenvectors of the sample covariance R̂.
        """

    def why_unsupported(self, setting: Setting) -> str | None:
        """Return why the method does not apply, or None. It needs K < M, and at least K snapshots or a co-array.

        K is the number of sources, and M is the number of sensors.
        """
        reason = require_fewer_sources_than_sensors(setting) or require_signal_subspace(setting, self.options)
        return reason or require_room_for_table(setting)

    def estimate(self, observation: Observation) -> Estimate:
        """Return the directions with the lowest cost (`null_spectrum`), found as the highest peaks of 1 / cost."""
        data = ScaledObservation(observation)
        array = observation.array

        def scan(steering: Complex) -> Real:
            """Return 1 / null spectrum for each column of `steering`, which must have a norm of √M."""
            coordinates = data.eigenvectors.conj().T @ steering / np.sqrt(data.num_sensors)
            return 1 / np.maximum(self.null_spectrum(data, coordinates), SMALLEST_COST)

        def spectrum_at(locations: Real) -> Real:
            return scan(array.normalised_steering(locations))

        spectrum = scan(manifold(array, observation.grid))
        locations = find_peaks(spectrum, spectrum_at, [observation], self.options.refine)
        return Estimate.at(locations, spectrum=spectrum)


class PrDml(PartialRelaxation):
    """Partially relaxed deterministic maximum likelihood: minimise Σ_{k=K..M} λ_k(P R̂ P) over θ.

    λ_k is the k-th largest eigenvalue, and P = I − a aᴴ / M projects the steering vector a(θ) out.
    """

    title = "PR-DML"
    summary = "The deepest minima of the sum of eigenvalues K to M of P R̂ P, with P = I − aaᴴ/M."

    def null_spectrum(self, data: ScaledObservation, coordinates: Complex) -> Real:
        """Return each direction's cost: the sum of all but the K − 1 largest eigenvalues of P R̂ P, for K sources.

        P = I − a aᴴ projects that direction out, and the K − 1 eigenvalues stand for the other sources. So the cost is
        the power that remains unexplained.

        `coordinates` has a column for each direction: its steering vector a, scaled to a norm of 1 and written in the
        basis of the eigenvectors of the sample covariance R̂.
        """
        squared_magnitudes = coordinates.real**2 + coordinates.imag**2
        return compressed_sum(data.eigenvalues, squared_magnitudes, data.num_sources - 1)


class PrWsf(PartialRelaxation):
    """Partially relaxed weighted subspace fitting: minimise λ_K(P Uₛ W Uₛᴴ P) over θ.

    λ_K is the K-th largest eigenvalue, and P = I − a aᴴ / M projects the steering vector a(θ) out. Uₛ holds the signal
    eigenvectors, and W has their weights (λ − σ²)² / λ on its diagonal.
    """

    title = "PR-WSF"
    summary = "The deepest minima of eigenvalue K of P Uₛ W Uₛᴴ P, with W = (Λ − σ²)² / Λ."

    def null_spectrum(self, data: ScaledObservation, coordinates: Complex) -> Real:
        """Return each direction's cost: the K-th largest eigenvalue of P Uₛ W Uₛᴴ P, for K sources.

        P = I − a aᴴ projects that direction out. Uₛ holds the signal eigenvectors, and the diagonal W holds their
        weights. The cost is computed as the smallest eigenvalue of the K × K matrix W − v vᴴ, with v = W^½ Uₛᴴ a, which
        is the same number and is cheaper.

        `coordinates` has a column for each direction: its steering vector a, scaled to a norm of 1 and written in the
        basis of the eigenvectors of the sample covariance R̂.
        """
        weights = subspace_weights(data)
        v = coordinates[-data.num_sources :].T * np.sqrt(weights)  # a row for each direction
        outer_products = v[:, :, None] * v[:, None].conj()
        return np.linalg.eigvalsh(np.diag(weights) - outer_products)[:, 0]
