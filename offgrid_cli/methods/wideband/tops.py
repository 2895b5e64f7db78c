from collections.abc import Iterable

import numpy as np

from offgrid_cli.methods.base import ANY_DIRECTION, Capabilities, Method
from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.requirements import require_several_frequencies
from offgrid_cli.methods.steps.peaks import find_peaks
from offgrid_cli.methods.subspace.music import Music
from offgrid_cli.methods.subspace.spectral import PeakOptions, SpectralOptions, steering_of
from offgrid_cli.model.manifolds import manifold, manifold_blocks
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.options import option
from offgrid_cli.types import Complex, Real


class TopsOptions(PeakOptions):
    project: bool = option(True, "Take the tested direction's own response out of the shifted subspace, as published.")


class Tops(Method[TopsOptions]):
    title = "TOPS"
    summary = (
        "One frequency's signal subspace, shifted to the others, against their noise subspaces "
        "(Yoon, Kaplan and McClellan 2006)."
    )
    limits = "Several frequencies, K < M, K ≤ T. It is known for false peaks, and is no better than its one frequency."
    options_type = TopsOptions
    capabilities = Capabilities(spaces=ANY_DIRECTION, needs="plane wave", fits_band=True)

    def why_unsupported(self, setting: Setting) -> str | None:
        return require_several_frequencies(setting) or Music(SpectralOptions()).why_unsupported(setting)

    def estimate(self, observation: Observation) -> Estimate:
        bins = observation.bins
        if bins[0].array == bins[-1].array:  # as for a lone tone, there is no shift to test
            return Music(SpectralOptions(refine=self.options.refine)).estimate(bins[0])
        count, grid = bins[0].num_sources, bins[0].grid
        values, vectors = np.linalg.eigh(np.array([one.covariance for one in bins]))
        noise = np.maximum(values[:, :-count].mean(axis=1), 1e-12 * values[:, -1])
        sharpness = np.array([one.array.smallest_gap for one in bins]) ** 2
        reference = int(np.argmax(sharpness * (values[:, -count] / noise - 1)))
        signals, others = vectors[:, :, -count:], [place for place in range(len(bins)) if place != reference]

        def test(own: Complex, responses: Iterable[Complex]) -> Real:
            """1 / σ_min of D = [U_fᴴ W_f …], from D Dᴴ. U_f is a_f times a part that all frequencies share."""
            shared = own.conj()[:, None] * signals[reference][:, :, None]  # M × K × N
            if self.options.project:
                shared -= shared.mean(axis=0)
            gram = len(others) * np.einsum("mjn,mkn->njk", shared.conj(), shared)
            for signal, response in zip(signals[others], responses, strict=True):
                inside = np.tensordot(signal.conj().T, response[:, None] * shared, 1)
                gram -= np.einsum("ijn,ikn->njk", inside.conj(), inside)
            return np.asarray(np.maximum(np.linalg.eigvalsh(gram)[:, 0], 1e-20) ** -0.5)

        def squared_at(directions: Real) -> Real:
            responses = steering_of(bins, directions)
            return test(responses[reference], responses[others]) ** 2

        every = (one for _, some in manifold_blocks(tuple(one.array for one in bins), grid) for one in some)
        spectrum = test(manifold(bins[reference].array, grid), (one for n, one in enumerate(every) if n != reference))
        return Estimate.at(find_peaks(spectrum, squared_at, bins, self.options.refine), spectrum=spectrum)
