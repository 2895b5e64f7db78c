"""What the package raises and warns of when its input is at fault."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# How alike two names must be, from 0 to 1, for one to be suggested for the other. It is a little stricter than
# difflib's default of 0.6: a lower value catches worse typing errors, but also suggests unrelated names.
MIN_NAME_SIMILARITY = 0.65

# The list that `warn` adds to within `collecting_warnings`, and None outside it.
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class InputError(ValueError):
    """The input is wrong. The message names the cause and the fix, and the command line exits with status 2."""


class ModelError(InputError):
    """The user's own simulator, response or score is at fault. It stops a run, and is never a method's failure."""


class RunError(RuntimeError):
    """A fault outside the input, such as a full disk. The command line exits with status 1."""


class OffgridWarning(UserWarning):
    """Input that can be used, but probably not as its author meant."""


def warn(message: str) -> None:
    """Warn the user with an `OffgridWarning`.

    Inside a `with collecting_warnings()` block, the message is added to that block's list instead, unless the list
    already has it.
    """
    collected = _collected.get()
    if collected is None:
        warnings.warn(message, OffgridWarning, stacklevel=2)
    elif message not in collected:
        collected.append(message)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Collect the messages of `warn` in a list during a `with` block, instead of issuing them.

    If the block raises an exception, the messages are issued after all, because they may explain it.
    """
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
    """Return a sentence such as "Did you mean `music`?", which suggests the choice nearest to a mistyped `word`.

    If no choice is similar to the word, the sentence lists all the choices.
    """
    known = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), known, n=1, cutoff=MIN_NAME_SIMILARITY)
    if nearest:
        return f"Did you mean `{known[nearest[0]]}`?"
    return f"Choose from: {', '.join(known.values())}."
