"""Types that every layer shares."""

from enum import StrEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.floating[Any]]
Complex = NDArray[np.complexfloating[Any, Any]]
Integers = NDArray[np.integer[Any]]

BYTES_PER_COMPLEX = 16


class Status(StrEnum):
    """How a solve ended. The last two give no angles."""

    OK = "ok"  # a direct method, with nothing to converge
    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration_limit"
    STALLED = "stalled"
    INFEASIBLE = "infeasible"
    FAILED = "failed"


UNCONVERGED = (Status.ITERATION_LIMIT, Status.STALLED)
