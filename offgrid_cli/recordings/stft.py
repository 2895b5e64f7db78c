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
        """Return the short-time Fourier transform for the band that the user chose, or None if the user chose no band.

        The positions in `array` are in wavelengths: at the top of the band for sound, and at the carrier for complex
        samples. An error is raised if the band or the frame does not suit the recording.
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
        """Whether the samples are real, as sound is, and not complex (I and Q). Only complex samples have a carrier."""
        return self.carrier is None

    @property
    def is_pooled(self) -> bool:
        """Whether the band counts as one frequency, so that all its FFT bins are pooled as snapshots of that frequency.

        That is so for complex samples if the band is narrow compared with the carrier, or if the carrier is not known.
        An infinite `carrier` marks this case.
        """
        return self.carrier == math.inf

    @property
    def is_affected_by_dc(self) -> bool:
        """Whether a constant (DC) offset in complex samples would leak into the band.

        A Hann window spreads a constant over the FFT bins −1, 0 and 1, so this is true if the band has any of those.
        """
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
        """The frequency in Hz of each FFT bin within the band. For complex samples, it counts from the carrier."""
        return self.bins * self.rate / self.frame

    @property
    def frequencies(self) -> tuple[float | None, ...]:
        """The frequency in Hz of each bin that `transform` returns. For complex samples, it counts from the carrier.

        If the whole band is treated as one frequency (`is_pooled`), there is one bin, and its frequency is None.
        """
        if self.is_pooled:
            return (None,)
        return tuple(self._bin_frequencies.tolist())

    @property
    def relative_bandwidth(self) -> float:
        """The width of the band divided by its highest frequency, which includes the carrier if there is one."""
        low, high = self.band
        highest_frequency = high if self.carrier is None else high + self.carrier
        return (high - low) / highest_frequency

    @property
    def power_share(self) -> float:
        """The factor that turns a power, summed over the bins of `transform`, into the signal's power in the band.

        `transform` gives white noise its full power in every bin, but each bin covers only 1 / `frame` of the spectrum.
        """
        if self.is_sound:
            return 2 / self.frame  # A real signal has as much power again at the negative frequencies.
        if self.is_pooled:
            return len(self.bins) / self.frame  # All bins were merged into one, which has their mean power.
        return 1 / self.frame

    def arrays(self, array: Array) -> tuple[Array, ...]:
        """Return a copy of the array for each frequency bin of `transform`, with positions in that bin's wavelengths.

        The positions in `array` are in wavelengths at a reference frequency: the top of the band for sound, and
        otherwise the carrier. Each copy is scaled by its bin's frequency divided by that reference.
        """
        if self.is_pooled:
            return (array,)
        if self.carrier is None:
            scales = self._bin_frequencies / self.band[1]
        else:
            scales = 1 + self._bin_frequencies / self.carrier
        return tuple(array.at_frequency(scale) for scale in scales)

    def samples_for(self, frames: int) -> int:
        """Return how many samples are needed for this number of overlapping frames."""
        return self.frame + (frames - 1) * self.hop

    def transform(self, samples: Complex) -> Complex:
        """Return the short-time Fourier transform of samples (channels × times), as frequency bins × channels × frames.

        Only the bins within the band are kept. The window is scaled so that white noise keeps its power. If the band is
        treated as one frequency (`is_pooled`), the result has one bin, whose snapshots are all the bins of all the
        frames.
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
    """Check a band of real sound (in Hz), and return the short-time Fourier transform that selects it.

    `rate` is the sample rate, and `array` is in wavelengths at the top of the band. Unless the user gave --frame, a
    frame lasts the longest of the four durations below, rounded to a power of two in samples.
    """
    low, high = band
    if not 0 < low < high <= rate / 2:
        raise InputError(f"the band is {low:g} to {high:g} Hz. Keep it rising, above 0 and within {rate / 2:g} Hz.")
    frame = recording.layout.frame
    if frame is None:
        seconds = max(
            SOUND_FRAME_SECONDS,
            # A frame must far outlast the time that sound takes to cross the array: n / high for n wavelengths.
            MIN_CROSSINGS_PER_FRAME * array.distances.max() / high,
            2 / low,  # two periods of the lowest frequency
            2 / (high - low),  # two bins within the band
        )
        frame = max(MIN_SOUND_FRAME, 2 ** round(math.log2(seconds * rate)))
    return Stft(frame, rate, band)


def _stft_for_iq(recording: Recording, rate: float, band: tuple[float, float], array: Array) -> Stft:
    """Check a band within complex (I and Q) samples, and return the short-time Fourier transform that selects it.

    `band` is in Hz from the carrier, `rate` is the sample rate, and `array` is in wavelengths at the carrier. Unless
    the user gave --frame, a frame is the shortest power of two that puts `IQ_BINS_PER_BAND` FFT bins in the band, as
    far as the recording's length allows. If the band is too narrow for the array to tell its bins apart, the result
    pools them as one frequency.
    """
    low, high = band
    if not -rate / 2 <= low < high <= rate / 2:
        raise InputError(
            f"the band is {low:g} to {high:g} Hz. With I and Q it is the offset from the carrier: "
            f"keep it rising, and within ±{rate / 2:g} Hz."
        )
    # The carrier that the user gave with --frequency overrides the one in the file.
    carrier = recording.carrier if recording.layout.frequency is None else recording.layout.frequency
    frequency_range = max(high, 0) - min(low, 0)  # The narrowest interval that holds the band and the carrier, at 0.
    # If the array's size in wavelengths hardly changes over that range, the band is treated as one frequency.
    if carrier is None or array.distances.max() * frequency_range < MAX_NARROWBAND_APERTURE_CHANGE * carrier:
        carrier = math.inf  # This marks a band that is treated as one frequency: see `Stft.is_pooled`.

    frame = recording.layout.frame
    if frame is None:
        wanted = 2 ** math.ceil(math.log2(IQ_BINS_PER_BAND * rate / (high - low)))
        longest_that_fits = 2 ** int(math.log2(recording.length))
        frame = max(MIN_IQ_FRAME, min(wanted, longest_that_fits, MAX_IQ_FRAME))
    return Stft(frame, rate, band, carrier)
