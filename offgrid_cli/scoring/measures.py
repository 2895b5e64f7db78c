"""Measures of error other than the RMSE in degrees, so that a run can be scored as another paper scores it."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, ValidationError

from offgrid_cli.errors import InputError
from offgrid_cli.model.spaces.one_angle import AZIMUTH, BROADSIDE
from offgrid_cli.model.spaces.space import Space
from offgrid_cli.options import OptionSet, option
from offgrid_cli.scoring import intervals
from offgrid_cli.scoring.matching import match
from offgrid_cli.types import Real

UNITS = {"deg": "degrees", "rad": "radians", "sin": "sin θ", "pi-sin": "π sin θ"}
SINE_UNITS = ("sin", "pi-sin")


def _as_list(keys: Any) -> Any:
    """Put a single config key into a list, so that a user can write `pool="snr_db"` for `pool=["snr_db"]`."""
    return [keys] if isinstance(keys, str) else keys


class Measure(OptionSet):
    """A way to score a run: which average of the errors to take, in which unit, and over which sources and trials."""

    measure: Literal["rmse", "mse", "mae", "rmspe"] = option(
        "rmse", "Root-mean-square, mean-square or mean absolute error; or the mean of each trial's periodic RMS error."
    )
    unit: Literal["deg", "rad", "sin", "pi-sin"] = option("deg", "The error is that of θ, of sin θ or of π sin θ.")
    source: int | None = option(None, "Score only this source, counted from 0.", ge=0)
    each_source: bool = option(False, "Score every source apart.")
    pool: Annotated[list[str], BeforeValidator(_as_list)] = option([], "Swept keys whose trials are taken together.")

    @property
    def label(self) -> str:
        """The name of the score for an axis or a heading, such as "MSE of source 0 (square degrees)"."""
        name = self.measure.upper()
        if self.source is not None:
            name += f" of source {self.source}"
        unit = UNITS[self.unit]
        if self.unit in SINE_UNITS:
            return f"{name}, in {unit}"
        if self.measure == "mse":
            return f"{name} (square {unit})"
        return f"{name} ({unit})"

    def errors(self, estimate: Real, truth: Real, space: Space) -> Real:
        """Return the size of the error in each source's direction, as trials × sources, in this measure's unit.

        `estimate` and `truth` are trials × sources × coordinates, and each estimate is already matched to its source.
        For the periodic measure "rmspe" on a line array, angles that are 180° apart count as equal.
        """
        space = space.of_directions
        estimate, truth = estimate[:, :, : space.axes], truth[:, :, : space.axes]
        if self.unit in SINE_UNITS:
            if space is not BROADSIDE or self.measure == "rmspe":
                raise InputError("sin θ is a unit for a line array, and not for RMSPE. Use `deg` or `rad`.")
            sine_errors = np.abs(np.sin(np.radians(estimate)) - np.sin(np.radians(truth)))[:, :, 0]
            return np.asarray(sine_errors if self.unit == "sin" else np.pi * sine_errors)
        if self.measure == "rmspe" and space is BROADSIDE:
            errors_deg = _errors_modulo_180(estimate, truth)
        else:
            errors_deg = space.distance(estimate, truth)
        return errors_deg if self.unit == "deg" else np.radians(errors_deg)

    def of_trials(self, errors: Real) -> Real:
        """Reduce errors of trials × sources to one value for each trial, which the score then averages.

        The value is the mean absolute error for "mae", the RMS error for "rmspe", and otherwise the mean square.
        """
        if self.measure == "mae":
            return np.asarray(errors.mean(axis=1))
        mean_squares = np.mean(errors**2, axis=1)
        if self.measure == "rmspe":
            return np.asarray(np.sqrt(mean_squares))
        return np.asarray(mean_squares)

    def interval(self, values: Real) -> intervals.Interval:
        """Return the score and the limits of its 95% confidence interval, from each trial's value (see `of_trials`).

        Every measure rests on a mean of positive, skewed values, so the interval of `root_mean` suits them all. That
        function returns square roots, which only the RMSE wants. For the other measures they are squared again.
        """
        root, low, high = intervals.root_mean(values)
        if self.measure == "rmse":
            return root, low, high
        return root**2, low**2, high**2


def _errors_modulo_180(estimate: Real, truth: Real) -> Real:
    """Return the errors in degrees as trials × sources, where angles that are 180° apart count as equal.

    The arguments are trials × sources × 1. Doubled angles repeat every 360°, as azimuths do. So the angles are doubled,
    matched to the sources again as azimuths, and the errors are halved.
    """
    matched = match(list(2 * estimate), 2 * truth, AZIMUTH)
    return AZIMUTH.distance(matched, 2 * truth) / 2


def measure_of(keywords: Mapping[str, Any]) -> Measure:
    """Make a measure of error from a user's keywords, such as `{"measure": "mae", "unit": "rad"}`.

    Raises an InputError that names the first wrong keyword.
    """
    try:
        return Measure.model_validate(keywords)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"the score's `{first['loc'][0]}`: {first['msg']}.") from None
