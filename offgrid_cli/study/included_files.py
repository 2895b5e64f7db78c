"""Replacing the files that a config names under `array.positions` and `sources.sets` by the numbers in them.

The run folder's config then holds those numbers, and does not depend on the files. A config here is still the nested
dicts and lists that the user wrote, and is never changed in place.
"""

from pathlib import Path
from typing import Any

from offgrid_cli.recordings.positions import parse_positions
from offgrid_cli.recordings.positions.units import Positions
from offgrid_cli.study.angle_sets import read_sets
from offgrid_cli.study.reading.raw_config import errors_at


def point_with_files_read(data: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Return the config of one point of the sweep, with the names of files replaced by the numbers in those files.

    This applies to `array.positions` and `sources.sets`, whose paths are relative to `folder`. If the file of positions
    states a unit, it is checked against the unit that this config needs.
    """
    positions = _read_positions(data, folder)
    if positions is not None:
        _check_unit(positions, data)
        data = _with_value(data, "array", "positions", positions.values.tolist())
    return _with_sets_read(data, folder)


def base_with_files_read(data: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Return a config before any sweep is applied, with the names of files replaced by the numbers in those files.

    This applies to `array.positions` and `sources.sets`, whose paths are relative to `folder`. The unit of the
    positions is not checked, because a scenario under `sweep.case` may change which unit is needed.
    """
    positions = _read_positions(data, folder)
    if positions is not None:
        data = _with_value(data, "array", "positions", positions.values.tolist())
    return _with_sets_read(data, folder)


def _read_positions(data: dict[str, Any], folder: Path) -> Positions | None:
    """Read the sensor positions that a config gives as text, as in `array: {positions: mics.csv}`.

    A path is relative to `folder`. The result is None if `array.positions` is missing or is not text.
    """
    text = _section(data, "array").get("positions")
    if not isinstance(text, str):
        return None
    with errors_at("array", "positions"):
        return parse_positions(text, folder)


def _check_unit(positions: Positions, data: dict[str, Any]) -> None:
    """Check that a file of sensor positions is in the unit that the config `data` needs.

    A config needs metres if it gives a frequency or a band. Otherwise it needs wavelengths.
    """
    recordings = _section(data, "recordings")
    needs_metres = bool(data.get("wideband") or recordings.get("frequency") or recordings.get("band"))
    with errors_at("array", "positions"):
        positions.check_unit(needs_metres, "Divide them by the wavelength, or add `wideband`")


def _with_sets_read(data: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Return a config in which a file name under `sources.sets` is replaced by the sets of angles in that file."""
    sources = _section(data, "sources")
    file_name = sources.get("sets")
    if not isinstance(file_name, str):
        return data
    with errors_at("sources", "sets"):
        sets = read_sets(folder / Path(file_name).expanduser(), one_source=sources.get("K") == 1)
    return _with_value(data, "sources", "sets", sets)


def _section(data: dict[str, Any], name: str) -> dict[str, Any]:
    """Return the section `name` of an unchecked config, or {} if that section is missing or is not a dict."""
    section = data.get(name)
    return section if isinstance(section, dict) else {}


def _with_value(data: dict[str, Any], section: str, name: str, value: Any) -> dict[str, Any]:
    """Return a copy of a config in which the key `name` of one section has a new value."""
    return data | {section: data[section] | {name: value}}
