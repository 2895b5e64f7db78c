"""A user's function as a method: it gets data of its own, and its answer is checked."""

import copy
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Literal

from pydantic import ValidationError

from offgrid_cli.errors import InputError, suggest
from offgrid_cli.methods.base import ANY_SPACE, Capabilities, Method
from offgrid_cli.methods.common_options import Options
from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.external.answers import checked_answer
from offgrid_cli.model.observation import Observation
from offgrid_cli.options import OptionSet, option

BAND_KEYS = ("all_bins", "band", "bins")


class UserOptions(OptionSet):
    count: Literal["known", "aic", "mdl", "sorte", "auto", "own"] = option(
        "known", "With `own`, the function counts the sources itself and `num_sources` is M − 1."
    )


class BandOptions(Options):
    all_bins: bool = option(False, "Call the function once, with every frequency in `observation.bins`.")


class ForeignFunction(ABC):
    """A function that runs outside Python, and so cannot change the observation."""

    capabilities: ClassVar[Capabilities]

    def reads_option(self, name: str) -> bool:
        """Return whether the function's source appears to read the option `name`. The default answer is False."""
        return False

    @abstractmethod
    def prefetch(self, trials: Mapping[int, Observation], options: dict[str, Any]) -> None:
        """Prepare for the calls that come next. `trials` maps each trial's number to its observation."""

    @abstractmethod
    def __call__(self, observation: Observation, /, **options: Any) -> Any: ...


class UserMethod(Method[BandOptions]):
    """Calls `function(observation, **options)`."""

    capabilities = Capabilities(spaces=ANY_SPACE)

    def __init__(
        self, function: Callable[..., Any], options: dict[str, Any], has_frequencies: bool, copies_options: bool
    ) -> None:
        """Wrap a user's function, and separate the options that offgrid applies from those that the function gets.

        `has_frequencies` says whether the data's frequencies are known. With `copies_options`, each call gets its own
        copy of any list or mapping among the options, so that one trial cannot change them for the next.
        """
        count = options.get("count", "known")
        keywords = {name: value for name, value in options.items() if name != "count"}
        band_options, self._keywords = split_options(function, keywords, has_frequencies)
        self._counts_itself = count == "own"
        try:
            super().__init__(BandOptions(**band_options, count="known" if self._counts_itself else count))
        except ValidationError:
            raise InputError("write these options as in {all_bins: true, band: [500, 2000], bins: 10}.") from None
        _check_keywords(function, self._keywords)
        self._function = function
        self._copies_options = copies_options and any(isinstance(value, list | dict) for value in keywords.values())
        self._foreign = function if isinstance(function, ForeignFunction) else None
        if self._foreign:
            self.capabilities = self._foreign.capabilities
        if self.options.all_bins:
            self.capabilities = replace(self.capabilities, fits_band=True, wants_every_bin=True)

    def prefetch(self, trials: Mapping[int, Observation]) -> None:
        """Pass the coming trials to a function that runs outside Python, so that it can prepare without being timed."""
        if self._foreign:
            self._foreign.prefetch(trials, self._keywords)

    def estimate(self, observation: Observation) -> Estimate:
        """Call the user's function on a copy of the observation, and return its answer after checking it.

        With `count: own`, the function is told that there is one source fewer than there are sensors, which hides the
        true number.
        """
        # The user's code may change its data, and the next method must still see the original. Code outside Python
        # cannot reach the arrays, so for one frequency a shallow copy is enough.
        given = replace(observation) if self._foreign and not observation.band else observation.copy()
        keywords = copy.deepcopy(self._keywords) if self._copies_options else self._keywords
        if self._counts_itself:  # The true number must not reach the function.
            for part in (given, *given.band):
                part.num_sources = given.array.size - 1
        return checked_answer(self._function(given, **keywords), observation, is_counted=self._counts_itself)


def split_options(
    function: Callable[..., Any], keywords: dict[str, Any], has_frequencies: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return two dictionaries: the options that offgrid applies, and the options that are passed to a user's function.

    offgrid applies only `all_bins`, `band` and `bins`, which choose the frequencies. But a function keeps an option
    that it reads itself: `def fit(observation, bins)` gets `bins`, and offgrid then ignores that option.
    `has_frequencies` says whether the data's frequencies are known.
    """
    for_offgrid = {}
    for name in BAND_KEYS:
        if name not in keywords:
            continue
        if isinstance(function, ForeignFunction):
            is_for_offgrid = has_frequencies and (name == "all_bins" or not function.reads_option(name))
        else:
            is_for_offgrid = not _takes_option(function, name, keywords[name], has_frequencies)
        if is_for_offgrid:
            for_offgrid[name] = keywords[name]
    if isinstance(function, ForeignFunction):
        # Code outside Python gets every option. Reading its source can miss a use, and an extra option is harmless.
        return for_offgrid, keywords
    return for_offgrid, {name: value for name, value in keywords.items() if name not in for_offgrid}


def _takes_option(function: Callable[..., Any], name: str, value: Any, has_frequencies: bool) -> bool:
    """Return whether the option `name` (`all_bins`, `band` or `bins`) goes to a user's Python function, not to offgrid.

    The function gets the option if it has a parameter of that name, or if it takes `**options`. In the second case
    there is one exception: `all_bins: true` or `false` is meant for offgrid if the data have known frequencies.
    """
    try:
        signature = inspect.signature(function)
        signature.bind_partial(None, **{name: None})
    except (TypeError, ValueError):
        return False
    asks_for_all_bins = name == "all_bins" and has_frequencies and value in (True, False)
    return name in signature.parameters or not asks_for_all_bins


def withheld_by_release_0_2(
    function: Callable[..., Any], label: str, keywords: dict[str, Any], has_frequencies: bool
) -> list[str]:
    """Return a sentence for each option that a user's function gets now, but did not get from release 0.2.

    That release kept `all_bins`, `band` and `bins` from an Octave function, and `all_bins` from a Python function's
    `**options`. `label` names the method in the sentences.
    """
    names = []
    if isinstance(function, ForeignFunction):
        names = [name for name in BAND_KEYS if name in keywords and function.reads_option(name)]
    else:
        _, passed = split_options(function, keywords, has_frequencies)
        if "all_bins" in passed and "all_bins" not in inspect.signature(function).parameters:
            names = ["all_bins"]
    return [f"release 0.2 did not pass the option `{name}` to `{label}`" for name in names]


def _check_keywords(function: Callable[..., Any], keywords: dict[str, Any]) -> None:
    """Raise an InputError unless the function can be called with an observation and these keywords."""
    try:
        signature = inspect.signature(function)
    except ValueError:  # A compiled function need not have a signature.
        return
    try:
        signature.bind(None, **keywords)
    except TypeError as error:
        names = list(signature.parameters)[1:]
        unknown = [name for name in keywords if name not in names]
        advice = suggest(unknown[0], names) if unknown and names else "It takes the observation, then the options."
        raise InputError(f"the function cannot be called with these options: {error}. {advice}") from None
