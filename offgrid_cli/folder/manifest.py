"""manifest.json: what a run folder holds, in a form that needs neither the config's code nor any solver."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from offgrid_cli.errors import InputError
from offgrid_cli.folder.csv_values import is_number
from offgrid_cli.folder.files import MANIFEST, atomically
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.model.spaces.one_angle import AZIMUTH, BROADSIDE
from offgrid_cli.model.spaces.product import ProductGrid, ProductSpace
from offgrid_cli.model.spaces.sky_grid import SkyGrid
from offgrid_cli.model.spaces.space import Coordinate, Space
from offgrid_cli.model.spaces.sphere import SPHERE
from offgrid_cli.model.trials import Bounds
from offgrid_cli.text import open_text

FORMAT_VERSION = 2


class MethodEntry(BaseModel):
    label: str
    name: str
    """Empty for any method that is not built in."""
    title: str
    """What figures call it: the label, or the method's usual name if it was given none."""
    revision: int = 1
    band_revision: int = 1
    """Of the way that frequencies are combined, if the run has several."""


class PointEntry(BaseModel):
    values: list[str]
    """Of the swept keys, as the tables show them."""
    cells: list[str]
    """The chunks' key for each method."""
    planar: bool
    grid: tuple[int, float, float]
    outlier_deg: float
    bounds: dict[str, float]
    bound_caveat: str
    awaits_bounds: bool = False
    """Moving sources' bounds are left to the workers."""
    elevation_span: tuple[float, float] | None = None
    """With two angles."""
    own_bounds: list[float] = []
    """With drawn angles, the Cramér-Rao bound of each of the first trials."""
    guess_deg: float | None = None
    """The RMSE of a guess, if the angles are drawn from a range."""
    unserved: dict[str, str] = {}
    """The methods that do not apply to this case, by label, and why."""
    other_coordinates: list[Coordinate] = []
    """Any that a source has beside its direction."""
    other_grid_values: list[list[float]] = []
    """The grid's values of each of those."""
    other_bounds: dict[str, float] = {}
    """The Cramér-Rao bound of each of those, by its name."""

    model_config = ConfigDict(ser_json_inf_nan="strings")

    @property
    def guess(self) -> float:
        """With no range to go by, that of a source anywhere in the span."""
        return self.guess_deg or (self.grid[2] - self.grid[1]) / 12**0.5

    @property
    def space(self) -> Space:
        directions: Space = AZIMUTH if self.planar else BROADSIDE
        if self.elevation_span:
            directions = SPHERE
        return ProductSpace(directions, *self.other_coordinates) if self.other_coordinates else directions

    @property
    def candidates(self) -> Grid:
        """The grid, without its limit on offsets, which scores and figures do not need."""
        directions = SkyGrid(*self.grid, 0, *self.elevation_span) if self.elevation_span else Grid(*self.grid, 0)
        return ProductGrid.of(directions, self.other_grid_values) if self.other_coordinates else directions

    def set_bounds(self, bounds: Bounds) -> None:
        self.bounds = bounds.rmse_deg
        self.own_bounds = bounds.per_trial_deg
        self.other_bounds = bounds.of_other_coordinates
        self.awaits_bounds = False


class Manifest(BaseModel):
    format_version: int = FORMAT_VERSION
    results_revision: int = 1
    """Of the simulator and the scores, which every method shares."""
    status: Literal["unfinished", "finished"] = "unfinished"
    title: str
    created: str
    trials: int
    swept: list[str]
    methods: list[MethodEntry]
    versions: dict[str, str]
    machine: dict[str, str | int]
    config: dict[str, Any]
    fingerprints: dict[str, str]
    """Of the estimators' files and the recordings."""
    plugins: dict[str, str] = {}
    """The version of each package that offers one of the methods through an entry point."""
    tables: list[str] = []
    points: list[PointEntry]

    @property
    def spaces(self) -> list[Space]:
        """The different spaces that the points lie in."""
        return list(dict.fromkeys(point.space for point in self.points))

    @property
    def served(self) -> int:
        """The pairs of a point and a method that are run."""
        return sum(len(self.methods) - len(point.unserved) for point in self.points)

    def point_at(self, place: Mapping[str, Any]) -> PointEntry:
        """By its swept values, as a table has them."""
        return self._by_values[tuple(_comparable(place[key]) for key in self.swept)]

    @cached_property
    def _by_values(self) -> dict[tuple[str, ...], PointEntry]:
        numeric = [all(map(is_number, column)) for column in zip(*(point.values for point in self.points), strict=True)]
        return {
            tuple(
                _comparable(float(text) if is_so else text) for text, is_so in zip(point.values, numeric, strict=True)
            ): point
            for point in self.points
        }

    def write(self, folder: Path) -> None:
        with atomically(folder / MANIFEST) as file:
            file.write(self.model_dump_json(indent=1).encode())

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        path = folder / MANIFEST
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder. Name a run folder, such as results/run1.")
        if not path.is_file():
            inside = sorted(found.parent for found in folder.glob(f"*/{MANIFEST}"))
            mend = f"Did you mean {inside[-1]}?" if inside else "Name a folder that `offgrid run` wrote."
            raise InputError(f"{folder} is not a run folder: it has no {MANIFEST}. {mend}")
        with open_text(path) as file:
            text = file.read()
        try:
            version = _Versioned.model_validate_json(text).format_version
            if version > FORMAT_VERSION:
                raise InputError(f"{path} has format_version {version}, from a later offgrid. Upgrade to open it.")
            return cls.model_validate_json(text)
        except ValidationError as error:
            first = error.errors()[0]
            detail = f"{'.'.join(map(str, first['loc']))} {first['msg']}".strip()
            raise InputError(f"{path} is damaged ({detail}). Restore it, or run the config again.") from None


def _comparable(value: Any) -> str:
    """A table reads a key's values as numbers if all of them are."""
    return value if isinstance(value, str) else repr(float(value))


class _Versioned(BaseModel):
    format_version: int
