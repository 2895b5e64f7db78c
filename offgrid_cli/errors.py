"""What the package raises and warns of when its input is at fault."""

import difflib
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the cause and the mend; the command line exits with status 2."""


class RunError(RuntimeError):
    """A fault outside the input, such as a full disk. The command line exits with status 1."""


class OffgridWarning(UserWarning):
    """Input that can be used, but probably not as its author meant."""


def warn(message: str) -> None:
    warnings.warn(message, OffgridWarning, stacklevel=2)


def suggest(word: str, choices: Iterable[str]) -> str:
    """The mend for an unknown name: the nearest known one, or else all of them."""
    known = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), known, n=1, cutoff=0.65)
    if nearest:
        return f"Did you mean `{known[nearest[0]]}`?"
    return f"Choose from: {', '.join(known.values())}."
