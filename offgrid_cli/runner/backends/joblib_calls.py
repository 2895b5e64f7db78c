"""What every call of `joblib.Parallel` needs, whichever backend it uses."""

from collections.abc import Generator
from contextlib import suppress
from typing import Any, NamedTuple


class JobResult(NamedTuple):
    """A result with the number of its job, which is needed because results come back in any order."""

    job_number: int
    result: Any


class _ResultsNotNeededError(Exception):
    """Thrown into joblib's generator of results to stop it."""


def abandon(outputs: Generator[Any, None, None]) -> None:
    """Stop a generator that `joblib.Parallel` returned, and cancel any work that it still has.

    Closing the generator would do the same, but joblib would then warn the user about unused results.
    """
    with suppress(_ResultsNotNeededError):
        outputs.throw(_ResultsNotNeededError())
