"""The short-time Fourier transform (STFT), which picks a band out of real sound or out of I and Q samples."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from offgrid_cli.errors import InputError
from offgrid_cli.model.arrays import Array
from offgrid_cli.recordings.recording import Recording
from offgrid_cli.types import Complex, Integers, Real

# The default lengths of a frame are judgements: a longer frame gives narrower bins, but fewer snapshots.
SOUND_FRAME_SECONDS = 0.01  # The default for sound, unless the array or the band needs more.
MIN_CROSSINGS_PER_FRAME = 8  # A frame must far outlast a wave's way across the array, for a delay to be just a phase.
MIN_SOUND_FRAME = 16
IQ_BINS_PER_BAND = 8  # With I and Q, the band gets at least this many bins, so that its edges are fairly sharp.
MIN_IQ_FRAME = 8  # This and the next are the limits of --frame.
MAX_IQ_FRAME = 1 << 20

# A band is treated as one frequency if the aperture changes by fewer wavelengths than this across it.
# The phase between the two farthest sensors is then off by less than 18°.
MAX_NARROWBAND_APERTURE_CHANGE = 0.05
# Neighbouring bins of a Hann window share their noise, with correlations of 2/3 and 1/6 at one and two bins apart.
# So 1 + 2 (2/3)² + 2 (1/6)² of them count as one.
HANN_OVERLAP = 35 / 18


@dataclass(frozen=True)
class Stft:
    """An STFT with overlapping Hann frames, of which only the frequency bins within a band are kept."""

    # The `repr` is part of the hash by which a run knows its recordings, so the first three names must not change.
    frame: int
    """The number of samples in a frame."""
    rate: float
    """The sample rate in Hz."""
    band: tuple[float, float]
    """The lowest and the highest frequency in Hz. With I and Q, they are offsets from the carrier."""
    carrier: float | None = field(default=None, repr=False)
    """The carrier of I and Q in Hz, or None for sound. It is infinite if the bins are pooled: see `is_pooled`."""
    hops_per_frame: int = field(default=2, repr=False)
    """The length of a frame over the step between frames. With 2, the frames overlap by half."""

    @classmethod
    def over(cls, recording: Recording, array: Array) -> "Stft | None":
        """Return the STFT for the band that the user chose for a recording, or None if there is no band.

        `array` is in wavelengths at the top of a band of sound, or at the carrier.
        """
        band = recording.layout.band
        if band is None:
            return None
        if recording.rate is None:
            raise InputError(f"{recording.path} does not say its sample rate, which a band needs. Give --rate HZ.")
        if recording.is_complex:
            stft = _stft_for_iq(recording, recording.rate, band, array)
        else:
            stft = _stft_for_sound(recording, recording.rate, band, array)

        frame = stft.frame
        if frame > recording.length:
            raise InputError(f"{recording.path} is shorter than a frame of {frame} samples. Give a smaller --frame.")
        if len(stft.bins) == 0:
            raise InputError(f"frames of {frame} samples put no bin in the band. Widen it, or give a larger --frame.")
        if stft.carrier is not None and stft.carrier + band[0] <= 0:
            raise InputError(f"the band reaches below 0 Hz from a carrier of {stft.carrier:g} Hz. Check --frequency.")
        return stft

    @property
    def is_sound(self) -> bool:
        """Whether the samples are real, and not I and Q."""
        return self.carrier is None

    @property
    def is_pooled(self) -> bool:
        """Whether the band counts as one frequency, so that its bins are just further snapshots of a single bin.

        That is so for I and Q if the band is narrow beside the carrier, or if the carrier is not known.
        """
        return self.carrier == math.inf

    @property
    def is_affected_by_dc(self) -> bool:
        """Whether a constant in I and Q would reach the band. A Hann window spreads it over the bins −1, 0 and 1."""
        return not self.is_sound and bool(self.bins[0] <= 1 and self.bins[-1] >= -1)

    @property
    def hop(self) -> int:
        """The number of samples from the start of one frame to the start of the next."""
        return self.frame // self.hops_per_frame

    @property
    def bins(self) -> Integers:
        """The indices of the FFT's bins that lie within the band. They are negative below the carrier."""
        low, high = self.band
        first = math.ceil(low * self.frame / self.rate)
        last = math.floor(high * self.frame / self.rate)
        last_below_nyquist = (self.frame - 1) // 2
        return np.arange(first, min(last, last_below_nyquist) + 1)

    @property
    def _bin_frequencies(self) -> Real:
        """The frequency in Hz of each FFT bin within the band. With I and Q, it is the offset from the carrier."""
        return self.bins * self.rate / self.frame

    @property
    def frequencies(self) -> tuple[float | None, ...]:
        """The frequency in Hz of each bin that `transform` returns, or a single None if the bins are pooled into one.

        With I and Q, they are offsets from the carrier.
        """
        if self.is_pooled:
            return (None,)
        return tuple(self._bin_frequencies.tolist())

    @property
    def relative_bandwidth(self) -> float:
        """The width of the band over its highest frequency."""
        low, high = self.band
        highest_frequency = high if self.carrier is None else high + self.carrier
        return (high - low) / highest_frequency

    @property
    def power_share(self) -> float:
        """The factor that turns a power, summed over the bins of `transform`, into the signal's power in the band."""
        if self.is_sound:
            return 2 / self.frame  # A real signal has as much power again at the negative frequencies.
        if self.is_pooled:
            return len(self.bins) / self.frame  # The one pooled bin holds the mean over the bins, and not their sum.
        return 1 / self.frame

    def arrays(self, array: Array) -> tuple[Array, ...]:
        """Return the array once for each bin that `transform` returns, with its positions in that bin's wavelengths.

        `array` is in wavelengths at the top of a band of sound, or at the carrier.
        """
        if self.is_pooled:
            return (array,)
        if self.carrier is None:
            scales = self._bin_frequencies / self.band[1]
        else:
            scales = 1 + self._bin_frequencies / self.carrier
        return tuple(Array(array.positions * scale) for scale in scales)

    def samples_for(self, frames: int) -> int:
        """Return how many samples are needed for this number of overlapping frames."""
        return self.frame + (frames - 1) * self.hop

    def transform(self, samples: Complex) -> Complex:
        """Return the STFT of channels × times within the band, as bins × channels × frames.

        It is scaled so that white noise keeps its power. If the bins are pooled, the result has a single bin, whose
        snapshots are all the bins of all the frames.
        """
        window = np.hanning(self.frame + 1)[:-1]  # the periodic Hann window
        window = window / np.linalg.norm(window)
        signal = samples.real if self.is_sound else samples
        frames = sliding_window_view(signal, self.frame, axis=1)[:, :: self.hop]
        spectra = np.fft.rfft(frames * window) if self.is_sound else np.fft.fft(frames * window)
        in_band = spectra[:, :, self.bins]  # channels × frames × bins
        if self.is_pooled:
            return in_band.reshape(1, len(samples), -1)
        return np.ascontiguousarray(in_band.transpose(2, 0, 1))


def _stft_for_sound(recording: Recording, rate: float, band: tuple[float, float], array: Array) -> Stft:
    """Check a band of real sound, and return its STFT. `array` is in wavelengths at the top of the band.

    Unless the user gave --frame, a frame is the power of two that is nearest to a suitable duration.
    """
    low, high = band
    if not 0 < low < high <= rate / 2:
        raise InputError(f"the band is {low:g} to {high:g} Hz. Keep it rising, above 0 and within {rate / 2:g} Hz.")
    frame = recording.layout.frame
    if frame is None:
        seconds = max(
            SOUND_FRAME_SECONDS,
            MIN_CROSSINGS_PER_FRAME * array.distances.max() / high,  # Sound takes n / high seconds for n wavelengths.
            2 / low,  # two periods of the lowest frequency
            2 / (high - low),  # two bins within the band
        )
        frame = max(MIN_SOUND_FRAME, 2 ** round(math.log2(seconds * rate)))
    return Stft(frame, rate, band)


def _stft_for_iq(recording: Recording, rate: float, band: tuple[float, float], array: Array) -> Stft:
    """Check a band within I and Q samples, and return its STFT. `array` is in wavelengths at the carrier.

    Unless the user gave --frame, a frame is the shortest power of two that puts enough bins in the band, as far as
    the recording's length allows.
    """
    low, high = band
    if not -rate / 2 <= low < high <= rate / 2:
        raise InputError(
            f"the band is {low:g} to {high:g} Hz. With I and Q it is the offset from the carrier: "
            f"keep it rising, and within ±{rate / 2:g} Hz."
        )
    carrier = recording.carrier if recording.layout.frequency is None else recording.layout.frequency
    frequency_range = max(-low, high, high - low)  # of the band and the carrier together
    if carrier is None or array.distances.max() * frequency_range < MAX_NARROWBAND_APERTURE_CHANGE * carrier:
        carrier = math.inf  # The bins are pooled.

    frame = recording.layout.frame
    if frame is None:
        wanted = 2 ** math.ceil(math.log2(IQ_BINS_PER_BAND * rate / (high - low)))
        longest_that_fits = 2 ** int(math.log2(recording.length))
        frame = max(MIN_IQ_FRAME, min(wanted, longest_that_fits, MAX_IQ_FRAME))
    return Stft(frame, rate, band, carrier)
