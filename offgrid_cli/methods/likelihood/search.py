"""The search of `sparse-ml` among the likelihood's local maxima."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from offgrid_cli.compiled import kernel
from offgrid_cli.methods.paper.off_grid import Measurement
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.grid import Grid
from offgrid_cli.model.observation import Observation
from offgrid_cli.solvers.covariance_fit import Atoms, atoms_for, respond
from offgrid_cli.solvers.hermitian import multiply
from offgrid_cli.solvers.likelihood import correlated as correlated_ml
from offgrid_cli.solvers.likelihood import uncorrelated as uncorrelated_ml
from offgrid_cli.solvers.likelihood.fisher_step import Fit, Limits
from offgrid_cli.types import Complex, Real

# Added to R̂'s diagonal. To the model it is only more noise, so it biases no angle, and it keeps the
# likelihood bounded on noiseless data.
LOADING = 1e-8
WORTHWHILE = 1e-2  # a smaller gain in log-likelihood is the same maximum, reached again
MOST_SUSPECTS = 8  # trying every source takes K² refinements

Sources = tuple[list[float], list[float]]  # directions and powers


@lru_cache(maxsize=256)
def _geometry(array: Array, grid: Grid, closed: bool) -> tuple[Real, Limits, Real]:
    """The rates, the limits of a direction, and the grid as directions."""
    rates = -2 * np.pi * (array.positions - array.positions.mean(axis=0)).reshape(array.size, -1)
    directions = array.space.coordinate(np.append(grid.angles, grid.high))
    low, high = (-math.inf, math.inf) if closed else (float(directions[0]), float(directions[-1]))
    return rates, Limits(low, high, math.radians(array.beamwidth_deg) / 2), directions


class LikelihoodSearch:
    """Refine the strongest clusters; then, while the fit leaves room for a better one, exchange a source.

    An exchange takes one source away (the weakest, or by joining the nearest two) and adds one back (by
    splitting another, or where the likelihood gains most). Likelihoods are compared only after refining.
    """

    def __init__(
        self, bins: Sequence[Observation], data: Measurement, correlated: bool, max_iter: int, tol: float
    ) -> None:
        self._data, self._correlated, self._max_iter = data, correlated, max_iter
        self._tol = tol / data.snapshots
        loading = LOADING * np.eye(data.sensors)
        self._bins = [
            (_geometry(one.array, data.grid, data.closed)[0], covariance + loading)
            for one, covariance in zip(bins, data.covariances, strict=True)
        ]
        self._array = bins[-1].array
        _, self._limits, self._grid_directions = _geometry(self._array, data.grid, data.closed)
        self.steps = 0

    def run(self, angles: Real, masses: Real, noise: float) -> Fit:
        count = self._data.sources
        noise = max(noise, 1e-4)  # the start's own error leaks about this much into the noise subspace
        directions = self._array.space.coordinate(angles)
        ranked = sorted(zip(masses.tolist(), directions.tolist(), strict=True), reverse=True)
        start = ranked[:count] or [(1e-3, float(self._grid_directions[len(self._grid_directions) // 2]))]
        best = self._refine(([t for _, t in start], [p for p, _ in start]), noise)
        while len(best.directions) < count:
            best = self._best_addition(best)
        if len(ranked) > count and not self._is_unbeatable(best):
            start = [*ranked[: count - 1], ranked[count]]
            best = min(best, self._refine(([t for _, t in start], [p for p, _ in start]), noise), key=_cost)
        for _ in range(2 * count):
            if self._is_unbeatable(best):
                break
            rivals = (self._best_addition(self._refine(fewer, best.noise_power)) for fewer in self._removals(best))
            to_beat = best.cost - WORTHWHILE / self._data.snapshots
            better = next((rival for rival in rivals if rival.cost < to_beat), None)
            if better is None:
                break
            best = better
        return best

    def degrees(self, directions: Real) -> Real:
        low, high = float(self._grid_directions[0]), float(self._grid_directions[-1])
        if self._data.closed:
            directions = (directions - low) % (high - low) + low
        directions = np.minimum(np.maximum(directions, low), high)
        return self._array.space.angle(directions)

    def noise_power(self, fit: Fit) -> float:
        return max(fit.noise_power - LOADING, 0.0)

    def _refine(self, sources: Sources, noise: float) -> Fit:
        limits = self._limits
        directions = np.array([min(max(t, limits.low), limits.high) for t in sources[0]])
        if self._correlated and len(directions):
            fit = correlated_ml.refine(self._bins, directions, limits, self._max_iter, self._tol)
        else:
            rates, sample = self._bins[-1]
            fit = uncorrelated_ml.refine(
                rates, sample, directions, np.array(sources[1]), noise, limits, self._max_iter, self._tol
            )
        self.steps += fit.steps
        return fit

    def _misfit(self, fit: Fit) -> float:
        """How far the cost is above that of R̂ itself, which no model can beat."""
        data = self._data
        values = data.eigenvalues[-1]
        return fit.cost - data.sensors - sum(math.log(abs(value) / data.scale + LOADING) for value in values)

    def _is_plausible(self, fit: Fit) -> bool:
        """Sampling alone leaves T · misfit Gamma distributed, its shape half the spare degrees of freedom."""
        shape = max(self._data.sensors**2 - 2 * len(fit.directions) - 1, 1) / 2
        snapshots = max(self._data.snapshots - self._data.sensors / 3, 1)  # Bartlett's correction
        return self._misfit(fit) * snapshots < shape + 2.5 * math.sqrt(shape)

    def _is_unbeatable(self, fit: Fit) -> bool:
        """Even a perfect fit would gain far less than the loss of a source costs, before the others adjust."""
        return not self._correlated and 4 * self._misfit(fit) < fit.margin and self._is_plausible(fit)

    def _removals(self, fit: Fit) -> Iterator[Sources]:
        directions, powers = fit.directions.tolist(), fit.powers.tolist()
        count = len(directions)
        weakest = powers.index(min(powers))
        yield _without(directions, weakest), _without(powers, weakest)
        period = self._grid_directions[-1] - self._grid_directions[0] if self._data.closed else math.inf
        pairs = [(math.remainder(directions[j] - directions[i], period), i, j) for j in range(count) for i in range(j)]
        for apart, i, j in sorted(pairs, key=lambda pair: abs(pair[0]))[:2]:
            if abs(apart) < 2 * self._limits.stride and weakest not in (i, j):
                joined, power = directions.copy(), powers.copy()
                power[i] += powers[j]
                joined[i] += apart * powers[j] / max(power[i], 1e-300)
                yield _without(joined, j), _without(power, j)
        if count <= MOST_SUSPECTS and not self._is_plausible(fit):  # any source may be the wrong one
            yield from ((_without(directions, k), _without(powers, k)) for k in range(count) if k != weakest)

    def _best_addition(self, fit: Fit) -> Fit:
        return min((self._refine(more, fit.noise_power) for more in self._additions(fit)), key=_cost)

    def _additions(self, fit: Fit) -> Iterator[Sources]:
        directions, powers = fit.directions.tolist(), fit.powers.tolist()
        if len(self._bins) == 1:
            atoms = atoms_for(self._array, self._data.grid)
            point, power = _best_new_source(atoms, fit.inverse, self._bins[0][1])
            yield [*directions, float(self._grid_directions[point])], [*powers, power]
        elif not directions:
            yield [float(self._grid_directions[len(self._grid_directions) // 2])], [1.0]
        nudge = self._limits.stride / 4
        for k, (direction, power) in enumerate(zip(directions, powers, strict=True)):
            yield (
                [*_without(directions, k), direction - nudge, direction + nudge],
                [*_without(powers, k), power / 2, power / 2],
            )


def _cost(fit: Fit) -> float:
    return fit.cost if math.isfinite(fit.cost) else math.inf


def _without(values: list[float], index: int) -> list[float]:
    return values[:index] + values[index + 1 :]


@kernel
def _best_new_source(atoms: Atoms, W: Complex, sample: Complex) -> tuple[int, float]:
    """The grid point, and the power, of the one added source that raises the likelihood most."""
    points = atoms[1].shape[1]
    half, Z, expected, seen = np.empty_like(W), np.empty_like(W), np.empty(points), np.empty(points)
    multiply(W, sample, half)
    multiply(half, W, Z)
    respond(atoms, W, expected)
    respond(atoms, Z, seen)
    best = 0
    for i in range(points):
        if seen[i] * expected[best] > seen[best] * expected[i]:
            best = i
    return best, max(seen[best] / expected[best] - 1, 1e-3) / expected[best]
