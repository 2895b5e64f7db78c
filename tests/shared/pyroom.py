"""pyroomacoustics on an observation's own snapshots, bins and grid."""

from collections.abc import Callable

import numpy as np
import pyroomacoustics as pra
from pyroomacoustics.doa.doa import ModeVector

from offgrid_cli import Observation

SPEED = 343.0


def locator(name: str, observation: Observation, width: float = 62.5) -> Callable[[], tuple[np.ndarray, np.ndarray]]:
    """It gives the directions and the spectrum. `width` is that of a bin, in Hz."""
    grid, numbers = observation.grid, [round((one.frequency or width) / width) for one in observation.bins]
    frame, places = 2 * numbers[-1], observation.array.coordinates.T * SPEED / (numbers[-1] * width)
    frames = np.zeros((observation.array.size, frame // 2 + 1, observation.num_snapshots), complex)
    frames[:, numbers] = np.stack([one.snapshots.conj() for one in observation.bins], axis=1)  # its sign is plus
    peer = pra.doa.algorithms[name](places, frame * width, frame, c=SPEED, num_src=observation.num_sources)
    if grid.elevation_span:
        peer.grid = pra.doa.GridSphere(spherical_points=np.radians([grid.angles, 90 - grid.elevations]))
        peer.dim = 3
    else:
        peer.grid = pra.doa.GridCircle(azimuth=np.radians(grid.angles))
    peer.mode_vec = ModeVector(places, frame * width, frame, SPEED, peer.grid)

    def locate() -> tuple[np.ndarray, np.ndarray]:
        peer.locate_sources(frames, freq_bins=numbers)
        return observation.array.space.ordered(grid.directions[peer.src_idx]), np.array(peer.grid.values)

    return locate


PEERS = {
    "MUSIC": ("music", {"combine": "plain"}),
    "NormMUSIC": ("music", {"combine": "normalised"}),
    "SRP": ("srp-phat", {}),
    "CSSM": ("cssm", {}),
    "WAVES": ("waves", {}),
    "TOPS": ("tops", {}),
}
