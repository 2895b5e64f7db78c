"""Which frequency bins of a band hold a signal, and how much each of them should count.

M is the number of sensors, and T that of snapshots.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from offgrid_cli.model.noise_floor import estimate_noise_power, noise_edge
from offgrid_cli.model.observation import Observation
from offgrid_cli.types import Real

BAND_REVISION = 2  # Raise this when a release changes how frequencies are combined.

# With fewer snapshots per sensor, the eigenvalues of noise are too spread out for the smaller half to show its power.
# At this value the smallest of them is already down to a quarter of that power: (1 − √(M / T))².
SNAPSHOTS_PER_SENSOR = 4
TINY_POWER = 1e-300  # This avoids a division by zero in a silent bin.
# Every bin gets an extra weight of SHARED_WEIGHT × (1 − the best clarity)^SHARED_WEIGHT_EXPONENT. The values are a
# judgement. A bin of noise that is slightly clear by chance must not take over, and one truly clear bin must.
SHARED_WEIGHT = 0.1
SHARED_WEIGHT_EXPONENT = 8
# A bin with less than this share of the largest weight is left out. It is a judgement: a higher value loses weak
# sources, and a lower one lets in more noise.
LEAST_INFORMATIVE_WEIGHT = 0.05

# A tone is recognised by the power of its bin and of this many bins on each side. A Hann window's main lobe ends there.
MAIN_LOBE_BINS = 2
# A tone's bin has at least this many times the power of the bins two away. With a Hann window the true ratio is 25 or
# more, and the rest is a margin for noise.
TONE_OVER_NEIGHBOURS = 15.0
# A tone's bin is at least this many times above the noise limit. It is a judgement: with less, noise spoils the
# estimate of the tone's frequency.
TONE_OVER_NOISE = 4
# A bin is left out if its signal is less than LEAKAGE_MARGIN times a tone's leakage, unless that much leakage is below
# the share NEGLIGIBLE_LEAKAGE of its noise limit. They are judgements: larger margins lose weak sources near a tone.
LEAKAGE_MARGIN = 10
NEGLIGIBLE_LEAKAGE = 0.1
LEAST_LEAKAGE_DISTANCE = 1.5  # in bins. The formula for the leakage is for side lobes, and diverges nearer the tone.


class _BinLevels(NamedTuple):
    """The levels of signal and noise, with an entry for each frequency bin."""

    largest_eigenvalues: Real
    noise_limits: Real
    """The largest eigenvalue that the bin's noise would reach by itself."""


def bin_weights(bins: Sequence[Observation]) -> Real:
    """Return a weight for each frequency bin: near 1 if it clearly holds a signal, and near 0 if it holds only noise.

    A bin's noise limit is the largest eigenvalue that its noise alone would give. Its clarity is (1 − noise
    limit / largest eigenvalue)², or 0 if the eigenvalue is below the limit. The weights follow the clarity, and are
    scaled so that the largest is 1. All the weights are 1 if no bin is clear, or if there is only one snapshot, which
    cannot show the noise.
    """
    if len(bins) == 1 or bins[0].num_snapshots < 2:
        return np.ones(len(bins))
    largest_eigenvalues, noise_limits = _bin_levels(bins)
    clarity = np.maximum(1 - noise_limits / np.maximum(largest_eigenvalues, TINY_POWER), 0) ** 2
    # All bins share an extra weight, so that noise which is slightly clear by chance cannot take over. The extra weight
    # vanishes once any bin is truly clear.
    weights = clarity + SHARED_WEIGHT * (1 - clarity.max()) ** SHARED_WEIGHT_EXPONENT
    return np.asarray(weights / weights.max())


def informative_bins(bins: Sequence[Observation]) -> list[Observation]:
    """Return the frequency bins without those that hold only noise. If no bin has a clear signal, all are kept."""
    weights = bin_weights(bins)
    return [bin_ for bin_, weight in zip(bins, weights, strict=True) if weight >= LEAST_INFORMATIVE_WEIGHT]


def _bin_levels(bins: Sequence[Observation]) -> _BinLevels:
    """Return each frequency bin's largest eigenvalue, and the largest eigenvalue that its noise alone would give."""
    eigenvalues = np.linalg.eigvalsh(np.array([bin_.covariance for bin_ in bins]))  # bins × M, ascending
    sensors, snapshots = eigenvalues.shape[1], bins[0].num_snapshots

    # Up to half of the eigenvalues may belong to sources, so the noise is measured on the others if snapshots allow.
    num_signal_values = 1
    if snapshots >= SNAPSHOTS_PER_SENSOR * sensors:
        num_signal_values = max(sensors // 2, 1)
    noise_powers = np.array([estimate_noise_power(values, num_signal_values, snapshots) for values in eigenvalues])

    limit_over_power = noise_edge(sensors, snapshots)
    if num_signal_values > 1:  # The smaller half of the eigenvalues understates the noise power by about this factor.
        limit_over_power /= 1 - np.sqrt(sensors / snapshots)
    return _BinLevels(eigenvalues[:, -1], limit_over_power * noise_powers)


def with_tones_focused(bins: Sequence[Observation]) -> list[Observation]:
    """Return the frequency bins, with each pure tone's bin moved to the tone's frequency and its leakage left out.

    A tone leaks into nearby bins. Those bins hold the same wave, but a method would assume the wrong wavelength for
    them, so they are dropped. `bins` must be consecutive bins of an STFT with a Hann window.
    """
    if len(bins) < 2 * MAIN_LOBE_BINS + 1 or bins[0].num_snapshots < 2:
        return list(bins)
    levels = _bin_levels(bins)
    # Half of the noise limit serves as a typical level of the noise.
    signal_powers = np.maximum(levels.largest_eigenvalues - levels.noise_limits / 2, 0)
    padded_powers = np.pad(signal_powers, MAIN_LOBE_BINS)
    strong_bins = np.flatnonzero(levels.largest_eigenvalues > TONE_OVER_NOISE * levels.noise_limits).tolist()

    kept: list[Observation | None] = list(bins)
    for index in strong_bins:
        powers_around = padded_powers[index : index + 2 * MAIN_LOBE_BINS + 1]
        is_at_band_edge = index in (0, len(bins) - 1)
        if is_at_band_edge or not _is_tone(powers_around):
            continue
        below, amplitude, above = np.sqrt(powers_around[1:-1])
        # For a Hann window, these three amplitudes give the tone's offset from the bin's centre, in bins.
        offset = round(2 * (above - below) / (below + 2 * amplitude + above), 2)
        for leaked in _bins_with_leakage(levels, index, offset, amplitude):
            kept[leaked] = None
        kept[index] = _moved_towards(bins[index], bins[index + 1], offset)
    return [bin_ for bin_ in kept if bin_ is not None]


def _is_tone(powers: Real) -> bool:
    """Return whether the powers of five consecutive bins have a peak in the middle that is as narrow as a tone's."""
    far_below, below, middle, above, far_above = powers
    is_peak = middle > below and middle >= above
    return bool(is_peak and middle >= TONE_OVER_NEIGHBOURS * max(far_below, far_above))


def _bins_with_leakage(levels: _BinLevels, tone_bin: int, offset: float, amplitude: float) -> list[int]:
    """Return the indices of the frequency bins whose signal may be mostly leakage from a tone.

    The tone lies `offset` bins above the centre of `tone_bin`, and has this `amplitude` in that bin. At a distance of d
    bins, a Hann window passes about 1 / (π d³) of the amplitude. The two neighbours of `tone_bin` are always included.
    """
    indices = []
    for index, (eigenvalue, noise_limit) in enumerate(zip(*levels, strict=True)):
        distance = max(abs(index - tone_bin - offset), LEAST_LEAKAGE_DISTANCE)
        most_leakage = LEAKAGE_MARGIN * amplitude**2 / (np.pi * distance**3) ** 2
        explains_signal = most_leakage > eigenvalue - noise_limit
        is_noticeable = most_leakage > NEGLIGIBLE_LEAKAGE * noise_limit
        is_neighbour = abs(index - tone_bin) == 1
        if is_neighbour or (explains_signal and is_noticeable):
            indices.append(index)
    return indices


def _moved_towards(bin_: Observation, next_bin: Observation, share: float) -> Observation:
    """Return a frequency bin with its array rescaled to a frequency that is `share` of the way to that of `next_bin`.

    The sensors' positions are in wavelengths, so they are proportional to the frequency. `share` may be negative.
    """
    positions = bin_.array.positions
    change_per_bin = next_bin.array.positions - positions
    ratio = 1 + share * (next_bin.array.smallest_gap / bin_.array.smallest_gap - 1)
    return replace(bin_, array=bin_.array.with_positions(positions + share * change_per_bin, ratio))
