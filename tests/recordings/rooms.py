"""Talkers in rooms that pyroomacoustics simulates, and the real recordings of talkers."""

from typing import NamedTuple

import numpy as np
import pyroomacoustics as pra

RATE = 16000
SQUARE = 0.02285 * np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]])
REAL_DIRECTIONS = np.array([[180, 20], [225, 35], [270, 50]])
REAL_FILES = {  # with the number of talkers
    "one_talker_250cm.wav": 1,
    "two_talkers_50cm.wav": 2,
    "two_talkers_250cm.wav": 2,
    "three_talkers_50cm.wav": 3,
    "three_talkers_150cm.wav": 3,
}


class Mix(NamedTuple):
    samples: np.ndarray  # a time a row
    positions: np.ndarray
    directions: np.ndarray  # azimuth and elevation

    @property
    def angles(self):
        """What one angle should give: from broadside on a line, and else the azimuth."""
        azimuths, elevations = np.radians(self.directions.T)
        is_line = self.positions.ndim == 1
        return np.degrees(np.arcsin(np.sin(azimuths) * np.cos(elevations)) if is_line else azimuths)


def line(size=4, spacing=0.04):
    return spacing * (np.arange(size) - (size - 1) / 2)


def circle(size=6, radius=0.0463):
    turns = 2 * np.pi * np.arange(size) / size
    return radius * np.column_stack([np.cos(turns), np.sin(turns)])


def syllables(rng, length):
    """A stand-in for speech: voiced and hissing bursts, with pauses between them."""
    signal, start = np.zeros(length), int(rng.uniform(0, 0.2) * RATE)
    while start < length:
        time, pitch = np.arange(int(rng.uniform(0.08, 0.3) * RATE)) / RATE, rng.uniform(100, 250)
        burst = rng.standard_normal(len(time))
        if rng.random() < 0.7:
            phase = 2 * np.pi * pitch * (time + rng.uniform(-0.25, 0.25) * time**2)
            burst = sum(np.cos(k * phase + rng.uniform(0, 2 * np.pi)) / k**0.7 for k in range(1, int(7000 / pitch)))
        burst *= rng.uniform(0.4, 1) * np.sqrt(np.hanning(len(time))) / burst.std()
        signal[start : start + len(time)] += burst[: length - start]
        start += len(time) + int(rng.uniform(0.03, 0.25) * RATE)
    return signal


def mix(rng, positions, directions, reverberation, seconds=3.0, voice=syllables):
    """Equally loud talkers 1 to 1.9 m away, in a room of random size, with white noise 20 to 35 dB down."""
    size, length = rng.uniform([5, 4.5, 3.2], [8, 6, 3.6]), int(seconds * RATE)
    absorption, order = pra.inverse_sabine(reverberation, size)
    room = pra.ShoeBox(size, fs=RATE, materials=pra.Material(absorption), max_order=order)
    centre = np.append(size[:2] / 2 + rng.uniform(-0.25, 0.25, 2), rng.uniform(1, 1.3))
    for azimuth, elevation in np.radians(directions):
        towards = np.array(
            [np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)]
        )
        signal = voice(rng, length)
        room.add_source(centre + rng.uniform(1, 1.9) * towards, signal=signal / signal.std())
    points = np.column_stack([0 * positions, positions]) if positions.ndim == 1 else positions
    room.add_microphone_array((centre + np.pad(points, ((0, 0), (0, 3 - points.shape[1])))).T)
    room.simulate()
    heard = room.mic_array.signals[:, :length].T
    heard = heard + heard.std() * 10 ** (-rng.uniform(20, 35) / 20) * rng.standard_normal(heard.shape)
    return Mix(heard / np.abs(heard).max(), positions, np.array(directions, dtype=float))


def largest_error(truth, found, space):
    """The distance from the worst-served talker to the nearest direction found."""
    return space.distance(found[:, None], truth).min(axis=0).max() if len(found) else np.inf
