"""How much each frequency has to say."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from offgrid_cli.model.misfit import noise_below, noise_edge
from offgrid_cli.model.observation import Observation
from offgrid_cli.types import Real

BAND_REVISION = 2  # goes up when a release changes how frequencies are combined
LEAST_SAY = 0.05  # of the clearest bin's
TONE = 15.0  # times the power two bins away. A Hann window leaves a 35th at most there.


def _signals(bins: Sequence[Observation]) -> tuple[Real, Real]:
    """Each bin's largest eigenvalue, and the most that its noise alone would reach."""
    values = np.linalg.eigvalsh(np.array([one.covariance for one in bins]))
    size, snapshots = values.shape[1], bins[0].num_snapshots
    # Half the eigenvalues may be other sources', but with few snapshots their own spread is too wide to go by.
    signals = max(size // 2, 1) if snapshots >= 4 * size else 1
    reach = noise_edge(size, snapshots) / (1 - np.sqrt(size / snapshots) * (signals > 1))
    return values[:, -1], reach * np.array([noise_below(one, signals, snapshots) for one in values])


def bin_weights(bins: Sequence[Observation]) -> Real:
    """Near 1 for a bin whose signal is clear, however strong, and near 0 for noise; but equal if none is clear."""
    if len(bins) == 1 or bins[0].num_snapshots < 2:
        return np.ones(len(bins))
    top, noise = _signals(bins)
    clarity = np.maximum(1 - noise / np.maximum(top, 1e-300), 0) ** 2
    weights = clarity + 0.1 * (1 - clarity.max()) ** 8
    return np.asarray(weights / weights.max())


def informative_bins(bins: Sequence[Observation]) -> list[Observation]:
    return [one for one, weight in zip(bins, bin_weights(bins), strict=True) if weight >= LEAST_SAY]


def with_tones_focused(bins: Sequence[Observation]) -> list[Observation]:
    """For the consecutive bins of a Hann window: a tone's bin is put at the tone's own frequency.

    The bins that it leaks into are left out. They hold the same wave, and would read it at the wrong wavelength.
    """
    if len(bins) < 5 or bins[0].num_snapshots < 2:
        return list(bins)
    top, noise = _signals(bins)
    power = np.pad(np.maximum(top - noise / 2, 0), 2)
    focused: list[Observation | None] = list(bins)
    for place in np.flatnonzero(top > 4 * noise).tolist():
        far_below, below, own, above, far_above = power[place : place + 5]
        if own <= below or own < above or own < TONE * max(far_below, far_above) or not 0 < place < len(bins) - 1:
            continue
        below, own, above = np.sqrt([below, own, above])
        shift = round(2 * (above - below) / (below + 2 * own + above), 2)
        positions, step = bins[place].array.positions, bins[place + 1].array.positions - bins[place].array.positions
        for other in range(len(bins)):
            distance = max(abs(other - place - shift), 1.5)
            if (
                abs(other - place) == 1
                or top[other] - noise[other] < 10 * own**2 / (np.pi * distance**3) ** 2 > 0.1 * noise[other]
            ):
                focused[other] = None
        focused[place] = replace(bins[place], array=bins[place].array.with_positions(positions + shift * step))
    return [one for one in focused if one is not None]
