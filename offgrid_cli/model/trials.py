"""A trial, and what every source of trials provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.spaces.space import LocationParts, join_parts
from offgrid_cli.types import Real


class _ObservationAndAngles(NamedTuple):
    observation: Observation
    doas_deg: Real
    """The true angles or azimuths, in the order of the sources."""


class Trial(_ObservationAndAngles):
    """An observation with its truth. It unpacks to `observation, doas_deg`, however many coordinates a source has."""

    elevations_deg: Real | None = None
    """With two angles, one for each of the azimuths in `doas_deg`."""
    distances: Real | None = None
    """In the near field, one for each of the angles in `doas_deg`."""
    other_coordinates: Real | None = None
    """In a space with more coordinates than the direction, a row of them for each source."""

    @classmethod
    def at(cls, observation: Observation, directions: Real) -> "Trial":
        """Make a trial from an observation and the true locations: an angle, or a row of coordinates, per source."""
        if directions.ndim == 1:
            return cls(observation, directions)
        trial = cls(observation, directions[:, 0])
        if directions.shape[1] > 1:
            parts = observation.array.space.split(directions)
            _, trial.elevations_deg, trial.distances, trial.other_coordinates = parts
        return trial

    def _replace(self, **changes: Any) -> "Trial":
        """Return a copy of the trial with some fields changed.

        A named tuple's own `_replace` would lose the further coordinates, such as `elevations_deg`, because they are
        attributes and not items of the tuple.
        """
        further = {name: changes.pop(name, getattr(self, name)) for name in LocationParts._fields[1:]}
        trial = super()._replace(**changes)
        vars(trial).update(further)
        return trial

    @property
    def locations(self) -> Real:
        """The true locations, with a row for each source and a column for each coordinate."""
        return join_parts(self.doas_deg, self.elevations_deg, self.distances, self.other_coordinates)

    @property
    def directions(self) -> Real:
        """The true angle of each source. With two angles, each source has a row of azimuth and elevation."""
        return self.doas_deg if self.elevations_deg is None else join_parts(self.doas_deg, self.elevations_deg)


@dataclass(frozen=True)
class Bounds:
    """The errors that theory allows, each as a root mean square."""

    rmse_deg: dict[str, float] = field(default_factory=dict)
    """Each bound on the direction that exists, by its name, such as "stochastic"."""
    per_trial_deg: list[float] = field(default_factory=list)
    """With drawn angles, the Cramér-Rao bound of each of the first trials. It is infinite where there is none."""
    matched_per_trial_deg: list[float] = field(default_factory=list)
    """Likewise for the bound `matched`."""
    of_other_coordinates: dict[str, float] = field(default_factory=dict)
    """The Cramér-Rao bound of each of the space's `other_scores`, by its key and in its unit. In the near field, the
    bound `matched` is there too, under keys such as `matched_distance`."""


class TrialSource(ABC):
    """Where the trials of one point of a study come from.

    A subclass sets `setting`, and defines `identity` and `draw`. All else has a default that suits data of which
    nothing more is known.
    """

    setting: Setting
    """The array, the grid and the sizes. If the number of sources varies, it has the largest."""
    setting_varies: bool = False
    """Whether a trial may have another array or other sizes. `setting` is then that of the first trial."""
    count_varies: bool = False
    """Whether the trials may differ in their number of sources."""
    has_snapshots: bool = True
    """False if an observation holds its covariance alone."""
    bound_caveat: str = ""
    """What the bounds assume and the data do not give them, such as "for white noise"."""
    matched_assumptions: str = ""
    """All that the bound `matched` assumes, if the trials have one."""
    bounds_are_slow: bool = False
    """Whether `bounds` takes long enough to be left to the workers."""
    guess_deg: float | None = None
    """The RMSE of a guess, if the angles are drawn from a range."""
    bytes_per_trial: int = 0
    """How much data `for_worker` takes along for each trial."""

    @property
    @abstractmethod
    def identity(self) -> Any:
        """Plain data (numbers, text, lists and mappings) that identify these trials.

        Results are stored under a hash of the identity and the seed. So the identity must change whenever the trials'
        data do.
        """

    @abstractmethod
    def draw(self, trial: int) -> Trial:
        """Return the trial with this number, counted from 0.

        The result must not depend on which trials were drawn before.
        """

    def bounds(self, trials: int) -> Bounds:
        """Return the theoretical bounds on the error in the first `trials` trials. By default there are none."""
        return Bounds()

    def most_sources(self, trials: int) -> int:
        """Return a number of sources that none of the first `trials` trials exceeds."""
        if not self.setting_varies:
            return self.setting.num_sources
        return max(self.draw(trial).observation.num_sources for trial in range(trials))

    def prepare_worker(self, scratch: Path) -> None:
        """Prepare a worker process, whose temporary files belong in the folder `scratch`. By default, do nothing."""
        return

    def for_worker(self, trials: range) -> "TrialSource":
        """Return a trial source to send to the worker that will draw these trials. By default it is this object.

        The worker may run on another machine, and so may be unable to read this machine's files.
        """
        return self

    def fingerprints(self) -> dict[str, str]:
        """Return a hash of each file that the trials come from. By default there are no files.

        Each hash is under a name for its file, so that a message can tell the user which file has changed.
        """
        return {}

    def warnings(self, trials: int) -> list[str]:
        """Return a message for each reason to distrust a study with this many trials. By default there are none."""
        return []
