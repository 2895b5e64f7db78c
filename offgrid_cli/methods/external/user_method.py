"""A user's function as a method: it gets data of its own, and its answer is checked."""

import copy
import inspect
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from offgrid_cli.errors import InputError, suggest
from offgrid_cli.methods.base import Estimate, Method, Options
from offgrid_cli.model.observation import Observation
from offgrid_cli.options import OptionSet, option
from offgrid_cli.types import Status


class UserOptions(OptionSet):
    count: Literal["known", "aic", "mdl", "sorte", "auto", "own"] = option(
        "known", "With `own`, the function counts the sources itself and `num_sources` is M − 1."
    )


class UserMethod(Method[Options]):
    def __init__(
        self, function: Callable[..., Any], count: str, keywords: dict[str, Any], reused: bool = False
    ) -> None:
        """Keywords that are `reused` from trial to trial are copied for each, if the function could change them."""
        self._copies = reused and any(isinstance(value, list | dict) for value in keywords.values())
        self._counts_itself = count == "own"
        super().__init__(Options.model_validate({"count": "known" if self._counts_itself else count}))
        self._function, self._keywords = function, keywords
        _check_keywords(function, keywords)

    def estimate(self, observation: Observation) -> Estimate:
        own = observation.copy()  # the next method must see the same data, whatever this one does to them
        if self._counts_itself:
            own.num_sources = own.array.size - 1
        most = np.inf if self._counts_itself else own.num_sources
        result = self._function(own, **(copy.deepcopy(self._keywords) if self._copies else self._keywords))
        try:
            estimate = _tidy(result, observation.grid.N)
        except (TypeError, ValueError) as error:
            return Estimate.failure(f"returned {error}"[:300])
        if len(estimate.doas_deg) > most:
            return Estimate.failure(f"returned {len(estimate.doas_deg)} angles for {most} sources")
        if self._counts_itself:
            estimate.counted = len(estimate.doas_deg)
        return estimate


def _check_keywords(function: Callable[..., Any], keywords: dict[str, Any]) -> None:
    try:
        signature = inspect.signature(function)
    except ValueError:  # a compiled function need not have one
        return
    try:
        signature.bind(None, **keywords)
    except TypeError as error:
        names = list(signature.parameters)[1:]
        unknown = [name for name in keywords if name not in names]
        mend = suggest(unknown[0], names) if unknown and names else "It takes the observation, then the options."
        raise InputError(f"the function cannot be called with these options: {error}. {mend}") from None


def _tidy(result: Any, grid_points: int) -> Estimate:
    """An Estimate whose every field has its declared type."""
    given = result if isinstance(result, Estimate) else Estimate(result)
    try:
        doas = np.atleast_1d(np.squeeze(np.asarray(given.doas_deg)))
    except ValueError:
        raise ValueError("a ragged sequence, not a list of angles") from None
    if doas.dtype.kind not in "fiu":
        kind = "complex numbers" if doas.dtype.kind == "c" else type(given.doas_deg).__name__
        raise TypeError(f"{kind}, not angles in degrees")
    if doas.ndim > 1:
        raise ValueError(f"an array of shape {doas.shape}, not a list of angles")
    if given.spectrum is not None and np.shape(given.spectrum) != (grid_points,):
        raise ValueError(f"a spectrum of shape {np.shape(given.spectrum)} for {grid_points} grid points")
    order = np.argsort(doas)

    def number(value: Any) -> float | None:
        return None if value is None else float(value)

    return Estimate(
        doas[order].astype(float),
        powers=np.asarray(given.powers, dtype=float)[order] if np.shape(given.powers) == doas.shape else None,  # type: ignore[arg-type]
        noise_power=number(given.noise_power),
        spectrum=None if given.spectrum is None else np.abs(given.spectrum).astype(float),
        status=Status(given.status),
        iterations=None if given.iterations is None else min(int(given.iterations), 2**62),
        objective=number(given.objective),
        gap=number(given.gap),
        message=str(given.message),
    )
