"""Turning a config's `array` section into an `Array`, with the checks that involve several of its keys."""

import math

import numpy as np

from offgrid_cli.model.arrays import Array
from offgrid_cli.recordings.positions import flattened
from offgrid_cli.study.config import MAX_SENSORS, ArrayConfig, Config
from offgrid_cli.study.reading.raw_config import ConfigError, errors_at, refuse_conflicting_keys
from offgrid_cli.study.user_parts.response import build_response
from offgrid_cli.study.user_parts.section import RESPONSE
from offgrid_cli.types import Real

DEFAULT_TYPE = "ula"
DEFAULT_SPACING = 0.5  # In wavelengths. It is the widest spacing at which a uniform line does not alias.
MIN_GAP = 1e-6  # In wavelengths. No real array is so small, so a smaller gap means that a unit is wrong.

TYPE_THAT_TAKES_KEY = {"radius": "uca", "levels": "nested", "pair": "coprime"}
TYPES_WITH_A_SHAPE = ("ura", "l-shaped")


def build_array(config: Config, wavelength: float | None = None) -> Array:
    """Return the array that a config describes, with its positions in wavelengths.

    `wavelength` is in metres, if the config's lengths are. If the config gives elevations anywhere, each sensor gets
    three coordinates, so that the methods estimate both azimuth and elevation. Otherwise the sensors' heights are left
    out. If it gives distances anywhere, the array is in the near field.
    """
    positions = sensor_positions(config.array, config.has_elevations, wavelength or 1.0)
    if not config.has_distances:
        return array_with_response(config.array, positions)
    refuse_conflicting_keys(config.array, ("array",), ("response", "space"), "distances")
    if config.sources is None:  # Real waves always spread.
        return Array(positions).in_near_field(spreading=True, wavelength=wavelength)
    return Array(positions).in_near_field(config.sources.spreading, config.sources.origin, wavelength)


def states_geometry(config: ArrayConfig) -> bool:
    """Return whether a config's `array` section says anything about where the sensors are."""
    return bool(config.model_dump(exclude={"response", "space"}, exclude_none=True))


def sensor_positions(config: ArrayConfig, has_elevations: bool, wavelength: float = 1.0) -> Real:
    """Return the positions that a config's `array` section describes, in wavelengths. See `build_array`."""
    array = _place_sensors(config, wavelength)
    with errors_at("array", "positions"):
        if has_elevations:
            return array.in_space().positions
        return flattened(array.positions, "Give the sources' `elevations`")


def array_with_response(config: ArrayConfig, positions: Real) -> Array:
    """Return the array at these positions, with the response and the space of a config's `array` section."""
    with errors_at(*(RESPONSE if config.response else ("array",))):
        return Array(positions, build_response(config.response, positions, config.space), config.space)


def _place_sensors(config: ArrayConfig, wavelength: float) -> Array:
    """Check a config's `array` section, and return an array with its sensors' positions, converted to wavelengths."""
    _check_keys_agree(config)
    _check_stated_size(config)
    with errors_at("array"):
        if config.positions is not None:
            array = Array(np.array(config.positions) / wavelength)
        else:
            array = _standard_array(config, wavelength)
    _check_built_array(array, stated_size=config.M)
    return array


def _check_keys_agree(config: ArrayConfig) -> None:
    """Refuse keys of a config's `array` section that contradict each other, or belong to another type of array.

    For example, `positions` cannot go with `spacing`, and `radius` needs `type: uca`.
    """
    if config.positions is not None:
        refuse_conflicting_keys(
            config, ("array",), ("type", "spacing", "radius", "levels", "pair", "shape"), "`positions`"
        )
    for name, array_type in TYPE_THAT_TAKES_KEY.items():
        if getattr(config, name) is not None and config.type != array_type:
            raise ConfigError(("array", name), f"it belongs to `type: {array_type}`. Set that type, or remove it.")
    if config.radius is not None:
        refuse_conflicting_keys(config, ("array",), ("spacing",), "`radius`")
    needs_shape = config.type in TYPES_WITH_A_SHAPE
    has_shape = config.shape is not None
    if needs_shape != has_shape:
        raise ConfigError(("array",), "`shape` goes with `type: ura` or `l-shaped`, as in {type: ura, shape: [4, 4]}.")


def _check_stated_size(config: ArrayConfig) -> None:
    """Refuse an `array` section that does not say how many sensors there are, or whose rectangle is too big."""
    keys_that_give_the_size = (config.M, config.positions, config.levels, config.pair, config.shape)
    if all(value is None for value in keys_that_give_the_size):
        raise ConfigError(("array",), "the number of sensors is missing. Add `M: 8`, or give `positions`.")
    if config.type == "ura" and config.shape is not None:
        num_sensors = math.prod(config.shape)
        if num_sensors > MAX_SENSORS:
            raise ConfigError(("array", "shape"), f"it has {num_sensors:,} sensors. The limit is {MAX_SENSORS:,}.")


def _standard_array(config: ArrayConfig, wavelength: float) -> Array:
    """Build an array of the type that a config's checked `array` section names, such as `ula` or `nested`.

    The config's lengths are divided by `wavelength`, so the array's positions are in wavelengths.
    """
    spacing = DEFAULT_SPACING if config.spacing is None else config.spacing / wavelength

    # These keys are given in place of `M`. Each of `levels` and `pair` belongs to one type.
    if config.shape is not None:
        if config.type == "ura":
            return Array.ura(config.shape, spacing)
        return Array.l_shaped(config.shape, spacing)
    if config.levels is not None:
        return Array.nested(*config.levels, spacing)
    if config.pair is not None:
        return Array.coprime(*config.pair, spacing)

    size = config.M
    assert size is not None
    if config.type == "nested":
        inner_size = size // 2
        return Array.nested(inner_size, size - inner_size, spacing)
    if config.type == "coprime":
        return Array.coprime(*_best_coprime_pair(size), spacing)
    if config.type == "uca":
        if config.radius is not None:
            return Array.uca(size, config.radius / wavelength)
        radius = spacing / (2 * math.sin(math.pi / size))  # Neighbouring sensors are then `spacing` apart.
        return Array.uca(size, radius)
    if config.type == "mra":
        return Array.mra(size, spacing)
    return Array.ula(size, spacing)


def _best_coprime_pair(size: int) -> tuple[int, int]:
    """Return the p and q of the co-prime array that has `size` sensors and the most consecutive lags.

    A lag is the distance between two sensors, in units of the smallest spacing. An extended co-prime array has 2p + q −
    1 sensors, and every lag from 0 to p (q + 1) − 1.
    """
    lags_by_pair = {}
    for p in range(1, size // 2 + 1):
        q = size + 1 - 2 * p
        if math.gcd(p, q) == 1:
            lags_by_pair[p, q] = p * (q + 1)
    return max(lags_by_pair, key=lambda pair: lags_by_pair[pair])


def _check_built_array(array: Array, stated_size: int | None) -> None:
    """Refuse an array that has too many sensors, has sensors too close together, or is not of the stated size.

    `stated_size` is the config's `array.M`, or None if the config does not give that key.
    """
    if array.size > MAX_SENSORS:
        raise ConfigError(("array",), f"it has {array.size} sensors. The limit is {MAX_SENSORS:,}.")
    if stated_size is not None and stated_size != array.size:
        raise ConfigError(("array", "M"), f"the other keys give {array.size} sensors, not {stated_size}. Remove `M`.")
    if array.smallest_gap < MIN_GAP:
        raise ConfigError(("array",), "two sensors are under 1e-6 wavelengths apart. Check the units.")
