"""Ranges of values, worked out in decimal so that 0:0.1:0.3 ends on 0.3."""

from decimal import Decimal
from itertools import count, takewhile

from offgrid_cli.errors import InputError

MAX_POINTS = 10_000


def stepped(first: float, last: float, step: float) -> list[int | float]:
    start, stop, stride = _decimals(first, last, step)
    if not stride:
        raise InputError("the step is 0, so the range never ends. Give a step such as 1.")
    steps = (stop - start) / stride
    if steps < 0:
        raise InputError(f"a step of {step} never gets from {first} to {last}. Change its sign, or swap the ends.")
    if steps >= MAX_POINTS:
        raise _too_many()
    return [_number(start + i * stride) for i in range(int(steps) + 1)]


def multiplied(first: float, last: float, factor: float) -> list[int | float]:
    start, stop, ratio = _decimals(first, last, factor)
    if not (0 < start <= stop and ratio > 1):
        raise InputError("a range with a factor needs 0 < `from` ≤ `to` and a factor above 1.")
    if (stop / start).ln() >= MAX_POINTS * ratio.ln():
        raise _too_many()
    return [_number(value) for value in takewhile(lambda value: value <= stop, (start * ratio**i for i in count()))]


def _decimals(*values: float) -> list[Decimal]:
    if not all(type(value) in (int, float) and abs(value) < 1e300 for value in values):
        raise InputError("a range's ends and step must be finite numbers, as in {from: -10, to: 10, step: 2}.")
    return [Decimal(repr(value)) for value in values]


def _number(value: Decimal) -> int | float:
    return int(value) if value == value.to_integral_value() and abs(value) < 10**15 else float(value)


def _too_many() -> InputError:
    return InputError(f"the range has more than {MAX_POINTS:,} values, which is the limit. Take a larger step.")
