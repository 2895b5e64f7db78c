"""What the package raises and warns of when its input is at fault."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class InputError(ValueError):
    """Bad input. The message names the cause and the mend; the command line exits with status 2."""


class RunError(RuntimeError):
    """A fault outside the input, such as a full disk. The command line exits with status 1."""


class OffgridWarning(UserWarning):
    """Input that can be used, but probably not as its author meant."""


def warn(message: str) -> None:
    if (collected := _collected.get()) is None:
        warnings.warn(message, OffgridWarning, stacklevel=2)
    elif message not in collected:
        collected.append(message)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Holds this package's warnings back in a list. If an error follows, they are given after all."""
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    except BaseException:
        _collected.reset(token)
        for message in collected:
            warn(message)
        raise
    else:
        _collected.reset(token)


def suggest(word: str, choices: Iterable[str]) -> str:
    """The mend for an unknown name: the nearest known one, or else all of them."""
    known = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), known, n=1, cutoff=0.65)
    if nearest:
        return f"Did you mean `{known[nearest[0]]}`?"
    return f"Choose from: {', '.join(known.values())}."
