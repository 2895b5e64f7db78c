"""A user's function as a method: it gets data of its own, and its answer is checked."""

import copy
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from pydantic import ValidationError

from offgrid_cli.errors import InputError, suggest
from offgrid_cli.methods.base import Estimate, Method, Options
from offgrid_cli.model.grid import Grid
from offgrid_cli.model.observation import Observation
from offgrid_cli.options import OptionSet, option
from offgrid_cli.types import Real, Status

BAND_KEYS = ("all_bins", "band", "bins")


class UserOptions(OptionSet):
    count: Literal["known", "aic", "mdl", "sorte", "auto", "own"] = option(
        "known", "With `own`, the function counts the sources itself and `num_sources` is M − 1."
    )


class BandOptions(Options):
    all_bins: bool = option(False, "Call the function once, with every frequency in `observation.bins`.")


class Foreign(ABC):
    """A function that is not Python's, and cannot touch the data."""

    is_computed = True
    """False if it only looks its answers up: then it has no time, and sees a band whole."""

    def reads_option(self, name: str) -> bool:
        return False

    @abstractmethod
    def expect(self, trials: Mapping[int, Observation], options: dict[str, Any]) -> None: ...

    @abstractmethod
    def __call__(self, observation: Observation, /, **options: Any) -> Any: ...


class UserMethod(Method[BandOptions]):
    serves_two_angles = True

    def __init__(
        self, function: Callable[..., Any], count: str, keywords: dict[str, Any], on_a_band: bool, reused: bool = False
    ) -> None:
        """Keywords that are `reused` from trial to trial are copied for each, if the function could change them."""
        self._copies = reused and any(isinstance(value, list | dict) for value in keywords.values())
        self._counts_itself = count == "own"
        ours, self._keywords = split_options(function, keywords, on_a_band)
        self._foreign = function if isinstance(function, Foreign) else None
        if self._foreign and not self._foreign.is_computed:
            self.is_timed, ours["all_bins"] = False, True
        try:
            super().__init__(BandOptions.model_validate(ours | {"count": "known" if self._counts_itself else count}))
        except ValidationError:
            raise InputError("write these options as in {all_bins: true, band: [500, 2000], bins: 10}.") from None
        self._function = function
        self.heeds_evidence = not self.options.all_bins
        _check_keywords(function, self._keywords)

    def expect(self, trials: Mapping[int, Observation]) -> None:
        if self._foreign:
            self._foreign.expect(trials, self._keywords)

    def estimate_wideband(self, bins: Sequence[Observation]) -> Estimate:
        return self.estimate(Observation.of_bins(bins)) if self.options.all_bins else super().estimate_wideband(bins)

    def estimate(self, observation: Observation) -> Estimate:
        # The next method must see the same data, whatever this one does to them.
        own = replace(observation) if self._foreign and not observation.band else observation.copy()
        if self._counts_itself:
            for one in (own, *own.band):
                one.num_sources = own.array.size - 1
        most = np.inf if self._counts_itself else own.num_sources
        result = self._function(own, **(copy.deepcopy(self._keywords) if self._copies else self._keywords))
        try:
            estimate = _tidy(result, observation.grid)
        except (TypeError, ValueError) as error:
            return Estimate.failure(f"returned {error}"[:300])
        if len(estimate.doas_deg) > most:
            return Estimate.failure(f"returned {len(estimate.doas_deg)} angles for {most} sources")
        if self._counts_itself:
            estimate.counted = len(estimate.doas_deg)
        return estimate


def split_options(
    function: Callable[..., Any], keywords: dict[str, Any], on_a_band: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options by which offgrid chooses the function's frequencies, and those that the function gets.

    A function keeps any option that it reads itself, whatever that name means to the built-in methods.
    """
    given = {name: keywords[name] for name in BAND_KEYS if name in keywords}
    if isinstance(function, Foreign):  # Its code may hide what it reads, and one field more in a struct does no harm.
        is_ours = {name: on_a_band and (name == "all_bins" or not function.reads_option(name)) for name in given}
        return {name: value for name, value in given.items() if is_ours[name]}, keywords
    ours = {name: value for name, value in given.items() if not _takes(function, name, value, on_a_band)}
    return ours, {name: value for name, value in keywords.items() if name not in ours}


def _takes(function: Callable[..., Any], name: str, value: Any, on_a_band: bool) -> bool:
    try:
        signature = inspect.signature(function)
        signature.bind_partial(None, **{name: None})
    except (TypeError, ValueError):
        return False
    asks_for_all_bins = name == "all_bins" and on_a_band and value in (True, False)
    return name in signature.parameters or not asks_for_all_bins


def withheld_by_release_0_2(function: Callable[..., Any], keywords: dict[str, Any], on_a_band: bool) -> list[str]:
    """The options that the function uses now, but did not get from that release."""
    if isinstance(function, Foreign):
        return [name for name in BAND_KEYS if name in keywords and function.reads_option(name)]
    gets_it = "all_bins" in split_options(function, keywords, on_a_band)[1]
    return ["all_bins"] if gets_it and "all_bins" not in inspect.signature(function).parameters else []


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


def _angles(given: Any) -> Real:
    try:
        angles = np.atleast_1d(np.squeeze(np.asarray(given)))
    except ValueError:
        raise ValueError("a ragged sequence, not a list of angles") from None
    if angles.dtype.kind not in "fiu":
        kind = "complex numbers" if angles.dtype.kind == "c" else type(given).__name__
        raise TypeError(f"{kind}, not angles in degrees")
    if angles.ndim > 1:
        raise ValueError(f"an array of shape {angles.shape}, not a list of angles")
    return angles.astype(float)


def _tidy(result: Any, grid: Grid) -> Estimate:
    """An Estimate whose every field has its declared type."""
    given, elevations = result if isinstance(result, Estimate) else Estimate(result), None
    if grid.elevation_span:
        if isinstance(result, tuple) and len(result) == 2:
            given = Estimate(result[0], elevations_deg=result[1])
        if given.elevations_deg is not None:
            elevations = _angles(given.elevations_deg)
        elif np.size(given.doas_deg):  # a 2 × 2 array could be either way round
            raise ValueError("no elevations. Return the tuple (azimuths, elevations), or an Estimate with both")
    doas = _angles(given.doas_deg)
    if elevations is not None and len(elevations) != len(doas):
        raise ValueError(f"{len(doas)} azimuths and {len(elevations)} elevations")
    if given.spectrum is not None and np.shape(given.spectrum) != (grid.size,):
        raise ValueError(f"a spectrum of shape {np.shape(given.spectrum)} for {grid.size} grid points")
    order = np.argsort(doas)

    def number(value: Any) -> float | None:
        return None if value is None else float(value)

    return Estimate(
        doas[order],
        elevations_deg=None if elevations is None else elevations[order],
        powers=np.asarray(given.powers, dtype=float)[order] if np.shape(given.powers) == doas.shape else None,  # type: ignore[arg-type]
        noise_power=number(given.noise_power),
        spectrum=None if given.spectrum is None else np.abs(given.spectrum).astype(float),
        status=Status(given.status),
        iterations=None if given.iterations is None else min(int(given.iterations), 2**62),
        objective=number(given.objective),
        gap=number(given.gap),
        message=str(given.message),
    )
