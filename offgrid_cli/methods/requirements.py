"""Conditions that several methods share. Each function returns why one is not met and what to do, or else None."""

from offgrid_cli.limits import too_large
from offgrid_cli.methods.common_options import Options
from offgrid_cli.model.observation import Setting
from offgrid_cli.model.response.base import Structure
from offgrid_cli.model.scans.dictionary import dictionary_bytes
from offgrid_cli.model.scans.manifolds import simplest_equivalent
from offgrid_cli.types import BYTES_PER_COMPLEX

NUMBERS_PER_SENSOR_AND_GRID_POINT = 4  # the steering vectors, their derivatives, and working copies

FOR_ANY_RESPONSE = "Use sparse-ml, active-set or music, which take any response."
FOR_ANY_SPACE = "Use music, capon, bartlett or omp, which take any space."


def require_structure(setting: Setting, structure: Structure) -> str | None:
    """Return a reason for refusal if the steering vectors lack `structure`, such as "uniform line"; else None."""
    array = setting.array
    if structure in array.steering_structure:
        return None
    if structure == "uniform line" and array.spacing is None:
        return "it needs a uniform line. Use `music`, or on a sparse array add `coarray: true`."
    return (
        f"it needs the steering vectors of a plane wave, and this array has a response of its own. {FOR_ANY_RESPONSE}"
    )


def require_fewer_sources_than_sensors(setting: Setting) -> str | None:
    """Return a reason for refusal unless there are fewer sources than sensors; None if there are."""
    if setting.num_sources < setting.array.size:
        return None
    return (
        f"it needs fewer sources than sensors, and has {setting.num_sources} sources on {setting.array.size}. "
        "Use more sensors, or on a sparse array `coarray: true` or `sparse-ml`."
    )


def require_signal_subspace(setting: Setting, options: Options) -> str | None:
    """Return a reason for refusal if the snapshots are too few to give a signal subspace; else None.

    The covariance needs a rank of at least the number of sources, and so that many snapshots. The covariance of a
    co-array has enough rank even with few snapshots.
    """
    if setting.num_snapshots >= setting.num_sources or options.coarray:
        return None
    return (
        f"{setting.num_snapshots} snapshots cannot span {setting.num_sources} sources. "
        "Use more snapshots, or spatial smoothing (`smooth`)."
    )


def require_enough_lags(setting: Setting) -> str | None:
    """Return a reason for refusal if the covariance holds fewer real numbers than the sources have unknowns; else None.

    A lag is a distinct difference between two sensors' positions, and gives two real numbers. Each source's unknowns
    are its power and its coordinates. Fewer sources than sensors are always accepted.
    """
    if setting.num_sources < setting.array.size:
        return None
    most = 2 * simplest_equivalent(setting.array, setting.grid).num_lags // (1 + setting.array.space.axes)
    if setting.num_sources <= most:
        return None
    return (
        f"this array's covariance identifies at most {most} sources, not {setting.num_sources}. "
        "Use more sensors, or a nested or co-prime array."
    )


def require_several_frequencies(setting: Setting) -> str | None:
    """Return a reason for refusal if the data have only one frequency; else None."""
    if len(setting.frequencies) > 1:
        return None
    return "it needs several frequencies. Add `wideband`, or for a recording a band; or use `music`."


def require_no_preprocessing(options: Options) -> str | None:
    """Return a reason for refusal if `smooth`, `forward_backward` or `coarray` is set; else None.

    This check is for methods that read the snapshots. Those steps produce only a covariance, and leave no snapshots.
    """
    if options.smooth or options.forward_backward or options.coarray:
        return "it works on the snapshots themselves. Leave `smooth`, `forward_backward` and `coarray` out."
    return None


def require_room_for_table(setting: Setting) -> str | None:
    """Return a reason for refusal if the steering vectors of all grid points would need too much memory; else None."""
    needed = BYTES_PER_COMPLEX * NUMBERS_PER_SENSOR_AND_GRID_POINT * setting.array.size * setting.grid.size
    reason = too_large(f"its table of the responses of {setting.array.size} sensors", needed, "grid points or sensors")
    return reason and f"{reason} Or use sparse-ml, active-set, music, capon, bartlett or omp, which need no table."


def require_room_for_dictionary(setting: Setting, points: int) -> str | None:
    """Return a reason for refusal if the dictionary would need too much memory; else None.

    The dictionary holds the model's vectors for so many grid `points`, at each frequency.
    """
    bins = len(setting.frequencies)
    needed = dictionary_bytes(simplest_equivalent(setting.array, setting.grid), points, bins)
    dictionary = f"its dictionary of {setting.array.size} sensors"
    if bins > 1:
        return too_large(f"{dictionary} at {bins} frequencies", needed, "grid points or frequencies")
    return too_large(dictionary, needed, "grid points or sensors")
