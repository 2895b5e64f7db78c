"""What an unquoted value in a config means: a keyword, a number, a range, a list of numbers, or text.

This replaces the rules of YAML 1.1, which surprise people: there `1e-8` is text, `010` is eight, and `-10:5:20` is an
integer in base 60.
"""

import math
import re
from typing import Any

from offgrid_cli.study.reading.ranges import arithmetic_range
from offgrid_cli.text import PLAIN_SIGNS

# The most values in a config, once its ranges and aliases are expanded. A few nested aliases could make billions.
MAX_VALUES = 200_000
# Longer whole numbers are read as floats, because Python refuses to convert very long texts to ints.
MAX_INTEGER_CHARACTERS = 99

DIGITS = r"[0-9]+(?:_[0-9]+)*"
INTEGER = re.compile(rf"[-+]?{DIGITS}")
NUMBER = re.compile(rf"[-+]?(?:{DIGITS}\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
NULL_WORDS = ("", "~", "null")
KEYWORDS: dict[str, Any] = {
    **dict.fromkeys(NULL_WORDS, None),
    **dict.fromkeys(("true", "yes", "on"), True),
    **dict.fromkeys(("false", "no", "off"), False),
    ".nan": math.nan,
    ".inf": math.inf,
    "+.inf": math.inf,
    "-.inf": -math.inf,
}


def interpret_scalar(text: str) -> Any:
    """Return the value that an unquoted text in a config stands for.

    A keyword (`yes`, `null`) or a number gives that value. A MATLAB range (`0:2:10`), or several numbers and ranges
    with spaces between them, gives a list. Any other text is returned unchanged.
    """
    plain = text.translate(PLAIN_SIGNS).strip()
    if plain.lower() in KEYWORDS:
        return KEYWORDS[plain.lower()]
    if NUMBER.fullmatch(plain):
        return _parse_number(plain)
    words = plain.split()
    if not all(map(_is_number_or_range, words)):
        return text
    values: list[int | float] = []
    for word in words:
        values += _expand_number_or_range(word)
        if len(values) > MAX_VALUES:
            break  # The YAML reader counts the values, and refuses this many.
    return values


def _is_number_or_range(word: str) -> bool:
    """Return whether `word` is a number, `first:last` or `first:step:last`."""
    parts = word.split(":")
    return len(parts) <= 3 and all(map(NUMBER.fullmatch, parts))


def _expand_number_or_range(word: str) -> list[int | float]:
    """List the values of a single number, of `first:last` (in steps of 1), or of `first:step:last`."""
    numbers = [_parse_number(part) for part in word.split(":")]
    if len(numbers) == 1:
        return numbers
    step = numbers[1] if len(numbers) == 3 else 1
    return arithmetic_range(numbers[0], numbers[-1], step)


def _parse_number(text: str) -> int | float:
    """Read a number as an int if it has no decimal point or exponent, and otherwise as a float."""
    if INTEGER.fullmatch(text) and len(text) <= MAX_INTEGER_CHARACTERS:
        return int(text)
    return float(text)
