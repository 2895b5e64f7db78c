"""A user's subclass of `Method`, wrapped so that it gets data of its own and its answer is checked."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeGuard

import numpy as np

from offgrid_cli.errors import InputError, suggest
from offgrid_cli.methods.base import ANY_SPACE, AnyMethod, Capabilities, Method
from offgrid_cli.methods.common_options import Options
from offgrid_cli.methods.estimate import Estimate, TracePoint
from offgrid_cli.methods.external.answers import checked_answer
from offgrid_cli.methods.external.tracebacks import describe_error
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.response.plane_wave import PLANE_WAVE


def is_method_class(value: Any) -> TypeGuard[type[AnyMethod]]:
    """Return whether `value` is a subclass of `Method`, and not, for example, a plain function."""
    return isinstance(value, type) and issubclass(value, Method)


def check_method_class(method_class: type[AnyMethod]) -> None:
    """Raise an InputError if a subclass of `Method` lacks its `estimate`, or declares itself wrongly."""
    name, capabilities = method_class.__name__, method_class.capabilities
    if inspect.isabstract(method_class):
        raise InputError(f"the class {name} has no `estimate`. Define `estimate(self, observation)`.")
    if not (isinstance(method_class.options_type, type) and issubclass(method_class.options_type, Options)):
        raise InputError(
            f"the `options_type` of {name} must be a subclass of offgrid_cli.Options. Derive it from that."
        )
    if not isinstance(capabilities, Capabilities):
        raise InputError(
            f"the `capabilities` of {name} must be an offgrid_cli.Capabilities. Use that class, or leave them out."
        )
    if isinstance(capabilities.spaces, str) or not set(capabilities.spaces) <= set(ANY_SPACE):
        raise InputError(f"the `spaces` of {name} are {capabilities.spaces!r}. Give a tuple of some of {ANY_SPACE}.")
    if capabilities.needs is not None and capabilities.needs not in PLANE_WAVE.structure:
        advice = suggest(str(capabilities.needs), sorted(PLANE_WAVE.structure))
        raise InputError(
            f"{name} needs {capabilities.needs!r}, which is not a structure that an array can have. {advice}"
        )


class PluginMethod(Method[Options]):
    """Passes each call on to an instance of the user's class."""

    def __init__(self, method_class: type[AnyMethod], options: dict[str, Any]) -> None:
        """Make an instance of the user's class with options that have been checked. A fault raises an InputError."""
        super().__init__(method_class.options_type.model_validate(options))
        with _errors_named(f"{method_class.__name__}(options)"):
            self._method = method_class(self.options)
        self.capabilities = replace(self._method.capabilities, finds_talkers=False)

    def estimate(self, observation: Observation, **wanted: bool) -> Estimate:
        """Run the user's method on a copy of the observation, and return its answer after checking it.

        `wanted` may hold the flags `spectrum` and `trace`, which are passed on.
        """
        # The user's code may change its data, and the next method must still see the original.
        result = self._method.estimate(observation.copy(), **wanted)
        estimate = checked_answer(result, observation)
        if isinstance(result, Estimate):
            estimate.trace = [
                TracePoint(int(iteration), float(objective), float(dual), np.asarray(doas, float))
                for iteration, objective, dual, doas in result.trace
            ]
        return estimate

    def why_unsupported(self, setting: Setting) -> str | None:
        """Return the reason that the user's class gives for not applying to such data, or None if it applies."""
        with _errors_named("its `why_unsupported`"):
            return self._method.why_unsupported(setting)

    def count_sources(self, observation: Observation) -> int:
        """Return the number of sources that the user's class counts. The class gets its own copy of the data."""
        return int(self._method.count_sources(observation.copy()))

    def why_cannot_count(self, setting: Setting) -> str | None:
        """Return why the user's class cannot count the sources in such data, or None if it can."""
        with _errors_named("its `why_cannot_count`"):
            return self._method.why_cannot_count(setting)


@contextmanager
def _errors_named(what: str) -> Iterator[None]:
    """Turn an error of the user's code in the `with` block into an InputError, which says that `what` failed."""
    try:
        yield
    except Exception as error:
        raise InputError(f"{what} failed with {describe_error(error)}. Fix the class.") from None
