"""The results of one method on some trials of one point."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields

import numpy as np

from offgrid_cli.types import Integers, Real, Status

# A status is stored as its place here, so new ones go at the end.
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
LOCATION_ARRAYS = ("truth", "estimate", "optimum")


@dataclass
class Outcomes:
    """n trials in ascending order. A missing number is NaN, or −1 among integers."""

    trial: Integers
    truth: Real  # n × K × P
    estimate: Real  # n × K × P, each matched to its source
    optimum: Real  # likewise: the angles at the exact optimum of the method's problem, if it stopped short
    found: Integers  # how many angles the method returned
    counted: Integers  # its estimate of K
    status: Integers
    iterations: Integers
    objective: Real
    gap: Real
    seconds: Real
    cpu_seconds: Real
    spectra: Real  # rows: the trial, then a value for each grid point
    traces: Real  # rows of TRACE_COLUMNS
    messages: dict[int, str]  # by trial

    @property
    def trials(self) -> range:
        return range(int(self.trial[0]), int(self.trial[-1]) + 1)

    def stretches(self, without: Sequence[int] = ()) -> Iterator["Outcomes"]:
        """Its runs of consecutive trials."""
        kept = np.flatnonzero(~np.isin(self.trial, without))
        for rows in np.split(kept, np.flatnonzero(np.diff(self.trial[kept]) > 1) + 1) if len(kept) else ():
            yield self.within(range(self.trial[rows[0]], self.trial[rows[-1]] + 1))

    def within(self, trials: range) -> "Outcomes":
        rows = slice(*np.searchsorted(self.trial, [trials.start, trials.stop]))
        arrays = {name: getattr(self, name)[rows] for name in ARRAYS}
        for name in ("spectra", "traces"):
            table = getattr(self, name)
            arrays[name] = table[(trials.start <= table[:, 0]) & (table[:, 0] < trials.stop)]
        return Outcomes(**arrays, messages={trial: text for trial, text in self.messages.items() if trial in trials})

    @classmethod
    def join(cls, parts: Sequence["Outcomes"]) -> "Outcomes":
        """The parts must follow each other."""
        arrays = {name: np.concatenate([getattr(outcomes, name) for outcomes in parts]) for name in ARRAYS}
        return cls(**arrays, messages={trial: text for outcomes in parts for trial, text in outcomes.messages.items()})


ARRAYS = tuple(field.name for field in fields(Outcomes) if field.name != "messages")
