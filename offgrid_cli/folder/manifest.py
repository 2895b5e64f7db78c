"""manifest.json: what a run folder holds, in a form that needs neither the config's code nor any solver.

The names of the fields below are the keys in the file, so they cannot change without a new FORMAT_VERSION.
"""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from offgrid_cli.errors import InputError
from offgrid_cli.folder.csv_values import is_number
from offgrid_cli.folder.files import MANIFEST, write_atomically
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.model.spaces.near_field import NearField, NearFieldGrid
from offgrid_cli.model.spaces.one_angle import AZIMUTH, BROADSIDE
from offgrid_cli.model.spaces.product import ProductGrid, ProductSpace
from offgrid_cli.model.spaces.sky_grid import SkyGrid
from offgrid_cli.model.spaces.space import Coordinate, Space
from offgrid_cli.model.spaces.sphere import SPHERE
from offgrid_cli.model.trials import Bounds
from offgrid_cli.text import open_text

FORMAT_VERSION = 3


class MethodEntry(BaseModel):
    """One method of a run."""

    label: str
    """What the tables call it. No two methods of a run have the same label."""
    name: str
    """The name of a built-in method. It is empty for any other method."""
    title: str
    """What figures call it: the label, or the method's usual name if it was given none."""
    options: dict[str, str] = {}
    """For a built-in method without a label, the options that differ from their defaults at every point, as text."""
    revision: int = 1
    """The method's revision, which is raised whenever its numbers change."""
    band_revision: int = 1
    """The revision of the way that frequencies are combined. It matters only if the run has several."""


class PointEntry(BaseModel):
    """One point of a run, which is one combination of the swept values."""

    values: list[str]
    """The value of each swept key, as the tables write it."""
    cells: list[str]
    """For each method, the key under which the chunks store its results at this point."""
    planar: bool
    """Whether the array is not a line, so that its first angle is an azimuth."""
    grid: tuple[int, float, float]
    """The grid of the first angle: N, and the two ends of its span in degrees."""
    outlier_deg: float
    """An error above this counts as an outlier."""
    bounds: dict[str, float]
    """Each bound on the RMSE in degrees, by its name, such as "stochastic"."""
    bound_caveat: str
    """What the bounds assume and the data do not give them, such as "for white noise"."""
    awaits_bounds: bool = False
    """Whether the workers have yet to compute the bounds, which is slow if the angles vary from trial to trial."""
    elevation_span: tuple[float, float] | None = None
    """The lowest and the highest elevation of the grid, or None if a direction is a single angle."""
    own_bounds: list[float] = []
    """With drawn angles, the Cramér-Rao bound of each of the first trials, in degrees."""
    own_matched_bounds: list[float] = []
    """Likewise for the bound `matched`."""
    matched_assumptions: str = ""
    """All that the bound `matched` assumes, if this point has it."""
    own_options: dict[str, dict[str, str]] = {}
    """By a method's label, the options that it has at this point but not at every point, unless they are swept."""
    guess_deg: float | None = None
    """The RMSE of a guess, if the angles are drawn from a range."""
    unserved: dict[str, str] = {}
    """The label of each method that does not apply to this case, with the reason."""
    other_coordinates: list[Coordinate] = []
    """The coordinates that a source has beside its direction, such as a distance."""
    other_grid_values: list[list[float]] = []
    """The grid's values of each of the other coordinates."""
    other_bounds: dict[str, float] = {}
    """The Cramér-Rao bound of each of the space's `other_scores`, by its key."""
    is_near_field: bool = False
    """Whether the other coordinate is the distance of a spherical wave's source."""
    count_varies: bool = False
    """Whether the trials may differ in their number of sources."""
    score_key: str = ""
    """A hash of the config's own `score` function with its options, if it has one."""

    model_config = ConfigDict(ser_json_inf_nan="strings")  # A bound may be infinite, which JSON has no number for.

    @property
    def guess(self) -> float:
        """The RMSE, in degrees, of guessing the angles without looking at the data.

        If the angles are drawn at random from a range, this is the stored `guess_deg`. Otherwise a source is taken to
        be uniformly distributed over the grid's span.
        """
        if self.guess_deg is not None and self.guess_deg > 0:
            return self.guess_deg
        _, low, high = self.grid
        return float((high - low) / 12**0.5)  # the standard deviation of a uniform distribution

    @property
    def space(self) -> Space:
        """The space of the sources' locations at this point of the sweep, which says what coordinates they have.

        A direction is an azimuth and an elevation, an azimuth alone, or an angle from broadside. Other coordinates,
        such as a distance, may follow it.
        """
        directions: Space
        if self.elevation_span:
            directions = SPHERE
        elif self.planar:
            directions = AZIMUTH
        else:
            directions = BROADSIDE
        if self.is_near_field:
            return NearField(directions, *self.other_coordinates)
        if self.other_coordinates:
            return ProductSpace(directions, *self.other_coordinates)
        return directions

    @property
    def candidates(self) -> Grid:
        """The grid of candidate source locations at this point of the sweep, rebuilt from the stored fields."""
        largest_offset = 0  # The manifest lacks `grid.r`, because scores and figures do not need it.
        directions: Grid
        if self.elevation_span:
            directions = SkyGrid(*self.grid, largest_offset, *self.elevation_span)
        else:
            directions = Grid(*self.grid, largest_offset)
        if self.is_near_field:
            return NearFieldGrid.along(directions, np.array(self.other_grid_values[0]), is_line=not self.planar)
        if self.other_coordinates:
            return ProductGrid.of(directions, self.other_grid_values)
        return directions

    def set_bounds(self, bounds: Bounds) -> None:
        """Store the computed bounds on the RMSE for this point of the sweep, and mark them as no longer awaited."""
        self.bounds = bounds.rmse_deg
        self.own_bounds = bounds.per_trial_deg
        self.own_matched_bounds = bounds.matched_per_trial_deg
        self.other_bounds = bounds.of_other_coordinates
        self.awaits_bounds = False


class Manifest(BaseModel):
    """The plan of a run, how far it has got, and the software and the machine that ran it."""

    format_version: int = FORMAT_VERSION
    results_revision: int = 1
    """The revision of the simulator and the scores, which all methods share."""
    status: Literal["unfinished", "finished"] = "unfinished"
    title: str
    created: str
    trials: int
    """The number of trials at each point."""
    swept: list[str]
    """The swept keys, such as "snr_db"."""
    methods: list[MethodEntry]
    versions: dict[str, str]
    machine: dict[str, str | int]
    config: dict[str, Any]
    fingerprints: dict[str, str]
    """Hashes of the estimators' files and of the recordings, which show whether those have changed."""
    plugins: dict[str, str] = {}
    """The version of each package that offers one of the methods through an entry point."""
    tables: list[str] = []
    """The names of the CSV files that have been written."""
    points: list[PointEntry]

    model_config = ConfigDict(ser_json_inf_nan="strings")  # The config may have an infinite distance.

    @property
    def spaces(self) -> list[Space]:
        """The distinct spaces of the run's sweep. A space says which coordinates a source's location has."""
        return list(dict.fromkeys(point.space for point in self.points))

    @property
    def num_results(self) -> int:
        """The number of methods that are run, summed over all points of the sweep.

        A method is not counted at a point where it does not apply, such as one that needs another kind of array.
        """
        return sum(len(self.methods) - len(point.unserved) for point in self.points)

    def texts_of(self, key: str) -> list[str]:
        """Return the distinct values of a swept key in the order of the sweep, as the tables write them."""
        index = self.swept.index(key)
        return list(dict.fromkeys(point.values[index] for point in self.points))

    def values_of(self, key: str) -> list[float] | list[str]:
        """Return the distinct values of a swept key, such as `snr_db`, in the order of the sweep.

        They are returned as numbers if every value is a number. Otherwise they are all returned as text.
        """
        texts = self.texts_of(key)
        if not all(map(is_number, texts)):
            return texts
        return [int(text) if text.lstrip("-").isdigit() else float(text) for text in texts]

    def point_at(self, place: Mapping[str, Any]) -> PointEntry:
        """Return the entry for the point of the sweep that has these swept values, such as {"snr_db": 0}.

        Other keys in `place` are ignored, so it may be a whole row of a table.
        """
        return self._points_by_values[tuple(_lookup_text(place[key]) for key in self.swept)]

    @cached_property
    def _points_by_values(self) -> dict[tuple[str, ...], PointEntry]:
        """A dict for finding each point of the sweep from its swept values, as a table's row gives them.

        The manifest stores every value as text, but a table has numbers wherever all values of a key are numbers. Those
        values are converted here in the same way, so that "5" in the manifest is found by 5.0 in a table.
        """
        numeric_keys = {key for key in self.swept if all(map(is_number, self.texts_of(key)))}
        points = {}
        for point in self.points:
            texts = zip(self.swept, point.values, strict=True)
            values = [float(text) if key in numeric_keys else text for key, text in texts]
            points[tuple(map(_lookup_text, values))] = point
        return points

    def write(self, folder: Path) -> None:
        """Write manifest.json in a run folder. An interruption leaves the earlier file whole."""
        with write_atomically(folder / MANIFEST) as file:
            file.write(self.model_dump_json(indent=1).encode())

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        """Read manifest.json from a run folder. Raise an InputError if it is missing, damaged or too new."""
        _check_is_run_folder(folder)
        path = folder / MANIFEST
        with open_text(path) as file:
            text = file.read()
        try:
            version = _VersionOnly.model_validate_json(text).format_version
            if version > FORMAT_VERSION:
                raise InputError(f"{path} has format_version {version}, from a later offgrid. Upgrade to open it.")
            return cls.model_validate_json(text)
        except ValidationError as error:
            first_error = error.errors()[0]
            field = ".".join(map(str, first_error["loc"]))
            detail = f"{field} {first_error['msg']}".strip()
            raise InputError(f"{path} is damaged ({detail}). Restore it, or run the config again.") from None


class _VersionOnly(BaseModel):
    """The one field that every manifest has. It is read first, because a later format may differ in all others."""

    format_version: int


def _check_is_run_folder(folder: Path) -> None:
    """Raise an InputError unless `folder` has a manifest. If one of its subfolders has one, suggest that."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Name a run folder, such as results/run1.")
    if (folder / MANIFEST).is_file():
        return
    runs_inside = sorted(path.parent for path in folder.glob(f"*/{MANIFEST}"))
    advice = f"Did you mean {runs_inside[-1]}?" if runs_inside else "Name a folder that `offgrid run` wrote."
    raise InputError(f"{folder} is not a run folder: it has no {MANIFEST}. {advice}")


def _lookup_text(value: Any) -> str:
    """Return a swept value as text for a dictionary key. Equal numbers, such as 5 and 5.0, give the same text."""
    return value if isinstance(value, str) else repr(float(value))
