"""Measures of error other than the RMSE in degrees, so that a run can be scored as another paper scores it."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, ValidationError, model_validator

from offgrid_cli.errors import InputError
from offgrid_cli.model.spaces.one_angle import AZIMUTH, BROADSIDE
from offgrid_cli.model.spaces.space import Space
from offgrid_cli.options import OptionSet, Positive, option
from offgrid_cli.scoring import intervals
from offgrid_cli.scoring.matching import match
from offgrid_cli.scoring.outcomes import is_source
from offgrid_cli.types import Real

UNITS = {"deg": "degrees", "rad": "radians", "sin": "sin θ", "pi-sin": "π sin θ"}
SINE_UNITS = ("sin", "pi-sin")


def _as_list(keys: Any) -> Any:
    """Put a single config key into a list, so that a user can write `pool="snr_db"` for `pool=["snr_db"]`."""
    return [keys] if isinstance(keys, str) else keys


class Measure(OptionSet):
    """A way to score a run: which average of the errors to take, in which unit, and over which sources and trials."""

    measure: Literal["rmse", "mse", "mae", "rmspe", "ospa", "function"] = option(
        "rmse",
        "Root-mean-square, mean-square or mean absolute error; the mean of each trial's periodic RMS error; the mean "
        "OSPA distance, which also counts missed and false sources; or the values of your own `function`.",
    )
    cap_deg: Positive | None = option(None, "A larger error, or a failed trial, counts as this much. OSPA needs it.")
    order: float = option(2.0, "The order p of the OSPA distance.", ge=1, le=20)
    unit: Literal["deg", "rad", "sin", "pi-sin"] = option("deg", "The error is that of θ, of sin θ or of π sin θ.")
    source: int | None = option(None, "Score only this source, counted from 0.", ge=0)
    each_source: bool = option(False, "Score every source apart.")
    pool: Annotated[list[str], BeforeValidator(_as_list)] = option([], "Swept keys whose trials are taken together.")

    @model_validator(mode="after")
    def _check_options_agree(self) -> "Measure":
        """Refuse options that mean nothing for the chosen measure, or together."""
        if self.measure == "ospa" and self.cap_deg is None:
            raise ValueError("OSPA needs `cap_deg`, the cost of a missed or false source. Add it")
        if self.measure in ("ospa", "function") and (self.source is not None or self.each_source):
            raise ValueError(f"`{self.measure}` scores all sources together. Leave `source` and `each_source` out")
        if self.measure == "function" and (self.cap_deg is not None or self.unit != "deg"):
            raise ValueError("your function's values have no unit and no cap. Leave `unit` and `cap_deg` out")
        if self.cap_deg is not None and self.unit in SINE_UNITS:
            raise ValueError("`cap_deg` is an angle, and the unit is not. Use `deg` or `rad`")
        return self

    @property
    def label(self) -> str:
        """The name of the score for an axis or a heading, such as "MSE of source 0 (square degrees)"."""
        if self.measure == "function":
            return "Mean score"
        name = self.measure.upper()
        if self.source is not None:
            name += f" of source {self.source}"
        if self.cap_deg is not None:
            name += f", capped at {self.cap_deg:g}°"
        unit = UNITS[self.unit]
        if self.unit in SINE_UNITS:
            return f"{name}, in {unit}"
        if self.measure == "mse":
            return f"{name} (square {unit})"
        return f"{name} ({unit})"

    def errors(self, estimate: Real, truth: Real, space: Space) -> Real:
        """Return the size of the error in each source's direction, as trials × sources, in this measure's unit.

        `estimate` and `truth` are trials × sources × coordinates, and each estimate is already matched to its source.
        For the periodic measure "rmspe" on a line array, angles that are 180° apart count as equal. A missing estimate
        has an error of NaN, or of the cap if there is one.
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
        if self.cap_deg is not None:
            errors_deg = np.where(is_source(truth), np.fmin(errors_deg, self.cap_deg), np.nan)
        return errors_deg if self.unit == "deg" else np.radians(errors_deg)

    def ospa(self, answer: Real, truth: Real, space: Space) -> float:
        """Return the optimal sub-pattern assignment distance (Schuhmacher, Vo and Vo 2008) of one trial.

        `answer` and `truth` have a row for each location. Each paired estimate costs its capped error, and each
        missed or false source costs the cap. The distance is the p-norm mean of the costs, under the best pairing.
        """
        from scipy.optimize import linear_sum_assignment  # slow to import

        assert self.cap_deg is not None
        space = space.of_directions
        errors = space.distance(answer[:, None, : space.axes], truth[None, :, : space.axes])
        costs = np.minimum(errors, self.cap_deg) ** self.order
        total = costs[linear_sum_assignment(costs)].sum() + abs(len(answer) - len(truth)) * self.cap_deg**self.order
        distance = float(total / max(len(answer), len(truth))) ** (1 / self.order)
        return float(distance if self.unit == "deg" else np.radians(distance))

    def of_trials(self, errors: Real) -> Real:
        """Reduce errors of trials × sources to one value for each trial, which the score then averages.

        The value is the mean absolute error for "mae", the RMS error for "rmspe", and otherwise the mean square.
        An error of NaN is that of a source which the trial lacks.
        """
        if self.measure == "mae":
            return np.asarray(np.nanmean(errors, axis=1))
        mean_squares = np.nanmean(errors**2, axis=1)
        if self.measure == "rmspe":
            return np.asarray(np.sqrt(mean_squares))
        return np.asarray(mean_squares)

    def interval(self, values: Real) -> intervals.Interval:
        """Return the score and the limits of its 95% confidence interval, from each trial's value (see `of_trials`).

        Every built-in measure rests on a mean of positive, skewed values, so the interval of `root_mean` suits them
        all. That function returns square roots, which only the RMSE wants. For the other measures they are squared
        again.

        A user's function may have any values, and gets Student's t; or Wilson's interval, if they are all 0 or 1.
        """
        if self.measure == "function":
            is_yes_or_no = np.isin(values, (0, 1)).all()
            return intervals.proportion(int(values.sum()), len(values)) if is_yes_or_no else intervals.mean(values)
        root, low, high = intervals.root_mean(values)
        score, low, high = (root, low, high) if self.measure == "rmse" else (root**2, low**2, high**2)
        if self.cap_deg is not None:
            cap = self.cap_deg if self.unit == "deg" else math.radians(self.cap_deg)
            high = min(high, cap**2 if self.measure == "mse" else cap)
        return score, low, high


def _errors_modulo_180(estimate: Real, truth: Real) -> Real:
    """Return the errors in degrees as trials × sources, where angles that are 180° apart count as equal.

    The arguments are trials × sources × 1. Doubled angles repeat every 360°, as azimuths do. So the angles are doubled,
    matched to the sources again as azimuths, and the errors are halved.
    """
    matched = match([2 * rows[~np.isnan(rows[:, 0])] for rows in estimate], 2 * truth, AZIMUTH)
    return AZIMUTH.distance(matched, 2 * truth) / 2


def measure_in_config(config: Mapping[str, Any]) -> Measure:
    """Return the measure that a run's saved config has under `score`. It is the RMSE if the config has none."""
    section = config.get("score", {})
    return Measure(measure="function") if "function" in section else measure_of(section)


def measure_of(keywords: Mapping[str, Any]) -> Measure:
    """Make a measure of error from a user's keywords, such as `{"measure": "mae", "unit": "rad"}`.

    Raises an InputError that names the first wrong keyword.
    """
    try:
        return Measure.model_validate(keywords)
    except ValidationError as error:
        first = error.errors()[0]
        if not first["loc"]:
            raise InputError(f"the score: {first['ctx']['error']}.") from None
        raise InputError(f"the score's `{first['loc'][0]}`: {first['msg']}.") from None
