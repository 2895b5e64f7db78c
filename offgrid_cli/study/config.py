"""Every key of a config, with its type, limits, default and help."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator, WithJsonSchema

from offgrid_cli.model.arrays import Origin
from offgrid_cli.model.simulation.impairments import Impairments
from offgrid_cli.model.simulation.noise import Noise
from offgrid_cli.model.simulation.quantizer import Quantizer
from offgrid_cli.model.simulation.signals import Sampling, Waveform
from offgrid_cli.model.spaces.near_field import check_distance_span
from offgrid_cli.options import NonNegative, OptionSet, Positive, option
from offgrid_cli.recordings.layout import MAX_CHANNELS, Gains, Layout, Text
from offgrid_cli.scoring.measures import Measure
from offgrid_cli.study.user_parts.section import UserSection, name_of_object

# These limits are judgements. They are far above any usual study, and are there to catch a mistyped number.
MAX_SENSORS = MAX_CHANNELS
MAX_SOURCES = 1000
MAX_GRID = 100_000
MAX_SNAPSHOTS = 10_000_000
MAX_TRIALS = 50_000_000
MAX_METHODS = 200
MAX_COORDINATE = 1e6  # for a sensor's position, in the config's unit of length


def _number_as_list(value: Any) -> Any:
    """Put a single number into a list, so that a config may say `doas: 10` for `doas: [10]`."""
    if isinstance(value, int | float):
        return [value]
    return value


def _check_paths(value: Any) -> Any:
    """Return a config value unchanged if it is one path or a list of paths, and raise a ValueError if not."""
    paths = value if isinstance(value, list) else [value]
    if not value or not all(isinstance(path, str) for path in paths):
        raise ValueError("give a path, or a list of paths, in quotes")
    return value


def _check_positions(value: Any) -> Any:
    """Return a config value unchanged if it is a list of sensor positions, and raise a ValueError if not.

    The list may be like [0, 0.5], [[0, 0], [0.5, 0]] or [[0, 0, 0], [0.5, 0, 0]]. These three forms are not declared as
    a union of types, because pydantic would then report an error against a form that the user did not mean.
    """
    if isinstance(value, list) and 2 <= len(value) <= MAX_SENSORS:
        is_on_a_line = all(_is_coordinate(position) for position in value)
        is_in_a_plane = all(_is_position(position, dimensions=2) for position in value)
        is_in_space = all(_is_position(position, dimensions=3) for position in value)
        if is_on_a_line or is_in_a_plane or is_in_space:
            return value
    raise ValueError(f"give 2 to {MAX_SENSORS:,} positions within ±1e6: all numbers, all [x, y] or all [x, y, z]")


def _is_position(value: Any, dimensions: int) -> bool:
    """Return whether a config value is a list of exactly `dimensions` coordinates of a sensor."""
    return isinstance(value, list) and len(value) == dimensions and all(map(_is_coordinate, value))


def _is_coordinate(value: Any) -> bool:
    """Return whether a config value is a number within ±MAX_COORDINATE. True, false and NaN are not."""
    return type(value) in (int, float) and abs(value) <= MAX_COORDINATE


def _as_list_of_spectra(value: Any) -> Any:
    """Return the value of the config key `spectra_db` as a list of spectra. A spectrum is a list of [Hz, dB] pairs.

    A single spectrum, such as [[500, 0], [4000, -12]], is put into a list. A list of spectra is returned unchanged.
    """
    is_list_of_lists = isinstance(value, list) and all(isinstance(item, list) for item in value)
    if not is_list_of_lists or not value or [] in value:
        raise ValueError("give [Hz, dB] points, as in [[500, 0], [4000, -12]]")
    has_several_spectra = isinstance(value[0][0], list)
    return value if has_several_spectra else [value]


def _check_python_object(value: Any) -> Any:
    """Refuse text, numbers, lists and mappings for a key that takes a Python object, such as a function.

    Any other value is returned unchanged. Whether it is the right kind of object is checked where it is used.
    """
    if isinstance(value, str | int | float | list | dict):
        raise ValueError(
            "it takes a Python object, which a file cannot hold. Give it in a mapping to `offgrid_cli.run`"
        )
    return value


def _file_as_section(value: Any) -> Any:
    """Put a path into a mapping, so that a config may say `dataset: trials.mat` for `dataset: {file: trials.mat}`."""
    return {"file": value} if isinstance(value, str) else value


def _check_order_of_distances(value: Any) -> Any:
    """Check a span of two numbers as a whole, so that [inf, 5] is reported as swapped, and not as out of range."""
    if isinstance(value, list | tuple) and len(value) == 2 and all(isinstance(end, int | float) for end in value):
        check_distance_span(*value)
    return value


PythonObject = Annotated[
    Any,
    PlainValidator(_check_python_object),
    PlainSerializer(name_of_object, when_used="json-unless-none"),
    WithJsonSchema({}),
]
Angle = Annotated[float, Field(ge=-720, le=720)]
Angles = Annotated[list[Angle], BeforeValidator(_number_as_list), Field(min_length=1, max_length=MAX_SOURCES)]
Elevation = Annotated[float, Field(ge=-90, le=90)]
Elevations = Annotated[list[Elevation], BeforeValidator(_number_as_list), Field(min_length=1, max_length=MAX_SOURCES)]
Length = Annotated[float, Field(ge=1e-6, le=1e4)]
Distance = Annotated[float, Field(ge=1e-6, le=1e15)]
AnyDistance = Annotated[float, Field(ge=1e-6, allow_inf_nan=True)]  # It may be infinite, and NaN is not above a limit.
DistanceSpan = Annotated[tuple[Distance, AnyDistance], BeforeValidator(_check_order_of_distances)]
Distances = Annotated[list[AnyDistance], BeforeValidator(_number_as_list), Field(min_length=1, max_length=MAX_SOURCES)]
Size = Annotated[int, Field(ge=1, le=MAX_SENSORS)]
SourceCount = Annotated[int, Field(ge=1, le=MAX_SOURCES)]
Decibels = Annotated[float, Field(ge=-200, le=200)]
Power = Annotated[float, Field(ge=1e-20, le=1e20)]  # the same range as `Decibels`


class ArrayConfig(OptionSet):
    """The `array` section: where the sensors are."""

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
    positions: Annotated[list[Any], BeforeValidator(_check_positions)] | None = option(
        None, "Any layout, in place of the keys above: numbers on a line, [x, y] or [x, y, z]; or a file of them."
    )
    response: UserSection = option(
        None,
        "[Your own steering vectors](own-models.md#the-arrays-response), in place of a plane wave's: a `function` with "
        "its options, or the `file` of a measured table.",
    )
    space: PythonObject = option(None, "From Python only: a space with more coordinates than the direction.")


class SourcesConfig(OptionSet):
    """The `sources` section: where the simulated sources are, and what they send."""

    doas: Angles | None = option(None, "Fixed angles, in degrees.")
    sets: Annotated[list[Angles], Field(min_length=1)] | None = option(
        None, "In place of `doas`: sets of K angles, which the trials take in turn, or a file with a set a row."
    )
    center: Angle | None = option(
        None, "In place of `doas`: the middle of K sources that are `separation` apart. Default: 0."
    )
    separation: Positive | None = option(None, "The angle between neighbouring sources, in degrees.")
    range: tuple[Angle, Angle] | None = option(None, "In place of `doas`: draw K angles from this range in each trial.")
    elevations: Elevations | None = option(
        None, "With two angles: the elevation above the x-y plane, for each source or one for all."
    )
    elevation_range: tuple[Elevation, Elevation] | None = option(
        None, "In place of `elevations`: draw directions uniformly by area, between these and within `range`."
    )
    distances: Distances | None = option(
        None,
        "In the [near field](near-field.md): the distance of each source, or one for all. In wavelengths; in metres "
        "with `wideband`.",
    )
    distance_range: tuple[Distance, Distance] | None = option(
        None, "In place of `distances`: draw each source's distance uniformly from this range in each trial."
    )
    origin: Origin = option("centroid", "Measure distances and angles from the sensors' centroid, or the first sensor.")
    spreading: bool = option(False, "Let a near source's amplitude fall with the length of the path to each sensor.")
    other_coordinates: list[list[float]] | None = option(
        None, "With `array.space`: for each source, a list of its coordinates beyond the direction."
    )
    min_separation: float = option(0.0, "The smallest angle between drawn sources.", ge=0, le=360)
    K: int | None = option(
        None, "The number of sources, with `separation` or `range`. Default: 2.", ge=1, le=MAX_SOURCES
    )
    K_range: tuple[SourceCount, SourceCount] | None = option(
        None, "In place of `K`, with `range`: draw the number of sources in each trial, from the first to the second."
    )
    jitter: float = option(0.0, "Move each fixed angle by up to ± this in each trial.", ge=0, le=180)
    shift: float = option(0.0, "Move all the fixed angles together by up to ± this in each trial.", ge=0, le=180)
    powers: Annotated[list[Power], BeforeValidator(_number_as_list)] | None = option(
        None, "Each source's power. Default: 1."
    )
    powers_db: Annotated[list[Decibels], BeforeValidator(_number_as_list)] | None = option(
        None, "In place of `powers`: each source's power in decibels."
    )
    powers_db_range: tuple[Decibels, Decibels] | None = option(
        None, "In place of `powers`: draw each source's power in each trial, uniformly between these decibels."
    )
    correlation: float = option(0.0, "The correlation between every two sources; 1 is coherent.", ge=0, le=1)
    correlation_phase_deg: Angle = option(0.0, "The phase of each source relative to the one before it.")
    waveform: Waveform = option("gaussian", "The signal that the sources send.")


class GridConfig(OptionSet):
    """The `grid` section: the candidate angles that the methods search."""

    N: int | None = option(
        None,
        "The number of points across the span. Default: 360, or with two angles one every 2°; more for a narrow beam.",
        ge=2,
        le=MAX_GRID,
    )
    r: float | None = option(None, "The largest offset from a grid point. Default: half a step.", gt=0, le=180)
    span: tuple[Angle, Angle] | None = option(
        None, "The lowest and the highest angle. Default: [-90, 90] on a line, [0, 360] in a plane."
    )
    elevation_span: tuple[Elevation, Elevation] | None = option(
        None, "The lowest and the highest elevation. Default: [0, 90] for an array in the x-y plane, else [-90, 90]."
    )
    distance_span: DistanceSpan | None = option(
        None,
        "The smallest and the largest distance to search. Default, if the sources have distances: from half the "
        "smallest to ten times the largest.",
    )
    far_field: bool = option(False, "Give all methods plane waves and a grid of angles, even if the sources are near.")
    allow_ambiguous: bool = option(False, "Run even if the array aliases within the span.")


class WidebandConfig(OptionSet):
    """The `wideband` section: the frequency bins to simulate."""

    band: tuple[Positive, Positive] = option(..., "The lowest and the highest frequency, in Hz. Both are included.")
    rate: Positive = option(16000.0, "The sample rate, in Hz.")
    frame: int = option(256, "Samples in an STFT frame. The bins are `rate` / `frame` apart.", ge=2, le=1 << 20)
    speed: Positive = option(343.0, "The speed of the wave, in m/s.")
    spectra_db: Annotated[list[list[tuple[NonNegative, Decibels]]], BeforeValidator(_as_list_of_spectra)] | None = (
        option(
            None, "A spectrum for all sources or for each: [Hz, dB] points, joined by straight lines. Default: flat."
        )
    )


class RecordConfig(OptionSet):
    """The `record` section: what a run stores in addition to the estimates."""

    spectra: int = option(0, "Keep the spectra of this many trials, the first ones.", ge=0, le=MAX_TRIALS)
    traces: int = option(0, "Keep the history of the iterations for this many trials.", ge=0, le=MAX_TRIALS)


class FileConfig(OptionSet):
    """One entry of `recordings.files`: a recording, and the true directions of its sources."""

    file: Annotated[str | list[str], BeforeValidator(_check_paths)] = option(
        ..., "The recording's path, relative to the config; or a list, with a file for each channel."
    )
    doas: Angles = option(..., "The true angles of the sources in it, in degrees.")
    elevations: Elevations | None = option(None, "With two angles: the true elevations of the sources.")
    distances: Distances | None = option(
        None, "In the near field: the sources' true distances from the array's centroid."
    )
    variable: Text = option(None, "The variable to read, if it differs from file to file.")
    channels: Text = option(None, "The channels to use, if they differ from file to file.")
    capture: int | None = option(None, "The SigMF capture to read, if it differs from file to file.", ge=1)
    calibration: Gains = option(None, "The calibration, if it differs from file to file.")


class RecordingsConfig(Layout):
    """The `recordings` section: the files, and how to read them."""

    files: list[FileConfig] = option(..., "The recordings, all with the same number of sources.", min_length=1)


class DatasetConfig(OptionSet):
    """The `dataset` section: a file of trials, in the layout that `offgrid export --truth` writes."""

    file: str = option(..., "The path of a .mat, .npz or HDF5 file, relative to the config.")
    point: int | None = option(None, "Use the trials with this value of `point`. Default: sweep all of them.")
    phase: Literal["minus", "plus"] = option("minus", "The sign in exp(± j 2π d sin θ) with which the data were made.")


class ReferenceConfig(OptionSet):
    """One entry of `reference`: results from elsewhere, to draw beside the study's own."""

    label: str = option(..., "The name of these results, such as their paper.", min_length=1, max_length=200)
    values: Annotated[list[float], BeforeValidator(_number_as_list)] = option(
        ..., "The results, in the measure that `score` names.", min_length=1
    )
    at: dict[str, Any] = option(
        {}, "For each swept key, or `source`: one value for all of `values`, or a list with one for each."
    )
    method: str | None = option(None, "The label of the method to compare them with.")


class Config(OptionSet):
    """The settings of one point of a study. The keys `methods` and `sweep` are checked separately."""

    title: str | None = option(None, "The report's heading.")
    seed: int = option(1, "The seed of all random numbers.", ge=0, le=2**128)
    trials: int = option(
        100, "The number of trials at each point. A `dataset` has its own default.", ge=1, le=MAX_TRIALS
    )
    array: ArrayConfig = option(..., "The sensors.")
    sources: SourcesConfig | None = option(None, "The simulated sources.")
    recordings: RecordingsConfig | None = option(None, "Real data, in place of `sources`.")
    dataset: Annotated[DatasetConfig | None, BeforeValidator(_file_as_section)] = option(
        None, "Trials from a file, in place of `sources`. The path alone will do."
    )
    simulator: UserSection = option(
        None, "[Your own `function`](own-models.md#a-simulator), with its options, which changes each simulated trial."
    )
    bounds: Literal["auto", "nominal"] = option(
        "auto", "With a `simulator` no bound is drawn, unless `nominal` asks for those of the data before it."
    )
    trial_source: PythonObject = option(
        None, "From Python only: a class or function that makes the source of a point's trials from its config."
    )
    wideband: WidebandConfig | None = option(None, "Simulate the bins of a band. Lengths are then in metres.")
    snapshots: int = option(
        100, "The number of snapshots T in a trial. For a band, these are STFT frames.", ge=1, le=MAX_SNAPSHOTS
    )
    sampling: Sampling = option(
        "snapshots", "Draw the snapshots, or draw the sample covariance R̂ directly, at a cost independent of T."
    )
    snr_db: Decibels | None = option(
        None, "The SNR at one sensor for a source of power 1. Default: 0; recordings get no added noise."
    )
    grid: GridConfig = Field(default_factory=GridConfig, description="The candidate angles.")
    impairments: Impairments = Field(
        default_factory=Impairments, description="Errors in the true array, which the methods do not know."
    )
    noise: Noise = Field(default_factory=Noise, description="Noise that is not white, or not Gaussian.")
    quantizer: Quantizer | None = option(None, "Round the snapshots to a few bits.")
    record: RecordConfig = Field(
        default_factory=RecordConfig, description="What to store in addition to the estimates."
    )
    score: Measure | None = option(
        None, "A further measure of error for `plot` to draw; or [your own `function`](own-models.md#a-score)."
    )
    reference: list[ReferenceConfig] | None = option(None, "Results from elsewhere, to draw on the figure of `score`.")
    outlier_deg: Positive = option(5.0, "A trial with a larger error is an outlier.")
    timeout: float | None = option(None, "Seconds after which a solve is a failure. Default: no limit.", gt=0, le=1e9)

    @property
    def has_distances(self) -> bool:
        """Whether any key of the config gives distances, so that the sources are in the near field."""
        return bool(self.grid.distance_span or self.true_distances)

    @property
    def true_distances(self) -> list[float]:
        """The distances that the config gives its sources, or the two ends of the range that they are drawn from."""
        if self.recordings:
            return [distance for file in self.recordings.files for distance in file.distances or ()]
        return list(self.sources.distances or self.sources.distance_range or ()) if self.sources else []

    @property
    def has_elevations(self) -> bool:
        """Whether any key of the config gives elevations, so that a direction has both an azimuth and an elevation."""
        if self.grid.elevation_span:
            return True
        if self.sources and (self.sources.elevations or self.sources.elevation_range):
            return True
        return self.recordings is not None and any(file.elevations for file in self.recordings.files)
