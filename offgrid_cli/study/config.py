"""Every key of a config, with its type, limits, default and help."""

import math
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator, WithJsonSchema

from offgrid_cli.model.simulation.impairments import Impairments, Noise
from offgrid_cli.model.simulation.signals import Sampling, Waveform
from offgrid_cli.options import NonNegative, OptionSet, Positive, option
from offgrid_cli.recordings.layout import MAX_CHANNELS, Gains, Layout, Text
from offgrid_cli.scoring.measures import Measure

MAX_SENSORS = MAX_CHANNELS
MAX_SOURCES = 1000
MAX_GRID = 100_000
MAX_SNAPSHOTS = 10_000_000
MAX_TRIALS = 50_000_000
MAX_METHODS = 200


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, int | float) else value


def _files(value: Any) -> Any:
    if not (value and all(isinstance(item, str) for item in (value if isinstance(value, list) else [value]))):
        raise ValueError("give a path, or a list of paths, in quotes")
    return value


def _positions(value: Any) -> Any:
    """Checked by hand: a union's faults would be reported against the wrong alternative."""
    widths = {len(item) if isinstance(item, list) else 0 for item in value} if isinstance(value, list) else None
    numbers = [number for item in value for number in item] if widths in ({2}, {3}) else value
    fine = isinstance(numbers, list) and all(type(x) in (int, float) and abs(x) <= 1e6 for x in numbers)
    if not fine or not 2 <= len(value) <= MAX_SENSORS or not all(map(math.isfinite, numbers)):
        raise ValueError(f"give 2 to {MAX_SENSORS:,} positions within ±1e6: all numbers, all [x, y] or all [x, y, z]")
    return value


def _shapes(value: Any) -> Any:
    if not (isinstance(value, list) and value and all(isinstance(item, list) and item for item in value)):
        raise ValueError("give [Hz, dB] points, as in [[500, 0], [4000, -12]]")
    return value if isinstance(value[0][0], list) else [value]


def _python_object(value: Any) -> Any:
    """Check a value that only a Python mapping can hold. What it must be is checked where it is used."""
    if isinstance(value, str | int | float | list | dict):
        raise ValueError(
            "it takes a Python object, which a file cannot hold. Give it in a mapping to `offgrid_cli.run`"
        )
    return value


def _name_of_object(value: Any) -> str:
    """Name a function, a class or an object's class, for the config that a run folder keeps."""
    named = value if hasattr(value, "__qualname__") else type(value)
    return f"{named.__module__}:{named.__qualname__}"


PythonObject = Annotated[
    Any,
    PlainValidator(_python_object),
    PlainSerializer(_name_of_object, when_used="json-unless-none"),
    WithJsonSchema({}),
]
Angle = Annotated[float, Field(ge=-720, le=720)]
Angles = Annotated[list[Angle], BeforeValidator(_listed), Field(min_length=1, max_length=MAX_SOURCES)]
Elevation = Annotated[float, Field(ge=-90, le=90)]
Elevations = Annotated[list[Elevation], BeforeValidator(_listed), Field(min_length=1, max_length=MAX_SOURCES)]
Length = Annotated[float, Field(ge=1e-6, le=1e4)]
Size = Annotated[int, Field(ge=1, le=MAX_SENSORS)]
Decibels = Annotated[float, Field(ge=-200, le=200)]


class ArrayConfig(OptionSet):
    type: Literal["ula", "nested", "coprime", "mra", "uca", "ura", "l-shaped"] | None = option(
        None, "Uniform line (the default), nested, co-prime, minimum-redundancy, uniform circle or rectangle, or an L."
    )
    M: int | None = option(None, "The number of sensors.", ge=2, le=MAX_SENSORS)
    spacing: Length | None = option(
        None, "The smallest gap, in wavelengths; in metres with `wideband`. Default: half the shortest wavelength."
    )
    radius: Length | None = option(None, "A circle's radius, in place of `spacing`.")
    levels: tuple[Size, Size] | None = option(None, "A nested array's inner and outer sensors, in place of `M`.")
    pair: tuple[Size, Size] | None = option(None, "A co-prime array's p and q, in place of `M` = 2p + q − 1.")
    shape: tuple[Size, Size] | None = option(None, "A rectangle's or an L's sensors along x and y, in place of `M`.")
    positions: Annotated[list[Any], BeforeValidator(_positions)] | None = option(
        None, "Any layout, in place of the keys above: numbers on a line, [x, y] or [x, y, z]; or a file of them."
    )
    response: PythonObject = option(
        None, "From Python only: `response(positions, angles_deg)`, the steering vectors in place of a plane wave's."
    )
    space: PythonObject = option(None, "From Python only: a space with more coordinates than the direction.")


class SourcesConfig(OptionSet):
    doas: Angles | None = option(None, "Fixed angles, in degrees.")
    sets: Annotated[list[Angles], Field(min_length=1)] | None = option(
        None, "Or: sets of K angles, which the trials take in turn; or a file with a row for each."
    )
    center: Angle | None = option(None, "Or: the middle of K sources that are `separation` apart. Default: 0.")
    separation: Positive | None = option(None, "The angle between neighbours.")
    range: tuple[Angle, Angle] | None = option(None, "Or: draw K angles from this range in each trial.")
    elevations: Elevations | None = option(
        None, "For two angles: each source's, or one for all, up from the x-y plane."
    )
    elevation_range: tuple[Elevation, Elevation] | None = option(
        None, "Or: draw the directions evenly by area, between these elevations and within `range`."
    )
    other_coordinates: list[list[float]] | None = option(
        None, "With `array.space`: for each source, a list of its coordinates beyond the direction."
    )
    min_separation: float = option(0.0, "The least angle between drawn sources.", ge=0, le=360)
    K: int | None = option(
        None, "The number of sources, with `separation` or `range`. Default: 2.", ge=1, le=MAX_SOURCES
    )
    jitter: float = option(0.0, "Move each fixed angle by up to ± this in each trial.", ge=0, le=180)
    shift: float = option(0.0, "Move all the fixed angles together by up to ± this in each trial.", ge=0, le=180)
    powers: Annotated[list[Annotated[float, Field(ge=1e-20, le=1e20)]], BeforeValidator(_listed)] | None = option(
        None, "Each source's power. Default: 1."
    )
    powers_db: Annotated[list[Decibels], BeforeValidator(_listed)] | None = option(None, "The same, in decibels.")
    correlation: float = option(0.0, "Between every two sources; 1 is coherent.", ge=0, le=1)
    correlation_phase_deg: Angle = option(0.0, "The phase of each source against the one before.")
    waveform: Waveform = option("gaussian", "What the sources send.")


class GridConfig(OptionSet):
    N: int | None = option(
        None,
        "Points across the span. Default: 360, or with two angles one every 2°; more for a narrow beam.",
        ge=2,
        le=MAX_GRID,
    )
    r: float | None = option(None, "The largest offset from a grid point. Default: half a step.", gt=0, le=180)
    span: tuple[Angle, Angle] | None = option(None, "Default: [-90, 90] on a line, [0, 360] in a plane.")
    elevation_span: tuple[Elevation, Elevation] | None = option(
        None, "With two angles. Default: [0, 90] for an array in the x-y plane, else [-90, 90]."
    )
    allow_ambiguous: bool = option(False, "Run even if the array aliases within the span.")


class WidebandConfig(OptionSet):
    band: tuple[Positive, Positive] = option(..., "The frequencies, in Hz, ends included.")
    rate: Positive = option(16000.0, "Samples a second.")
    frame: int = option(256, "Samples in an STFT frame. The bins are `rate` / `frame` apart.", ge=2, le=1 << 20)
    speed: Positive = option(343.0, "Of the wave, in m/s.")
    spectra_db: Annotated[list[list[tuple[NonNegative, Decibels]]], BeforeValidator(_shapes)] | None = option(
        None, "[Hz, dB] points, joined by straight lines: one list for all sources, or one each. Default: flat."
    )


class RecordConfig(OptionSet):
    spectra: int = option(0, "Keep the spectra of this many trials, the first ones.", ge=0, le=MAX_TRIALS)
    traces: int = option(0, "Keep the iterations' history of this many trials.", ge=0, le=MAX_TRIALS)


class FileConfig(OptionSet):
    file: Annotated[str | list[str], BeforeValidator(_files)] = option(
        ..., "The recording's path, relative to the config; or a list, with a file for each channel."
    )
    doas: Angles = option(..., "Its true angles.")
    elevations: Elevations | None = option(None, "Their elevations, for two angles.")
    variable: Text = option(None, "The variable to read, if it differs from file to file.")
    channels: Text = option(None, "Likewise the channels.")
    capture: int | None = option(None, "Likewise the capture.", ge=1)
    calibration: Gains = option(None, "Likewise the calibration.")


class RecordingsConfig(Layout):
    files: list[FileConfig] = option(..., "The recordings, all with the same number of sources.", min_length=1)


class ReferenceConfig(OptionSet):
    label: str = option(..., "Whose points these are.", min_length=1, max_length=200)
    values: Annotated[list[float], BeforeValidator(_listed)] = option(..., "In the measure of `score`.", min_length=1)
    at: dict[str, Any] = option(
        {}, "For each swept key, or `source`: its one value, or a list with one for each point."
    )
    method: str | None = option(None, "The label of the method that they are set beside.")


class Config(OptionSet):
    """One point of a study. `methods` and `sweep` are checked apart from it."""

    title: str | None = option(None, "The report's heading.")
    seed: int = option(1, "Names the random streams.", ge=0, le=2**128)
    trials: int = option(100, "Trials at each point.", ge=1, le=MAX_TRIALS)
    array: ArrayConfig = option(..., "The sensors.")
    sources: SourcesConfig | None = option(None, "The simulated sources.")
    recordings: RecordingsConfig | None = option(None, "Real data, in place of `sources`.")
    trial_source: PythonObject = option(
        None, "From Python only: a class or function that makes the source of a point's trials from its config."
    )
    wideband: WidebandConfig | None = option(None, "Simulate the bins of a band. Lengths are then in metres.")
    snapshots: int = option(100, "Snapshots T in a trial; STFT frames for a band.", ge=1, le=MAX_SNAPSHOTS)
    sampling: Sampling = option("snapshots", "Draw the snapshots; or R̂ itself, which costs the same whatever T is.")
    snr_db: Decibels | None = option(
        None, "A source of power 1 over a sensor's noise power. Default: 0; recordings get no added noise."
    )
    grid: GridConfig = Field(default_factory=GridConfig, description="The candidate angles.")
    impairments: Impairments = Field(default_factory=Impairments, description="Faults of the true array.")
    noise: Noise = Field(default_factory=Noise, description="Noise that is not white.")
    record: RecordConfig = Field(default_factory=RecordConfig, description="What to keep beside the angles.")
    score: Measure | None = option(None, "A further measure of error for `plot` to draw.")
    reference: list[ReferenceConfig] | None = option(None, "Other people's points, to draw over that.")
    outlier_deg: Positive = option(5.0, "A trial with a larger error is an outlier.")
    timeout: float | None = option(None, "Seconds after which a solve is a failure. Default: no limit.", gt=0, le=1e9)

    @property
    def has_elevations(self) -> bool:
        sources, files = self.sources, self.recordings.files if self.recordings else []
        stated = sources and (sources.elevations or sources.elevation_range)
        return bool(stated or self.grid.elevation_span or any(entry.elevations for entry in files))
