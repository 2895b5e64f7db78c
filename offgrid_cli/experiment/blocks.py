"""The results of one method on some trials of one point."""

from collections.abc import Sequence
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


@dataclass
class Block:
    """n trials in ascending order. A missing number is NaN, or −1 among integers."""

    trial: Integers
    truth: Real  # n × K
    estimate: Real  # n × K, each matched to its source
    found: Integers  # how many angles the method returned
    counted: Integers  # its estimate of K
    status: Integers
    iterations: Integers
    objective: Real
    gap: Real
    seconds: Real
    spectra: Real  # rows: the trial, then a value for each grid point
    traces: Real  # rows: trial, iteration, objective, dual, relative error of the angles
    messages: dict[int, str]  # by trial

    @classmethod
    def join(cls, blocks: Sequence["Block"]) -> "Block":
        """The blocks must follow each other."""
        arrays = {name: np.concatenate([getattr(block, name) for block in blocks]) for name in ARRAYS}
        return cls(**arrays, messages={trial: text for block in blocks for trial, text in block.messages.items()})


ARRAYS = tuple(field.name for field in fields(Block) if field.name != "messages")
