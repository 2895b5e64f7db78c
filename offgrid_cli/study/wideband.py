"""From a config's `wideband` to the frequencies, and the sources' levels at them."""

import math

import numpy as np

from offgrid_cli.errors import warn
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.simulation.band import Band
from offgrid_cli.study.config import WidebandConfig
from offgrid_cli.study.reading.raw_config import Fault

MAX_BINS = 4096
LONGEST_CROSSING = 0.25  # of a frame


def frequencies_of(config: WidebandConfig) -> list[float]:
    (low, high), width, key = config.band, config.rate / config.frame, ("wideband", "band")
    if not low <= high <= config.rate / 2:
        raise Fault(
            key, f"it is {low:g} to {high:g} Hz. Keep it rising, and within half the `rate` of {config.rate:g}."
        )
    bins = range(max(math.ceil(low / width - 1e-9), 1), math.floor(high / width + 1e-9) + 1)
    if not 0 < len(bins) <= MAX_BINS:
        raise Fault(
            key, f"it holds {len(bins):,} bins {width:g} Hz apart, not 1 to {MAX_BINS:,}. Change it or `frame`."
        )
    return [number * width for number in bins]


def build_band(config: WidebandConfig, array: Array, count: int) -> Band:
    frequencies, shapes, key = frequencies_of(config), config.spectra_db or [[(0, 0)]], ("wideband", "spectra_db")
    if len(shapes) not in (1, count):
        raise Fault(key, f"it has {len(shapes)} spectra for {count} sources. Give one for all, or one each.")
    if not all(shape and (np.diff([point[0] for point in shape]) > 0).all() for shape in shapes):
        raise Fault(key, "a spectrum's frequencies must rise. Write each point as [Hz, dB], in order.")
    if (seconds := array.distances.max() / frequencies[-1]) > LONGEST_CROSSING * config.frame / config.rate:
        warn(
            f"a wave takes {1000 * seconds:.3g} ms to cross the array, which is much of a frame: real bins would not "
            "be as narrowband as these. With `wideband`, lengths are in metres; check them, or lengthen `frame`."
        )
    decibels = np.array([np.interp(frequencies, *np.transpose(shape)) for shape in shapes]).T
    levels = np.broadcast_to(10 ** (decibels / 10), (len(frequencies), count))
    return Band(tuple(frequencies), tuple(map(tuple, levels.tolist())))
