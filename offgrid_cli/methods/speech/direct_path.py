"""The method `direct-path`, which finds talkers in a room from the onsets of their speech."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from offgrid_cli.methods.base import ANY_DIRECTION, Capabilities, Method
from offgrid_cli.methods.common_options import Options
from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.requirements import require_several_frequencies
from offgrid_cli.methods.speech.onsets import onset_cells
from offgrid_cli.methods.speech.search import TalkerSearch
from offgrid_cli.methods.speech.votes import Votes
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.options import option
from offgrid_cli.types import Complex, Real

HIGHEST_TALKER_DEG = 75.0  # Above this elevation an azimuth means little.


class DirectPathOptions(Options):
    rise: float = option(
        5.0, "A cell is at an onset if its power is about this many times that of the frames before.", ge=1, le=1e6
    )
    look_back: int = option(9, "How many frames before a cell are looked at.", ge=1, le=1000)
    mismatch: float = option(
        0.15, "A cell's vote falls to 1/e where its match with a plane wave is this far below 1.", ge=0.02, le=1
    )
    cells: int = option(4000, "How many cells vote. They are a sample, drawn by their weights.", ge=10, le=100_000)


class Talkers(NamedTuple):
    """The talkers that were found in a recording."""

    estimate: Estimate
    are_clear: NDArray[np.bool_]
    """For each direction, whether the onsets show a talker there beyond doubt."""


class DirectPath(Method[DirectPathOptions]):
    """Finds the peaks of Σ_c w_c exp((|a_c(θ)ᴴ z_c|² / M² − 1) / `mismatch`), a sum over time-frequency cells c.

    z_c holds the phases of a cell at the M sensors, and a_c is the steering vector at its frequency. The weight w_c is
    large where the power has just risen, because the direct sound has then arrived and most echoes have not. Talkers
    are added one at a time, each from the cells that the others do not explain. docs/talkers.md gives the steps.
    """

    title = "Direct path"
    summary = "Talkers in a room: the time-frequency cells at onsets, which hold the direct path, vote for directions."
    limits = "Sound with onsets, as speech has, over a wide band. The frames must be in the order of time."
    options_type = DirectPathOptions
    capabilities = Capabilities(
        spaces=ANY_DIRECTION,
        needs="plane wave",
        data="snapshots",
        fits_band=True,
        wants_every_bin=True,
        can_skip_spectrum=True,
        finds_talkers=True,
    )

    def why_unsupported(self, setting: Setting) -> str | None:
        """Return why the method does not apply if the data have only one frequency; else None."""
        return require_several_frequencies(setting)

    def why_cannot_count(self, setting: Setting) -> str | None:
        """Return why the talkers cannot be counted, or None if the option `count` is `auto`.

        The other rules, such as MDL, count eigenvalues, which this method does not use.
        """
        if self.options.count == "auto":
            return None
        return "it counts talkers by their onsets. Use `count: auto`."

    def estimate(self, observation: Observation, spectrum: bool = True) -> Estimate:
        """Find as many talkers as the observation has sources. With `spectrum`, add each grid point's votes."""
        return self._estimate_from_bins(observation.bins, observation.num_sources, spectrum)

    def count_sources(self, observation: Observation) -> int:
        """Return the number of directions that clearly hold a talker, and not an echo or noise."""
        return len(self._estimate_from_bins(observation.bins, None, spectrum=False).doas_deg)

    def _estimate_from_bins(self, bins: Sequence[Observation], count: int | None, spectrum: bool) -> Estimate:
        """Find `count` talkers in these frequency bins. If `count` is None, find all the clear talkers.

        Each bin's snapshots are taken as consecutive frames of a short-time Fourier transform (STFT).
        """
        if any(bin_.snapshots is None for bin_ in bins):
            return Estimate.failure("it needs the frames themselves, and was given their covariance alone")
        stft = np.array([bin_.snapshots for bin_ in bins])
        arrays = [bin_.array for bin_ in bins]
        return self.find_talkers([stft], arrays, bins[0].grid, count, spectrum).estimate

    def find_talkers(
        self, blocks: Iterable[Complex], arrays: Sequence[Array], grid: Grid, count: int | None, spectrum: bool
    ) -> Talkers:
        """Find the talkers in a short-time Fourier transform (STFT), and say which of them are clearly talkers.

        The STFT comes in pieces, so that a long recording needs no more memory than a short one.

        Parameters
        ----------
        blocks
            Consecutive pieces of the STFT, each frequency bins × sensors × frames.
        arrays
            The array for each frequency bin, with its positions in that bin's wavelengths.
        grid
            Talkers are returned only within its ranges of angles, and the spectrum is given at its points.
        count
            The number of talkers, or None to count them.
        spectrum
            Whether the estimate is to have a spectrum.
        """
        options = self.options
        cells = onset_cells(blocks, options.rise, options.look_back, options.cells)
        if not len(cells.weights):
            return Talkers(Estimate.failure("the data are all zero"), np.empty(0, bool))

        # A talker above a flat array fits no direction in its plane, so elevations are searched even if not asked for.
        hides_elevations = arrays[-1].is_planar and arrays[-1].rank == 2
        searched_grid = grid
        if hides_elevations:
            arrays = [array.in_space() for array in arrays]
            searched_grid = Grid.over(arrays[-1], span=grid.span, elevation_span=(0, HIGHEST_TALKER_DEG))
        votes = Votes(cells, arrays, options.mismatch)
        directions, are_clear = TalkerSearch(votes, searched_grid).find(count)

        if len(directions):
            estimate = Estimate.at(directions[:, 0] if hides_elevations else directions)
            if spectrum and hides_elevations:
                estimate.spectrum = _azimuth_spectrum(votes, grid.angles, elevations=directions[:, 1])
            elif spectrum:
                estimate.spectrum = votes.total_at(grid.locations)
        elif count is None:
            estimate = Estimate.failure("no talker was counted")
        else:
            estimate = Estimate.failure("the sound comes from outside the span")
        if count is None:
            estimate.counted = len(directions)
        return Talkers(estimate, are_clear)


def _azimuth_spectrum(votes: Votes, azimuths: Real, elevations: Real) -> Real:
    """Return a spectrum over `azimuths`: for each, the largest total vote that it gets at any of the `elevations`."""
    totals = []
    for elevation in elevations:
        directions = np.column_stack([azimuths, np.full(len(azimuths), elevation)])
        totals.append(votes.total_at(directions))
    return np.asarray(np.max(totals, axis=0))
