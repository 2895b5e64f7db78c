"""Choosing among candidate directions by how well they explain the covariance. No direction is moved."""

from collections.abc import Sequence

import numpy as np

from offgrid_cli.model.observation import Observation
from offgrid_cli.types import Complex, Integers, Real

# Both are shares of a typical diagonal entry. The first lets two equal candidates stand in one set, and the second
# keeps the misfit of noiseless data above its rounding error.
RIDGE = 1e-10
LEAST_MISFIT = 1e-9
WEIGHT_LOADING = 1e-6  # of a sensor's power, so that a singular covariance can be inverted


class CandidateFit:
    """The misfit of any set of some candidate directions, summed as logarithms over the frequencies.

    With fewer sources than sensors, the misfit is the power of R̂ outside the span of the steering vectors, which allows
    for correlated sources. Otherwise it is the least ‖V (R̂ − Σ p a aᴴ − σ² I) V‖², with V = R̂^(−1/2). Either is a
    total, less tr(G⁻¹ B) for the rows and columns of two matrices that belong to the set.
    """

    def __init__(self, bins: Sequence[Observation], candidates: Real) -> None:
        """Prepare to judge sets of the `candidates`, which has a row for each direction."""
        has_noise_subspace = bins[0].num_sources < bins[0].array.size
        terms = _subspace_terms if has_noise_subspace else _covariance_terms
        grams, products, totals = zip(
            *(terms(bin_.covariance, bin_.array.normalised_steering(candidates)) for bin_ in bins), strict=True
        )
        self._grams, self._products, self._totals = np.array(grams), np.array(products), np.array(totals)[:, None]
        self._grams += RIDGE * np.abs(self._grams).max() * np.eye(len(candidates))

    def misfits(self, sets: Integers) -> Real:
        """Return the misfit of each row of `sets`, which holds indices of candidates."""
        rows, columns = sets[:, :, None], sets[:, None, :]
        solved = np.linalg.solve(self._grams[:, rows, columns], self._products[:, rows, columns])
        left = self._totals - np.einsum("fskk->fs", solved).real
        return np.asarray(np.log(np.maximum(left, LEAST_MISFIT * self._totals)).sum(axis=0))

    def best_set(self, start: Integers) -> Integers:
        """Improve a set of candidates by the best exchange of one of them, for as long as that lowers the misfit."""
        chosen, count = start, len(start)
        while True:
            spares = np.setdiff1d(np.arange(self._grams.shape[1]), chosen)
            sets = np.tile(chosen, (1 + count * len(spares), 1))  # The first row stays as it is, and so wins a tie.
            sets[np.arange(1, len(sets)), np.repeat(np.arange(count), len(spares))] = np.tile(spares, count)
            misfits = self.misfits(sets)
            best = int(misfits.argmin())
            if not misfits[best] < misfits[0] - LEAST_MISFIT:
                return chosen
            chosen = sets[best]


def best_answer(bins: Sequence[Observation], answers: Sequence[Real]) -> int:
    """Return the index of the answer that fits best. Each has a row for each direction, and some may have none."""
    if not any(map(len, answers)):
        return 0
    fit = CandidateFit(bins, np.concatenate([answer for answer in answers if len(answer)]))
    misfits, start = [], 0
    for answer in answers:
        misfits.append(fit.misfits(start + np.arange(len(answer))[None])[0] if len(answer) else np.inf)
        start += len(answer)
    return int(np.argmin(misfits))


def _subspace_terms(covariance: Complex, steering: Complex) -> tuple[Complex, Complex, float]:
    """Return G, B and the total for the power outside the span of the steering vectors."""
    adjoint = steering.conj().T
    return adjoint @ steering, adjoint @ covariance @ steering, float(covariance.trace().real)


def _covariance_terms(covariance: Complex, steering: Complex) -> tuple[Complex, Complex, float]:
    """Return G, B and the total for the weighted fit of uncorrelated sources, with the noise's part projected out."""
    size = len(covariance)
    weight = np.linalg.inv(covariance + WEIGHT_LOADING * covariance.trace().real / size * np.eye(size))
    weighted = weight @ steering
    products = steering.conj().T @ weighted
    with_noise = np.sum(np.abs(weighted) ** 2, axis=0)  # each atom's inner product with the identity, after weighting
    noise_energy, noise_with_data = np.sum(np.abs(weight) ** 2), weight.trace().real
    gram = np.abs(products) ** 2 - np.outer(with_noise, with_noise) / noise_energy
    with_data = products.diagonal().real - with_noise * noise_with_data / noise_energy
    return gram, np.outer(with_data, with_data), float(size - noise_with_data**2 / noise_energy)
