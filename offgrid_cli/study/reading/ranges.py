"""Ranges of values. They are computed in decimal arithmetic, so that 0:0.1:0.3 ends on exactly 0.3."""

from decimal import Decimal

from offgrid_cli.errors import InputError

# The most values in a range, points in a sweep, or named cases. It catches a mistyped step before memory is filled.
MAX_POINTS = 10_000
# A float holds every whole number up to about 9e15 exactly. Only whole values below this limit become ints.
EXACT_INTEGER_LIMIT = 10**15
# The ends and the step of a range must be smaller than this, which is safely below the largest float (1.8e308).
MAGNITUDE_LIMIT = 1e300


def arithmetic_range(first: float, last: float, step: float) -> list[int | float]:
    """Return first, first + step, first + 2 step, …, up to and including `last`."""
    start, stop, increment = _exact_decimals(first, last, step)
    if increment == 0:
        raise InputError("the step is 0, so the range never ends. Give a step such as 1.")
    num_steps = (stop - start) / increment
    if num_steps < 0:
        raise InputError(f"a step of {step} never gets from {first} to {last}. Change its sign, or swap the ends.")
    if num_steps >= MAX_POINTS:
        raise _too_many_values_error()
    return [_int_or_float(start + index * increment) for index in range(int(num_steps) + 1)]


def geometric_range(first: float, last: float, factor: float) -> list[int | float]:
    """Return first, first × factor, first × factor², …, up to and including `last`."""
    start, stop, ratio = _exact_decimals(first, last, factor)
    if not (0 < start <= stop and ratio > 1):
        raise InputError("a range with a factor needs 0 < `from` ≤ `to` and a factor above 1.")
    if (stop / start).ln() >= MAX_POINTS * ratio.ln():
        raise _too_many_values_error()
    values: list[int | float] = []
    while True:
        value = start * ratio ** len(values)
        if value > stop:
            return values
        values.append(_int_or_float(value))


def _exact_decimals(*values: float) -> list[Decimal]:
    """Convert a range's ends and step to decimals as they were typed: 0.1 becomes exactly one tenth.

    Raises InputError for anything that is not a finite number, including true and false.
    """
    for value in values:
        if not (type(value) in (int, float) and abs(value) < MAGNITUDE_LIMIT):
            raise InputError("a range's ends and step must be finite numbers, as in {from: -10, to: 10, step: 2}.")
    return [Decimal(repr(value)) for value in values]


def _int_or_float(value: Decimal) -> int | float:
    """Return a whole number as an int, and any other number (or a huge one) as a float."""
    if value == value.to_integral_value() and abs(value) < EXACT_INTEGER_LIMIT:
        return int(value)
    return float(value)


def _too_many_values_error() -> InputError:
    """Return the error to raise for a range that has more values than a sweep may have."""
    return InputError(f"the range has more than {MAX_POINTS:,} values, which is the limit. Take a larger step.")
