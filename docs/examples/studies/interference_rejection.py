import numpy as np
import pyroomacoustics as pra

CENTRE, FREQUENCY = np.array([3.0, 1.0, 1.5]), 2000


def transfer(scene, angles_deg, absorption):
    """Return the room's response at one frequency, from sources 2 m away to the line of sensors."""
    room = pra.ShoeBox([6, 5, 3], fs=8000, materials=pra.Material(absorption), max_order=6)
    along = (scene.array.positions - scene.array.positions.mean()) * 343 / FREQUENCY
    room.add_microphone_array((CENTRE + np.outer(along, [1, 0, 0])).T)
    for angle in np.radians(angles_deg):
        room.add_source(CENTRE + 2 * np.array([np.sin(angle), np.cos(angle), 0]))
    room.compute_rir()
    turn = 2j * np.pi * FREQUENCY / 8000  # This sign conjugates the response, as sound needs.
    H = np.array([[rir @ np.exp(turn * np.arange(len(rir))) for rir in row] for row in room.rir])
    return H / np.abs(H).mean()


def simulate(scene, rng, absorption, interference):
    H = transfer(scene, [*scene.doas_deg, *rng.uniform(-70, 70, 2)], absorption)
    waveforms = rng.standard_normal((3, 2 * scene.num_snapshots)).view(complex) / np.sqrt(2)
    waveforms[1:] *= interference * (rng.random((2, scene.num_snapshots)) < 0.3)
    return H @ waveforms + scene.noise


def is_found(estimate_deg, true_deg):
    return abs(estimate_deg[0] - true_deg[0]) < 5
