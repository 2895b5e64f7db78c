"""I and Q: the in-phase and quadrature parts of a complex sample I + jQ, where a file stores them apart."""

from collections.abc import Sequence
from typing import NamedTuple

from offgrid_cli.headers import Heading

IN_PHASE_WORDS = {"i", "re", "real"}
QUADRATURE_WORDS = {"q", "im", "imag", "imaginary"}


class IqColumns(NamedTuple):
    """The indices of the real columns that make complex channels: channel n is `in_phase[n]` and `quadrature[n]`."""

    in_phase: list[int]
    quadrature: list[int]


def find_iq_columns(headings: Sequence[Heading]) -> IqColumns | None:
    """Return which columns a header such as `I1,Q1,I2,Q2` names as real parts (I), and which as imaginary parts (Q).

    The result is None unless every column is named as exactly one of the two, and there are as many of each.
    """
    in_phase = [index for index, heading in enumerate(headings) if heading.has(IN_PHASE_WORDS)]
    quadrature = [index for index, heading in enumerate(headings) if heading.has(QUADRATURE_WORDS)]
    each_is_named_once = sorted(in_phase + quadrature) == list(range(len(headings)))
    if in_phase and each_is_named_once and len(in_phase) == len(quadrature):
        return IqColumns(in_phase, quadrature)
    return None
