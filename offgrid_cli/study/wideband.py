"""Turning a config's `wideband` section into the frequencies of the bins, and the power of each source in them."""

import math

import numpy as np

from offgrid_cli.errors import warn
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.simulation.band import Band
from offgrid_cli.study.config import WidebandConfig
from offgrid_cli.study.reading.raw_config import ConfigError
from offgrid_cli.types import Real

MAX_BINS = 4096  # Every trial draws data for each bin, so this limits its time and memory.
# In bins. A bin that lies exactly on an edge of the band is included, whichever way the division rounds.
EDGE_TOLERANCE = 1e-9
# A bin is narrowband only if a wave crosses the array in much less than a frame. Above this fraction of a frame there
# is a warning. The value is a judgement: the model gets worse gradually.
MAX_CROSSING_FRACTION = 0.25


def frequencies_of(config: WidebandConfig) -> list[float]:
    """Return the frequencies in Hz of the STFT bins within the band, including its edges but never the bin at 0 Hz."""
    key = ("wideband", "band")
    low, high = config.band
    if not low <= high <= config.rate / 2:
        raise ConfigError(
            key, f"it is {low:g} to {high:g} Hz. Keep it rising, and within half the `rate` of {config.rate:g}."
        )
    bin_width = config.rate / config.frame
    first_bin = max(math.ceil(low / bin_width - EDGE_TOLERANCE), 1)
    last_bin = math.floor(high / bin_width + EDGE_TOLERANCE)
    bins = range(first_bin, last_bin + 1)
    if not 0 < len(bins) <= MAX_BINS:
        raise ConfigError(
            key, f"it holds {len(bins):,} bins {bin_width:g} Hz apart, not 1 to {MAX_BINS:,}. Change it or `frame`."
        )
    return [number * bin_width for number in bins]


def build_band(config: WidebandConfig, array: Array, num_sources: int) -> Band:
    """Return the band to simulate: the frequencies of its bins, and the relative power of each source in each bin.

    The positions of `array` are in wavelengths at the highest frequency. There is a warning if a wave needs much of an
    STFT frame to cross the array, because a delay is then no longer just a phase shift in each bin.
    """
    frequencies = frequencies_of(config)
    powers = _relative_powers(config, frequencies, num_sources)
    crossing_seconds = array.distances.max() / frequencies[-1]  # A wave travels n wavelengths in n periods.
    if crossing_seconds > MAX_CROSSING_FRACTION * config.frame / config.rate:
        warn(
            f"a wave takes {1000 * crossing_seconds:.3g} ms to cross the array, which is much of a frame: real bins "
            "would not be as narrowband as these. With `wideband`, lengths are in metres; check them, or lengthen "
            "`frame`."
        )
    return Band(tuple(frequencies), tuple(tuple(row) for row in powers.tolist()))


def _relative_powers(config: WidebandConfig, frequencies: list[float], num_sources: int) -> Real:
    """Return each source's linear power at each frequency (frequencies × sources).

    `config.spectra_db` has one spectrum for all sources, or one for each. A spectrum is a list of (Hz, dB) points, and
    is interpolated linearly in dB. The default is a flat spectrum of 0 dB.
    """
    key = ("wideband", "spectra_db")
    spectra = config.spectra_db or [[(0, 0)]]
    if len(spectra) not in (1, num_sources):
        raise ConfigError(
            key, f"it has {len(spectra)} spectra for {num_sources} sources. Give one for all, or one each."
        )
    levels_db = []
    for spectrum in spectra:
        given_hz = [hz for hz, _ in spectrum]
        given_db = [db for _, db in spectrum]
        if not spectrum or not (np.diff(given_hz) > 0).all():
            raise ConfigError(key, "a spectrum's frequencies must rise. Write each point as [Hz, dB], in order.")
        levels_db.append(np.interp(frequencies, given_hz, given_db))
    powers = 10 ** (np.array(levels_db).T / 10)
    return np.broadcast_to(powers, (len(frequencies), num_sources))
