"""A user's Python function with its options, in a form that can travel to a worker."""

import copy
import inspect
import traceback
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import offgrid_cli
from offgrid_cli.errors import InputError, ModelError, suggest
from offgrid_cli.methods.external.python_code import PythonCode


class UserFunction:
    """Calls `function(*arguments, **options)`.

    Parameters
    ----------
    code
        Where the function is.
    options
        The keywords from the config.
    arguments
        The names that the docs give to its first arguments, such as ("scene", "rng").
    extras
        The names of further keywords, such as "rng". The function gets one only if it has a parameter of that name,
        and the config has no such option.

    Raises
    ------
    InputError
        If the function cannot be called in that way.
    """

    def __init__(
        self, code: PythonCode, options: dict[str, Any], arguments: tuple[str, ...], extras: tuple[str, ...] = ()
    ) -> None:
        self.code = code
        self._options = options
        self._has_containers = any(isinstance(value, list | dict) for value in options.values())
        self.wanted_extras = self._check_signature(arguments, extras)

    def _check_signature(self, arguments: tuple[str, ...], extras: tuple[str, ...]) -> list[str]:
        """Raise an InputError unless the function takes the arguments and options. Return the extras that it takes."""
        try:
            signature = inspect.signature(self._function)
        except ValueError:  # A compiled function need not have a signature.
            return []
        later_names = list(signature.parameters)[len(arguments) :]
        wanted_extras = [name for name in extras if name in later_names and name not in self._options]
        try:
            signature.bind(*arguments, **dict.fromkeys(wanted_extras), **self._options)
        except TypeError as error:
            name = self.code.attribute
            takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in signature.parameters.values())
            unknown = [] if takes_any else [option for option in self._options if option not in later_names]
            if unknown and later_names:
                raise InputError(f"`{name}` has no option `{unknown[0]}`. {suggest(unknown[0], later_names)}") from None
            call = ", ".join([*arguments, *(f"{option}=…" for option in self._options)])
            raise InputError(
                f"`{name}` cannot be called as {name}({call}): {error}. Change its parameters, or write its options as "
                f"in {{function: {self.code.reference}, option: 1}}."
            ) from None
        return wanted_extras

    @cached_property
    def _function(self) -> Callable[..., Any]:
        """The function itself. Its file is run at the first use in each process."""
        return self.code.load()

    def __getstate__(self) -> dict[str, Any]:
        """Return what is sent to a worker, which loads the function from its source."""
        return {name: value for name, value in vars(self).items() if name != "_function"}

    @property
    def identity(self) -> list[Any]:
        """Plain data that change whenever the function's code or its options do."""
        return [self.code.fingerprint, self.code.attribute, self._options]

    def __call__(self, *arguments: Any, **extras: Any) -> Any:
        """Call the function. It gets its own copy of any list among the options, so that no call changes the next."""
        options = copy.deepcopy(self._options) if self._has_containers else self._options
        return self._function(*arguments, **extras, **options)


def error_with_traceback(heading: str, error: BaseException) -> ModelError:
    """Return the error that stops a run because the user's code raised `error`.

    Its message is `heading`, followed by the traceback from the user's first line on. The traceback is put in as text,
    because that is all that survives the way back from a worker.
    """
    own_folder = str(Path(offgrid_cli.__file__).parent)
    frames = error.__traceback__
    while frames is not None and frames.tb_frame.f_code.co_filename.startswith(own_folder):
        frames = frames.tb_next
    lines = traceback.format_exception(type(error), error, frames)
    return ModelError(f"{heading}:\n{''.join(lines).rstrip()}")
