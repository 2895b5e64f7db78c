"""The options that say how to read a recording. They are both flags of `offgrid estimate` and keys of `recordings`."""

import os
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from offgrid_cli.options import OptionSet, Positive, option

# A judgement: it is above the size of common arrays, and low enough to catch snapshots that were taken for channels.
MAX_CHANNELS = 1024


def _numbers_to_text(value: Any) -> Any:
    """Turn a list or a whole number, as YAML and Python give them, into the text that the command line would give.

    So `[1, 2, 5]` becomes "1,2,5", and 3 becomes "3". Any other value is returned as it is.
    """
    if isinstance(value, list | tuple):
        return ",".join(map(str, value))
    if type(value) is int:  # `isinstance` would accept True and False too.
        return str(value)
    return value


def _path_or_numbers_to_text(value: Any) -> Any:
    """Turn a path, a list or a whole number into text. Any other value is returned as it is."""
    if isinstance(value, os.PathLike):
        return str(value)
    return _numbers_to_text(value)


Text = Annotated[str | None, BeforeValidator(_numbers_to_text)]
Gains = Annotated[str | None, BeforeValidator(_path_or_numbers_to_text)]
SensorAxis = Annotated[
    Literal["rows", "columns", "1", "2", "3", "4", "5", "6"] | None, BeforeValidator(_numbers_to_text)
]


class Layout(OptionSet):
    """What the user tells us about a recording, where its file does not."""

    variable: Text = option(
        None,
        "What to read from a .mat, .npz, HDF5 or .sigmf file: `x`, `rec.x`; `a,b` or `ch*` for a channel each.",
    )
    raw: str | None = option(None, "The file is bare samples of this SigMF type, such as `cf32`, `ci16` or `cu8`.")
    num_channels: int | None = option(None, "How many channels are interleaved in it.", ge=1, le=MAX_CHANNELS)
    capture: int | None = option(None, "The one SigMF capture to read, counted from 1.", ge=1)
    channels: Text = option(None, "The channels to use, counted from 1: `1-8`, `1,2,5-7`.")
    sensors: SensorAxis = option(
        None, "Which way the sensors lie, if the shape is unclear; or the number of their axis, counted from 1."
    )
    iq: bool = option(False, "Real channels, or a last axis of two, are I and Q.")
    iq_layout: Literal["alternating", "blocks"] | None = option(None, "I1 Q1 I2 Q2 (the default), or I1 I2 Q1 Q2.")
    phase: Literal["minus", "plus"] | None = option(
        None, "The sign in a sensor's response, exp(± j 2π d sin θ). Default: minus; plus for sound off a line."
    )
    calibration: Gains = option(
        None, "A file or list of each channel's complex gain, or its phase in degrees, to divide by."
    )
    mean: Literal["auto", "keep", "remove"] = option("auto", "Whether a constant in the samples is taken off.")
    rate: Positive | None = option(None, "Samples a second, where the file does not say.")
    frequency: Positive | None = option(None, "The carrier, in Hz. With this or a band of sound, lengths are metres.")
    band: tuple[float, float] | None = option(
        None, "The frequencies to use, in Hz: of sound, or of I and Q as offsets from the carrier."
    )
    speed: Positive | None = option(None, "Of the wave, in m/s. Default: 343 for sound, else that of light.")
    frame: int | None = option(None, "Samples in an STFT frame. Default: about 10 ms of sound.", ge=8, le=1 << 20)
