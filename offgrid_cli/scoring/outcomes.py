"""The results of one method on some trials of one point."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from offgrid_cli.types import Integers, Real, Status

# A status is stored as its index in this tuple, so new ones go at the end.
STATUSES = (
    Status.OK,
    Status.CONVERGED,
    Status.ITERATION_LIMIT,
    Status.STALLED,
    Status.INFEASIBLE,
    Status.FAILED,
)
CODES = {status: code for code, status in enumerate(STATUSES)}
TRACE_COLUMNS = ("trial", "iteration", "objective", "dual", "error")
LOCATION_ARRAYS = ("truth", "estimate", "optimum")  # the fields of `Outcomes` that are n × K × P
NUMBERED_ARRAYS = ("spectra", "traces", "miscounts")  # the fields whose first column says which trial a row is of


@dataclass
class Outcomes:
    """The results of one method on n trials, in ascending order of their numbers.

    Each array has a row for each trial, except those of NUMBERED_ARRAYS. A missing number is NaN, or −1 among integers.
    K is the largest number of sources, and a trial that has fewer ends in NaN.
    """

    trial: Integers
    """The number of each trial."""
    truth: Real
    """The true locations, n × K × P."""
    estimate: Real
    """The estimated locations, n × K × P, each matched to its source."""
    optimum: Real
    """In the same form, the locations at the exact optimum of the method's problem, if it stopped short of that."""
    found: Integers
    """How many locations the method returned."""
    num_sources: Integers
    """How many sources the data hold. That is more than `truth` has if some are not scored."""
    counted: Integers
    """The method's estimate of the number of sources."""
    status: Integers
    """An index into STATUSES."""
    iterations: Integers
    objective: Real
    gap: Real
    seconds: Real
    cpu_seconds: Real
    spectra: Real
    """A row for each spectrum that was kept: the trial's number, and then a value for each grid point."""
    traces: Real
    """A row of TRACE_COLUMNS for each iteration that was traced."""
    miscounts: Real
    """For a trial with too few or too many estimates, a row for each: the trial's number, and then the location."""
    messages: dict[int, str]
    """The messages, by the number of their trial."""

    @property
    def trials(self) -> range:
        """The range of trial numbers from the first to the last, including any that are missing in between."""
        return range(int(self.trial[0]), int(self.trial[-1]) + 1)

    def consecutive_parts(self, without: Sequence[int] = ()) -> Iterator["Outcomes"]:
        """Yield these results in parts whose trial numbers are consecutive, leaving out the trials in `without`.

        For example, trials 0 to 5 without trial 2 give one part with trials 0 and 1, and one with trials 3 to 5.
        """
        kept = self.trial[~np.isin(self.trial, without)]
        if len(kept) == 0:
            return
        after_gaps = np.flatnonzero(np.diff(kept) > 1) + 1
        for numbers in np.split(kept, after_gaps):
            yield self.within(range(numbers[0], numbers[-1] + 1))

    def within(self, trials: range) -> "Outcomes":
        """Return the results of those trials whose numbers lie in this range."""
        first_row, end_row = np.searchsorted(self.trial, [trials.start, trials.stop])
        arrays = {}
        for name in ARRAYS:
            values = getattr(self, name)
            if name in NUMBERED_ARRAYS:
                arrays[name] = values[(trials.start <= values[:, 0]) & (values[:, 0] < trials.stop)]
            else:
                arrays[name] = values[first_row:end_row]
        messages = {trial: text for trial, text in self.messages.items() if trial in trials}
        return Outcomes(**arrays, messages=messages)

    @classmethod
    def join(cls, parts: Sequence["Outcomes"]) -> "Outcomes":
        """Join the results of several parts into one. The parts must be in the order of their trials."""
        joined = cls.collect(parts, most_trials=sum(len(part.trial) for part in parts))
        assert joined is not None
        return joined

    @classmethod
    def collect(cls, parts: Iterable["Outcomes"], most_trials: int) -> "Outcomes | None":
        """Join parts that have at most `most_trials` trials in all, or return None if there are no parts.

        Each part is copied as it comes, so an iterator need hold only one at a time.
        """
        arrays: dict[str, Any] = {}
        numbered: dict[str, list[Real]] = {name: [] for name in NUMBERED_ARRAYS}
        messages: dict[int, str] = {}
        filled = 0
        for part in parts:
            for name in ARRAYS:
                values = getattr(part, name)
                if name in NUMBERED_ARRAYS:
                    numbered[name].append(values)
                    continue
                if name not in arrays:
                    arrays[name] = np.empty((most_trials, *values.shape[1:]), values.dtype)
                if name in LOCATION_ARRAYS:
                    arrays[name], values = padded_to_most_sources([arrays[name], values])
                arrays[name][filled : filled + len(values)] = values
            messages.update(part.messages)
            filled += len(part.trial)
        if not arrays:
            return None
        arrays = {name: values[:filled] for name, values in arrays.items()}
        arrays |= {name: np.concatenate(blocks) for name, blocks in numbered.items()}
        return cls(**arrays, messages=messages)


def padded_to_most_sources(parts: Sequence[Real]) -> list[Real]:
    """Return arrays of locations, each … × K × P, after adding sources of NaN until all have the same K."""
    most = max(part.shape[-2] for part in parts)
    padded = []
    for part in parts:
        if part.shape[-2] < most:
            padding = np.full((*part.shape[:-2], most - part.shape[-2], part.shape[-1]), np.nan)
            part = np.concatenate([part, padding], axis=-2)
        padded.append(part)
    return padded


def is_source(truth: Real) -> NDArray[np.bool_]:
    """Return, as trials × K, which entries of the true locations are sources, and not the padding of a trial."""
    return np.asarray(~np.isnan(truth[:, :, 0]))


def mean_over_sources(values: Real, truth: Real) -> Real:
    """Return each trial's mean of `values`, which are trials × K, over the sources that the trial has."""
    present = is_source(truth)
    return np.asarray(np.sum(np.where(present, values, 0), axis=1) / present.sum(axis=1))


# The names of the fields of `Outcomes` that are arrays.
ARRAYS = tuple(field.name for field in fields(Outcomes) if field.name != "messages")
