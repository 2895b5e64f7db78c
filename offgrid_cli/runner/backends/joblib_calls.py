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
    """Cancel the remaining work of a `joblib.Parallel` call. `outputs` is the generator of results that it returned.

    joblib cancels the work when an exception is raised inside that generator, so one is thrown in and caught again.
    Closing the generator would also cancel the work, but joblib would then warn the user about unused results.
    """
    with suppress(_ResultsNotNeededError):
        outputs.throw(_ResultsNotNeededError())
