import numpy as np
import pyroomacoustics as pra

RATE, FRAME, HOP, SPEED = 16000, 256, 64, 343  # as in the config
ROOM, CENTRE = [6, 5, 3], np.array([2.9, 2.4, 1.3])  # in metres


def simulate(scene, rng, reverberation_s):
    """Record bursts of noise, which stand in for speech, from 1.5 m away. Return frequencies × sensors × frames."""
    absorption, order = pra.inverse_sabine(reverberation_s, ROOM)
    room = pra.ShoeBox(ROOM, fs=RATE, materials=pra.Material(absorption), max_order=order)
    metres = scene.array.xy * SPEED / scene.frequencies[-1]
    room.add_microphone_array((CENTRE + np.pad(metres, ((0, 0), (0, 1)))).T)
    length = FRAME + HOP * scene.num_snapshots
    for azimuth in np.radians(scene.doas_deg):
        is_talking = np.repeat(rng.random(length // 800 + 1) < 0.3, 800)[:length]
        place = CENTRE + 1.5 * np.array([np.cos(azimuth), np.sin(azimuth), 0])
        room.add_source(place, signal=is_talking * rng.standard_normal(length))
    room.simulate()
    frames = np.lib.stride_tricks.sliding_window_view(room.mic_array.signals, FRAME, axis=1)[:, ::HOP]
    spectra = np.fft.rfft(frames[:, : scene.num_snapshots] * np.hanning(FRAME))
    bins = np.rint(scene.frequencies * FRAME / RATE).astype(int)
    X = np.moveaxis(spectra[:, :, bins], 2, 0).conj()  # Sound has the other sign of the phase.
    return X / X.std() + scene.noise
