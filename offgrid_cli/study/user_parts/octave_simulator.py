"""The user's own simulator in MATLAB's language: `result = mine(scene, options)`."""

from pathlib import Path
from typing import Any

import numpy as np

from offgrid_cli.errors import InputError, ModelError
from offgrid_cli.methods.external.octave_function import OctaveFunction
from offgrid_cli.methods.external.octave_process import OctaveError, OctaveProcess
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.observation import Observation
from offgrid_cli.model.simulation.band import arrays_over_band
from offgrid_cli.model.simulation.scene import Scene
from offgrid_cli.model.trials import Trial
from offgrid_cli.recordings.table import Numbers, describe_shape

RESULT_FIELDS = ("snapshots", "doas_deg", "elevations_deg", "distances", "num_sources", "positions")

# Each function's running Octave in this process. It is never shared with an estimator, which could read its globals.
_processes: dict[tuple[str, str], OctaveProcess] = {}
_options_sent: dict[tuple[str, str], dict[str, Any]] = {}


class OctaveSimulator:
    """Makes a .m simulator callable as a Python one is. It returns the snapshots, or a struct of RESULT_FIELDS."""

    def __init__(self, function: OctaveFunction, options: dict[str, Any]) -> None:
        self._function = function
        self._options = options
        self.scratch: Path | None = None  # the folder in which to copy the function's files

    @property
    def identity(self) -> list[Any]:
        """Plain data that change whenever the function's files or its options do."""
        return [*self._function.identity, self._options]

    def __call__(self, scene: Scene, rng: np.random.Generator) -> Any:
        """Run the function on a scene, with Octave's own generators seeded from `rng`."""
        try:
            fields = self._process().simulate(_fields_of(scene), seed=int(rng.integers(2**63)))
        except OctaveError as error:
            raise ModelError(f"the simulator failed in trial {scene.trial}: {error}") from None
        try:
            return _as_result(fields, scene)
        except InputError as error:
            raise ModelError(f"in trial {scene.trial}, the simulator's result is wrong: {error}") from None

    def _process(self) -> OctaveProcess:
        """Return the Octave process that runs this function with these options. It is started if need be."""
        key = (self._function.fingerprint, self._function.name)
        if key not in _processes or _processes[key].is_closed:
            _processes[key] = self._function.start(self.scratch)
            _options_sent.pop(key, None)
        if _options_sent.get(key) != self._options:
            _processes[key].define(self._function.name, self._options)
            _options_sent[key] = self._options
        return _processes[key]


def _fields_of(scene: Scene) -> dict[str, Any]:
    """Return the fields of the struct `scene`. Lists of angles and frequencies are rows, and a sensor is a row too."""
    positions = scene.array.positions
    fields: dict[str, Any] = {"positions": positions.reshape(len(positions), -1), "num_sources": scene.num_sources}
    for name in Scene.__slots__:
        if name not in ("array", "arrays") and getattr(scene, name) is not None:
            fields[name] = getattr(scene, name)
    return fields


def _as_result(fields: dict[str, Numbers], scene: Scene) -> Any:
    """Turn the fields that the function returned into what a Python simulator would return.

    A field that is left out keeps the scene's value. The function may also return the whole scene with some changes.
    """
    unknown = sorted(fields.keys() - {*RESULT_FIELDS, *Scene.__slots__})
    if unknown or "snapshots" not in fields:
        cause = f"it has the field `{unknown[0]}`" if unknown else "it lacks the field `snapshots`"
        raise InputError(f"{cause}. Return the snapshots, or a struct with some of {', '.join(RESULT_FIELDS)}.")
    snapshots = fields["snapshots"]
    if scene.frequencies is not None:
        snapshots = np.atleast_3d(snapshots)  # MATLAB drops a last axis of length 1.
    if len(fields) == 1 and snapshots.shape in (scene.snapshots.shape, scene.snapshots.shape[::-1]):
        return snapshots

    doas = fields.get("doas_deg", scene.doas_deg).ravel()
    count = fields.get("num_sources", np.array(len(doas)))
    if count.size != 1 or count.item() % 1 != 0:
        raise InputError("`num_sources` is not a whole number. Correct it.")
    array = scene.array
    if "positions" in fields:
        positions = fields["positions"].ravel() if array.is_line else fields["positions"]
        if not np.array_equal(positions, array.positions):
            array = array.with_positions(positions)
    if snapshots.shape[:-1] != (*scene.snapshots.shape[:-2], array.size):
        raise InputError(
            f"the snapshots are {describe_shape(snapshots.shape)}, for {array.size} sensors. Give a row for each, "
            "or return the new `positions` too."
        )
    trial = Trial(_observation(snapshots, int(count.item()), array, scene), doas)
    if scene.elevations_deg is not None:
        trial.elevations_deg = fields.get("elevations_deg", scene.elevations_deg).ravel()
    if scene.distances is not None:
        trial.distances = fields.get("distances", scene.distances).ravel()
    return trial


def _observation(snapshots: Numbers, num_sources: int, array: Array, scene: Scene) -> Observation:
    """Return the observation of M × T snapshots, or for a band of frequencies × M × T."""
    snapshots = np.ascontiguousarray(snapshots, dtype=complex)
    if scene.frequencies is None:
        return Observation.from_snapshots(snapshots, num_sources, array)
    pairs = zip(snapshots, arrays_over_band(array, scene.frequencies), strict=True)
    return Observation.of_bins([Observation.from_snapshots(data, num_sources, bin_array) for data, bin_array in pairs])
