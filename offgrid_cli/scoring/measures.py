"""Errors as other papers define them."""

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


class Measure(OptionSet):
    measure: Literal["rmse", "mse", "mae", "rmspe"] = option(
        "rmse", "Root-mean-square, mean-square or mean absolute error; or the mean of each trial's periodic RMS error."
    )
    unit: Literal["deg", "rad", "sin", "pi-sin"] = option("deg", "The error is that of θ, of sin θ or of π sin θ.")
    source: int | None = option(None, "Score only this source, counted from 0.", ge=0)
    each_source: bool = option(False, "Score every source apart.")
    pool: Annotated[list[str], BeforeValidator(lambda keys: [keys] if isinstance(keys, str) else keys)] = option(
        [], "Swept keys whose trials are taken together."
    )

    @property
    def label(self) -> str:
        of = "" if self.source is None else f" of source {self.source}"
        if "sin" in self.unit:
            return f"{self.measure.upper()}{of}, in {UNITS[self.unit]}"
        return f"{self.measure.upper()}{of} ({'square ' * (self.measure == 'mse')}{UNITS[self.unit]})"

    def errors(self, estimate: Real, truth: Real, space: Space) -> Real:
        """Their sizes, for each trial and source. The estimate and the truth are trials × K × P."""
        space = space.of_directions
        estimate, truth = estimate[:, :, : space.axes], truth[:, :, : space.axes]
        if "sin" in self.unit:
            if space is not BROADSIDE or self.measure == "rmspe":
                raise InputError("sin θ is a unit for a line array, and not for RMSPE. Use `deg` or `rad`.")
            change = np.abs(np.sin(np.radians(estimate)) - np.sin(np.radians(truth)))[:, :, 0]
            return np.asarray(change if self.unit == "sin" else np.pi * change)
        sizes = space.distance(estimate, truth)
        if self.measure == "rmspe" and space is BROADSIDE:  # modulo 180°, under the best assignment for that
            sizes = AZIMUTH.distance(match(list(2 * estimate), 2 * truth, AZIMUTH), 2 * truth) / 2
        return sizes if self.unit == "deg" else np.radians(sizes)

    def of_trials(self, errors: Real) -> Real:
        """What is averaged over the trials."""
        squares = np.mean(errors**2, axis=1)
        return np.asarray({"mae": errors.mean(axis=1), "rmspe": np.sqrt(squares)}.get(self.measure, squares))

    def interval(self, values: Real) -> intervals.Interval:
        """All of them are means of positive, skewed values."""
        root, low, high = intervals.root_mean(values)
        return (root, low, high) if self.measure == "rmse" else (root**2, low**2, high**2)


def measure_of(keywords: Mapping[str, Any]) -> Measure:
    try:
        return Measure.model_validate(keywords)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"the score's `{first['loc'][0]}`: {first['msg']}.") from None
