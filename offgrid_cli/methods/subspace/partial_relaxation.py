"""One source keeps its steering vector, and the others may be anything (Trinh-Hoang, Viberg and Pesavento 2018)."""

from abc import abstractmethod

import numpy as np

from offgrid_cli.methods.base import Method
from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.requirements import require_fewer_sources_than_sensors, require_signal_subspace
from offgrid_cli.methods.steps.peaks import find_peaks
from offgrid_cli.methods.steps.scaling import Scaled
from offgrid_cli.methods.subspace.spectral import RefinedOptions
from offgrid_cli.methods.subspace.wsf import subspace_weights
from offgrid_cli.model.manifolds import manifold
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.solvers.roots import compressed_sum
from offgrid_cli.types import Complex, Real


class PartialRelaxation(Method[RefinedOptions]):
    limits = "K < M, K ≤ T. Coherent sources need `smooth`."
    options_type = RefinedOptions

    @abstractmethod
    def null_spectrum(self, data: Scaled, along: Complex) -> Real:
        """`along` has each unit steering vector in the basis of the eigenvectors."""

    def why_unsupported(self, setting: Setting) -> str | None:
        return require_fewer_sources_than_sensors(setting) or require_signal_subspace(setting, self.options)

    def estimate(self, observation: Observation) -> Estimate:
        data, array = Scaled(observation), observation.array

        def scan(steering: Complex) -> Real:
            along = data.vectors.conj().T @ steering / np.sqrt(data.sensors)
            return 1 / np.maximum(self.null_spectrum(data, along), 1e-15)

        spectrum = scan(manifold(array, observation.grid))
        angles = find_peaks(
            spectrum, lambda at: scan(array.normalised_steering(at)), [observation], self.options.refine
        )
        return Estimate.at(angles, spectrum=spectrum)


class PrDml(PartialRelaxation):
    title = "PR-DML"
    summary = "The deepest minima of the sum of eigenvalues K to M of P R̂ P, with P = I − aaᴴ/M."

    def null_spectrum(self, data: Scaled, along: Complex) -> Real:
        return compressed_sum(data.values, along.real**2 + along.imag**2, data.sources - 1)


class PrWsf(PartialRelaxation):
    title = "PR-WSF"
    summary = "The deepest minima of eigenvalue K of P Uₛ W Uₛᴴ P, with W = (Λ − σ²)² / Λ."

    def null_spectrum(self, data: Scaled, along: Complex) -> Real:
        weights = subspace_weights(data)
        scaled = along[-data.sources :].T * np.sqrt(weights)
        return np.linalg.eigvalsh(np.diag(weights) - scaled[:, :, None] * scaled[:, None].conj())[:, 0]
