"""What a method returns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from offgrid_cli.model.spaces.space import Space, join_parts
from offgrid_cli.types import Complex, Real, Status

WITHOUT_ANSWER = (Status.FAILED, Status.INFEASIBLE)
LARGEST_COORDINATE = 1e100  # The square of a larger error could overflow in the scores.


class TracePoint(NamedTuple):
    """The state of an iterative solver after some iterations."""

    iteration: int
    objective: float
    dual: float
    doas_deg: Real


@dataclass(frozen=True)
class FittedModel:
    """The imperfections of the array and the noise that a method has fitted. What it has not fitted is None.

    Examples
    --------
    >>> import offgrid_cli as og
    >>> scenario = {"array": {"M": 8}, "sources": {"doas": [-20, 25]}, "snr_db": 0, "noise": {"correlation": 0.7}}
    >>> model = og.estimate(og.simulate(scenario).observation, "sparse-ml").model
    >>> model.noise_model, model.array_model, round(model.noise_correlation, 1)
    ('correlated', 'exact', 0.7)
    """

    gains: Complex | None = None
    """Each sensor's complex gain. A factor that all share cannot be seen, nor on a line a steady slope of the phase."""
    coupling: complex | None = None
    """The mutual coupling of the nearest sensors."""
    position_errors: Real | None = None
    """What to add to each of the array's positions, in wavelengths."""
    steering_error: float | None = None
    """The relative size of errors in the steering vectors that follow none of those models."""
    noise_powers: Real | None = None
    """Each sensor's noise power, divided by their mean."""
    noise_correlation: float | None = None
    """The correlation of the nearest sensors' noise."""
    noise_direction_deg: Real | None = None
    """The angle, or the azimuth and elevation, around which correlated noise arrives, if it comes from a sector."""
    degrees_of_freedom: float | None = None
    """Those of the t distribution that was fitted to impulsive noise."""
    weighted_covariances: Complex | None = None
    """For impulsive noise, each frequency's sample covariance after the snapshots were weighted."""

    @property
    def noise_model(self) -> str:
        """The name "white", or else those of the fitted faults of the noise, as in "nonuniform + impulsive"."""
        faults = {
            "nonuniform": self.noise_powers,
            "correlated": self.noise_correlation,
            "impulsive": self.degrees_of_freedom,
        }
        return _names_of_fitted(faults) or "white"

    @property
    def array_model(self) -> str:
        """The name "exact", or else those of the fitted faults of the array, as in "gain-phase + coupling"."""
        return (
            _names_of_fitted(
                {
                    "gain-phase": self.gains,
                    "coupling": self.coupling,
                    "positions": self.position_errors,
                    "unstructured": self.steering_error,
                }
            )
            or "exact"
        )

    @property
    def summary(self) -> str:
        """The names of both models, as in "noise: white; array: gain-phase"."""
        return f"noise: {self.noise_model}; array: {self.array_model}"


def _names_of_fitted(values: Mapping[str, object]) -> str:
    """Join the names of those values that are not None."""
    return " + ".join(name for name, value in values.items() if value is not None)


@dataclass(slots=True)
class Estimate:
    """A method's answer, in the data's own units. Only the angles are required."""

    doas_deg: Real
    """Ascending. There may be fewer than asked for, and there are none after a failure."""
    powers: Real | None = None
    noise_power: float | None = None
    spectrum: Real | None = None
    """One value for each grid point."""
    status: Status = Status.OK
    iterations: int | None = None
    objective: float | None = None
    gap: float | None = None
    """The relative duality gap: the objective is within this fraction of the optimum."""
    message: str = ""
    trace: Sequence[TracePoint] = ()
    counted: int | None = None
    """The number of sources, where the method had to estimate it."""
    elevations_deg: Real | None = None
    """With two angles, one for each of the azimuths in `doas_deg`."""
    other_coordinates: Real | None = None
    """In a space with more coordinates than the direction, a row of them for each source."""
    model: FittedModel | None = None
    """The model that was chosen, if the method can fit imperfections."""
    distances: Real | None = None
    """In the near field, one for each of the angles in `doas_deg`. They are NaN if the method finds only directions."""
    distance_limits: Real | None = None
    """A row for each source, with the 95% interval of its distance. It ends at infinity if the source is too far to
    range. `offgrid_cli.estimate` fills it in."""

    @classmethod
    def at(cls, directions: Real, **fields: Any) -> "Estimate":
        """Make an estimate from the directions of K sources, in degrees. `fields` are any further attributes.

        `directions` is a vector of K angles, a K × 1 matrix of angles, or a K × 2 matrix of azimuths and elevations.
        """
        if directions.ndim == 1:
            return cls(directions, **fields)
        if directions.shape[1] == 1:
            return cls(directions[:, 0], **fields)
        return cls(directions[:, 0], elevations_deg=directions[:, 1], **fields)

    @classmethod
    def in_space(cls, space: Space, locations: Real, **fields: Any) -> "Estimate":
        """Make an estimate from `locations`, which has a row for each source and a column for each coordinate.

        `space` says what the coordinates are, such as azimuth and elevation. `fields` are any further attributes.
        """
        if space.axes == 1:
            return cls(locations[:, 0], **fields)
        return cls(**space.split(locations)._asdict(), **fields)

    @classmethod
    def failure(cls, message: str, status: Status = Status.FAILED) -> "Estimate":
        """Make an estimate with no angles. `message` says why the method found none."""
        return cls(np.empty(0), status=status, message=message)

    @property
    def locations(self) -> Real:
        """The answer as a matrix, with a row for each source and a column for each coordinate."""
        return join_parts(self.doas_deg, self.elevations_deg, self.distances, self.other_coordinates)

    @property
    def directions(self) -> Real:
        """The sources' angles as a vector; or, if they have elevations, a row (azimuth, elevation) for each source."""
        return self.doas_deg if self.elevations_deg is None else join_parts(self.doas_deg, self.elevations_deg)


def iteration_status(change: float, tol: float) -> Status:
    """Return the status of an iterative solver that has stopped, given the `change` in its last iteration.

    The solver has converged if the change is below `tol`, and has failed if the change is NaN. Otherwise it must have
    run out of iterations.
    """
    if np.isnan(change):
        return Status.FAILED
    return Status.CONVERGED if change < tol else Status.ITERATION_LIMIT


def with_consistent_status(estimate: Estimate) -> Estimate:
    """Return the estimate with its angles and its status in agreement, so that a failure cannot pass for an answer.

    A failed estimate loses its angles, and an estimate without angles is marked as failed. Both changes are made in
    place. An estimate with a NaN or a huge coordinate is replaced by a new, failed one.
    """
    if estimate.status in WITHOUT_ANSWER:
        estimate.doas_deg = np.empty(0)
        estimate.elevations_deg = estimate.distances = estimate.other_coordinates = estimate.powers = None
        estimate.message = estimate.message or "the iterations broke down"
    elif not len(estimate.doas_deg):
        estimate.status = Status.FAILED
        estimate.message = estimate.message or "found no source"
    elif not _is_finite(estimate):
        return Estimate.failure("returned NaN or infinite angles")
    elif estimate.distances is not None and (estimate.distances <= 0).any():
        return Estimate.failure("returned a distance of zero or less. For a far source, return infinity")
    return estimate


def _is_finite(estimate: Estimate) -> bool:
    """Return whether all the coordinates of an estimate but its distances are below LARGEST_COORDINATE. NaN is not."""
    values = estimate.doas_deg
    if estimate.elevations_deg is not None or estimate.other_coordinates is not None:
        values = join_parts(values, estimate.elevations_deg, None, estimate.other_coordinates).ravel()
    return math.hypot(*values.tolist()) < LARGEST_COORDINATE  # For so few numbers, this is far faster than NumPy.
