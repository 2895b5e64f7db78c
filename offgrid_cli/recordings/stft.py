"""A band of a recording: of sound, or within a capture of I and Q."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from offgrid_cli.errors import InputError
from offgrid_cli.model.arrays import Array
from offgrid_cli.recordings.recording import Recording
from offgrid_cli.types import Complex, Integers

FRAME_SECONDS = 0.01
BINS_A_SIGNAL = 8
NARROW = 0.05  # wavelengths by which the aperture changes across a band, below which the band is one frequency
HANN_OVERLAP = 35 / 18  # neighbouring bins of a Hann window share their noise: this many count as one


@dataclass(frozen=True)
class Stft:
    """Overlapping Hann frames, and their bins within a band."""

    frame: int
    rate: float
    band: tuple[float, float]
    carrier: float | None = field(default=None, repr=False)
    """With I and Q, what the band is an offset from; infinite where it is narrow, and its bins are pooled."""
    hops_a_frame: int = field(default=2, repr=False)

    @classmethod
    def over(cls, recording: Recording, array: Array) -> "Stft | None":
        """`array` is in wavelengths at the top of a band of sound, or at the carrier."""
        layout, rate, carrier = recording.layout, recording.rate, None
        if layout.band is None:
            return None
        if rate is None:
            raise InputError(f"{recording.path} does not say its sample rate, which a band needs. Give --rate HZ.")
        (low, high), frame = layout.band, layout.frame
        if recording.is_complex:
            if not -rate / 2 <= low < high <= rate / 2:
                raise InputError(
                    f"the band is {low:g} to {high:g} Hz. With I and Q it is the offset from the carrier: "
                    f"keep it rising, and within ±{rate / 2:g} Hz."
                )
            carrier = layout.frequency or recording.carrier or math.inf
            carrier = math.inf if array.distances.max() * max(-low, high, high - low) < NARROW * carrier else carrier
            wanted = math.ceil(math.log2(BINS_A_SIGNAL * rate / (high - low)))
            frame = frame or 2 ** max(3, min(wanted, int(math.log2(recording.length)), 20))
        elif not 0 < low < high <= rate / 2:
            raise InputError(f"the band is {low:g} to {high:g} Hz. Keep it rising, above 0 and within {rate / 2:g} Hz.")
        elif frame is None:  # it must far outlast a wave's way across the array
            seconds = max(FRAME_SECONDS, 8 * array.distances.max() / high, 2 / low, 2 / (high - low))
            frame = 2 ** max(4, round(math.log2(seconds * rate)))
        stft = cls(frame, rate, layout.band, carrier)
        if frame > recording.length:
            raise InputError(f"{recording.path} is shorter than a frame of {frame} samples. Give a smaller --frame.")
        if not len(stft.bins):
            raise InputError(f"frames of {frame} samples put no bin in the band. Widen it, or give a larger --frame.")
        if carrier is not None and carrier + low <= 0:
            raise InputError(f"the band reaches below 0 Hz from a carrier of {carrier:g} Hz. Check --frequency.")
        return stft

    @property
    def is_sound(self) -> bool:
        """Whether the samples are real, and not I and Q."""
        return self.carrier is None

    @property
    def hop(self) -> int:
        return self.frame // self.hops_a_frame

    @property
    def bins(self) -> Integers:
        low, high = (edge * self.frame / self.rate for edge in self.band)
        return np.arange(math.ceil(low), min(math.floor(high), (self.frame - 1) // 2) + 1)

    @property
    def is_pooled(self) -> bool:
        return self.carrier == math.inf

    @property
    def frequencies(self) -> tuple[float | None, ...]:
        """With I and Q, from the carrier."""
        return (None,) if self.is_pooled else tuple((self.bins * self.rate / self.frame).tolist())

    @property
    def relative_bandwidth(self) -> float:
        """The width of the band over its highest frequency."""
        low, high = self.band
        return (high - low) / (high + (self.carrier or 0))

    @property
    def power_share(self) -> float:
        """Turns a sum over the bins into the signal's power within the band."""
        return (2 if self.is_sound else len(self.bins) if self.is_pooled else 1) / self.frame

    def arrays(self, array: Array) -> tuple[Array, ...]:
        """The array in each bin's wavelengths."""
        offsets = self.bins * self.rate / self.frame
        scales = offsets / self.band[1] if self.carrier is None else 1 + offsets / self.carrier
        return (array,) if self.is_pooled else tuple(Array(array.positions * scale) for scale in scales)

    def samples_for(self, frames: int) -> int:
        return self.frame + (frames - 1) * self.hop

    def transform(self, samples: Complex) -> Complex:
        """bins × M × frames, scaled so that white noise keeps its power."""
        window = np.hanning(self.frame + 1)[:-1]
        frames = sliding_window_view(samples.real if self.is_sound else samples, self.frame, axis=1)[:, :: self.hop]
        spectra = (np.fft.rfft if self.is_sound else np.fft.fft)(frames * (window / np.linalg.norm(window)))
        chosen = spectra[:, :, self.bins]
        return (
            chosen.reshape(1, len(samples), -1) if self.is_pooled else np.ascontiguousarray(chosen.transpose(2, 0, 1))
        )
