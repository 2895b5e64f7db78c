"""What `sparse-ml` does after its plain fit: it weights impulses and fits faults, if the data show any."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from offgrid_cli.compiled import interpreted
from offgrid_cli.methods.estimate import FittedModel
from offgrid_cli.methods.likelihood.fault_fits import FaultProblem
from offgrid_cli.methods.likelihood.fault_search import FaultSearch
from offgrid_cli.methods.likelihood.imperfections import (
    NO_SNAPSHOTS,
    PLAIN_MODEL,
    Sample,
    candidates_for,
    describe,
    look_for_faults,
    look_for_impulses,
    stacked_covariances,
    stacked_snapshots,
    without_impulses,
)
from offgrid_cli.methods.likelihood.options import SparseMlOptions
from offgrid_cli.methods.likelihood.plain_fit import is_crowded, plain_fit
from offgrid_cli.methods.likelihood.wider_search import may_be_on_sidelobes, wider_search
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.observation import Observation
from offgrid_cli.solvers.imperfect.impulses import GAUSSIAN_FREEDOM
from offgrid_cli.solvers.likelihood.search import SearchResult
from offgrid_cli.solvers.likelihood.steering.geometry import Geometry
from offgrid_cli.types import Complex

# Beyond either of these, a fit of faults takes more than a few seconds as plain Python.
MOST_UNCOMPILED_SENSORS = 10
MOST_UNCOMPILED_SAMPLES = 50_000


class ImperfectFit:
    """The fit of imperfections to one observation. `bins` and `arrays` have an entry for each frequency."""

    def __init__(
        self, bins: Sequence[Observation], arrays: tuple[Array, ...], options: SparseMlOptions, geometry: Geometry
    ) -> None:
        self._bins, self._options, self._geometry = bins, options, geometry
        self._candidates = candidates_for(arrays, options.noise_model, options.array_model)
        self._tests_covariance = self._candidates.layout.neighbours.size > 0

    def improve(self, plain: SearchResult) -> tuple[SearchResult, FittedModel]:
        """Test the `plain` fit, and fit the imperfections that it shows. Return the sources and the chosen model."""
        bins, noise_model, candidates = self._bins, self._options.noise_model, self._candidates
        snapshots = stacked_snapshots(bins) if noise_model in ("auto", "impulsive") else NO_SNAPSHOTS
        if self._tests_covariance:
            sample = Sample(stacked_covariances(bins), float(bins[0].num_snapshots), snapshots)
            is_imperfect, is_impulsive = look_for_faults(sample, candidates.layout, plain)
        else:
            sample, is_imperfect, is_impulsive = None, False, look_for_impulses(bins[-1], snapshots, plain)
        is_impulsive = is_impulsive or noise_model == "impulsive"
        if not (is_imperfect or is_impulsive or candidates.has_required or self._lacks_source(plain)):
            return plain, PLAIN_MODEL
        # A job that `is_quick_uncompiled` may not be so once there are faults to fit.
        is_large = bins[0].array.size > MOST_UNCOMPILED_SENSORS or snapshots.size > MOST_UNCOMPILED_SAMPLES
        with interpreted(False) if is_large else nullcontext():
            if is_impulsive and (found := self._fit_with_weights(snapshots)):
                return found
            return (plain, PLAIN_MODEL) if sample is None else self._fit_faults(sample, plain, is_imperfect)

    def _fit_with_weights(self, snapshots: Complex) -> tuple[SearchResult, FittedModel] | None:
        """Weight the snapshots against impulses, and then fit any faults. Return None if there are no impulses."""
        # The plain fit may have taken an impulse for a source, so the first weights do without it.
        weighted, _ = without_impulses(snapshots, None)
        weighted, freedom = without_impulses(snapshots, self._plain_fit(weighted))
        # Sources that come in bursts also fail the test for impulses, but then the noise proves to be Gaussian.
        if freedom >= GAUSSIAN_FREEDOM and self._options.noise_model != "impulsive":
            return None
        plain = self._plain_fit(weighted)
        if not plain.cost < np.inf:
            return None
        sources, model = self._fit_faults(weighted, plain, self._is_imperfect(weighted, plain))
        return sources, replace(model, degrees_of_freedom=freedom, weighted_covariances=weighted.covariances)

    def _plain_fit(self, sample: Sample) -> SearchResult:
        """Return the plain fit of a sample."""
        return plain_fit(self._bins, self._options, sample.num_snapshots, self._geometry, sample.covariances)

    def _is_imperfect(self, sample: Sample, fit: SearchResult) -> bool:
        """Return whether the sample's covariance rejects a plain fit."""
        return self._tests_covariance and look_for_faults(sample, self._candidates.layout, fit)[0]

    def _lacks_source(self, fit: SearchResult) -> bool:
        """Return whether a plain fit leaves a peak that noise cannot explain. A crowded fit is too often in doubt."""
        return fit.in_doubt and not is_crowded(self._bins[0])

    def _is_doubtful(self, sample: Sample, fit: SearchResult) -> bool:
        """Return whether a plain fit fails either of those tests."""
        return self._lacks_source(fit) or self._is_imperfect(sample, fit)

    def _fit_faults(self, sample: Sample, plain: SearchResult, is_imperfect: bool) -> tuple[SearchResult, FittedModel]:
        """Fit the faults that the user named, and if the sample `is_imperfect`, any others that the options allow.

        A plain fit also fails the tests if it has missed the sources, so further starts are tried first.
        """
        candidates, options = self._candidates, self._options
        is_doubtful = is_imperfect or self._lacks_source(plain)
        if is_doubtful and self._tests_covariance and may_be_on_sidelobes(plain, self._geometry):
            plain = wider_search(plain, sample, self._geometry, options, partial(self._is_doubtful, sample))
            is_imperfect = self._is_imperfect(sample, plain)
        if not (candidates.has_required or (is_imperfect and candidates.has_any)):
            return plain, PLAIN_MODEL
        problem = FaultProblem(
            self._geometry,
            sample.covariances,
            sample.num_snapshots,
            candidates,
            self._source_models(),
            partial(plain_fit, self._bins, options, sample.num_snapshots),
            options.max_iter,
            options.tol,
        )
        found = FaultSearch(problem, plain).best_explanation()
        if found.sources is plain:
            return plain, PLAIN_MODEL
        return found.sources, describe(found, self._bins[-1])

    def _source_models(self) -> tuple[bool, ...]:
        """Return the models of the sources to try, each as whether they are correlated."""
        count, size = self._bins[0].num_sources, self._bins[0].array.size
        if self._options.model == "uncorrelated" or count >= size:
            return (False,)
        if self._options.model == "correlated" or count == 1:
            return (True,)
        return (True, False)
