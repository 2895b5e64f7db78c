"""A trial, and what every source of trials provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.spaces.space import join_parts
from offgrid_cli.types import Real


class _ObservationAndAngles(NamedTuple):
    observation: Observation
    doas_deg: Real
    """The true angles or azimuths, in the order of the sources."""


class Trial(_ObservationAndAngles):
    """An observation with its truth. It unpacks to `observation, doas_deg`, however many coordinates a source has."""

    elevations_deg: Real | None = None
    """With two angles, one for each of the azimuths in `doas_deg`."""
    other_coordinates: Real | None = None
    """In a space with more coordinates than the direction, a row of them for each source."""

    @classmethod
    def at(cls, observation: Observation, directions: Real) -> "Trial":
        """Make a trial from K true angles, or from a row of coordinates for each source."""
        if directions.ndim == 1:
            return cls(observation, directions)
        trial = cls(observation, directions[:, 0])
        if directions.shape[1] > 1:
            _, trial.elevations_deg, trial.other_coordinates = observation.array.space.split(directions)
        return trial

    def _replace(self, **changes: Any) -> "Trial":
        elevations = changes.pop("elevations_deg", self.elevations_deg)
        others = changes.pop("other_coordinates", self.other_coordinates)
        trial = super()._replace(**changes)
        trial.elevations_deg, trial.other_coordinates = elevations, others
        return trial

    @property
    def locations(self) -> Real:
        """The truth as a K × P matrix, with a column for each coordinate."""
        return join_parts(self.doas_deg, self.elevations_deg, self.other_coordinates)

    @property
    def directions(self) -> Real:
        """The K true angles, or with two angles K rows of azimuth and elevation."""
        return self.doas_deg if self.elevations_deg is None else join_parts(self.doas_deg, self.elevations_deg, None)


@dataclass(frozen=True)
class Bounds:
    """The errors that theory allows, each as a root mean square."""

    rmse_deg: dict[str, float] = field(default_factory=dict)
    """Each bound on the direction that exists, by its name, such as "stochastic"."""
    per_trial_deg: list[float] = field(default_factory=list)
    """With drawn angles, the Cramér-Rao bound of each of the first trials. It is infinite where there is none."""
    of_other_coordinates: dict[str, float] = field(default_factory=dict)
    """The Cramér-Rao bound of each coordinate that follows the direction, by its name and in its unit."""


class TrialSource(ABC):
    """Where the trials of one point of a study come from.

    A subclass sets `setting`, and defines `identity` and `draw`. All else has a default that suits data of which
    nothing more is known.
    """

    setting: Setting
    """The array, the grid and the sizes, which are the same in every trial."""
    has_snapshots: bool = True
    """False if an observation holds its covariance alone."""
    bound_caveat: str = ""
    """What the bounds assume and the data do not give them, such as "for white noise"."""
    bounds_are_slow: bool = False
    """Whether `bounds` takes long enough to be left to the workers."""
    guess_deg: float | None = None
    """The RMSE of a guess, if the angles are drawn from a range."""
    bytes_per_trial: int = 0
    """How much data `for_worker` takes along for each trial."""

    @property
    @abstractmethod
    def identity(self) -> Any:
        """Plain data (numbers, text, lists and mappings) that name the trials.

        Results are stored under a hash of this and of the seed. So it must change whenever the trials do.
        """

    @abstractmethod
    def draw(self, trial: int) -> Trial:
        """Return the trial with this number, counted from 0. It must not depend on which trials were drawn before."""

    def bounds(self, trials: int) -> Bounds:
        """Return the bounds that apply to the first `trials` trials. By default none do."""
        return Bounds()

    def for_worker(self, trials: range) -> "TrialSource":
        """Return a source that can draw these trials on another machine, which may share no disk with this one."""
        return self

    def fingerprints(self) -> dict[str, str]:
        """Return a hash of each file that the trials come from, under a name that can tell a user what changed."""
        return {}

    def warnings(self, trials: int) -> list[str]:
        """Return any reasons to distrust a study with this many trials."""
        return []
