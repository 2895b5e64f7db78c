"""Telling a receiver's DC offset from a tone at the carrier. Both add a constant to each channel's I and Q samples."""

import numpy as np

from offgrid_cli.errors import warn
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.noise_floor import count_above_noise
from offgrid_cli.model.scans.operators import beam_powers
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.recordings.covariances import Covariances
from offgrid_cli.recordings.recording import Recording
from offgrid_cli.types import Complex, Real

# The mean of T random snapshots with covariance R has the energy tr(R) / T on average, and is seldom above that by
# more than this many times R's largest eigenvalue over T.
CHANCE_MARGIN = 10
# The next two are judgements. A constant with less than this share of the largest eigenvalue is too weak to matter;
# a lower value would warn of harmless offsets.
MIN_RELATIVE_ENERGY = 0.02
# Two vectors are alike if over this share of one's energy lies along the other. It leaves room for imperfect channels.
MIN_SHARE_TO_BE_ALIKE = 0.9
ROUNDING_LEVEL = 1e-12  # A power below this share of another may be nothing but rounding error.


def find_dc_offset(
    recording: Recording, data: Covariances, array: Array, grid: Grid, source_count: int
) -> Complex | None:
    """Return a receiver's DC offset, the constant to take off each channel's stored samples, or None to take off none.

    `data` holds the covariance and the mean of the recording's samples. The option --mean decides, unless it is "auto".
    A source at exactly the carrier frequency also gives a constant, so "auto" keeps a mean that is weak, or that looks
    like a plane wave with different values in the channels. Any other mean is taken off if enough sources remain
    without it, and a warning says whether it was. `source_count` is the number of sources expected.
    """
    mean = data.mean
    assert mean is not None
    stored_mean = _undo_corrections(recording, mean)
    if recording.layout.mean == "remove":
        return stored_mean
    if recording.layout.mean == "keep":
        return None

    energy = float(np.vdot(mean, mean).real)
    eigenvalues = np.linalg.eigvalsh(data.matrices[0] - np.outer(mean, mean.conj()))  # of the data without their mean
    if not _is_significant(energy, eigenvalues, data.snapshots):
        return None

    # An offset is often the same in every channel, but so is a wave from broadside. That case needs a further test.
    is_plane_wave = _is_like_a_plane_wave(mean, array, grid)
    if is_plane_wave and not _is_equal_in_all_channels(stored_mean):
        return None

    # If the constant looks like a plane wave, it may be a source, so all the sources must be found without it.
    # Otherwise one is enough. Removing the mean costs one snapshot.
    sources_needed = source_count if is_plane_wave else 1
    data_vary = eigenvalues[-1] > ROUNDING_LEVEL * energy
    sources_remaining = count_above_noise(eigenvalues, data.snapshots - 1) if data_vary else 0
    finding = f"{recording.path}: a constant holds {energy / (energy + eigenvalues.sum()):.0%} of the power"
    if sources_remaining >= sources_needed:
        warn(
            f"{finding}, and was taken off as a receiver's DC offset. If it is a tone at the carrier, give --mean keep."
        )
        return stored_mean
    warn(f"{finding}, and was kept as a tone at the carrier. If it is a receiver's DC offset, give --mean remove.")
    return None


def _undo_corrections(recording: Recording, snapshot: Complex) -> Complex:
    """Return a snapshot as the file stores it, before its calibration and any change of the sign of its phase."""
    if recording.conjugates:
        snapshot = snapshot.conj()
    return snapshot * recording.gains


def _is_significant(energy: float, eigenvalues: Real, snapshot_count: int) -> bool:
    """Return whether the mean of a recording's snapshots is too strong to be chance, and strong enough to matter.

    `energy` is the squared norm of the mean. `eigenvalues` are those of the covariance of the snapshots without their
    mean, in ascending order. By chance alone, the mean of T snapshots has an energy of about the eigenvalues' sum over
    T. The threshold adds a margin to that, and needs at least three snapshots.
    """
    if snapshot_count < 3:
        return False
    largest = eigenvalues[-1]
    chance_level = (eigenvalues.sum() + CHANCE_MARGIN * largest) / (snapshot_count - 2)
    return bool(energy > max(chance_level, MIN_RELATIVE_ENERGY * largest, 0))


def _is_like_a_plane_wave(snapshot: Complex, array: Array, grid: Grid) -> bool:
    """Return whether most of a snapshot's energy lies along the steering vector of some direction on the grid.

    For the snapshot x and a steering vector a of M sensors, with ‖a‖² = M, that share is |xᴴ a|² / (M ‖x‖²).
    """
    energy = float(np.vdot(snapshot, snapshot).real)
    return bool(beam_powers(array, grid, snapshot[:, None]).max() > MIN_SHARE_TO_BE_ALIKE * array.size * energy)


def _is_equal_in_all_channels(snapshot: Complex) -> bool:
    """Return whether a snapshot is nearly the same in every channel: most of its energy lies along (1, 1, …).

    For the snapshot x of M channels, that share is |Σ x|² / (M ‖x‖²).
    """
    energy = np.vdot(snapshot, snapshot).real
    return bool(abs(snapshot.sum()) ** 2 > MIN_SHARE_TO_BE_ALIKE * len(snapshot) * energy)
