"""Converting values to the cells of a CSV file, and back. A user's text must stay text in a spreadsheet."""

import math
from typing import Any

# A spreadsheet takes a cell that starts with one of the first four for a formula. A text that itself starts with an
# apostrophe also gets one more, so that reading can always remove exactly one.
FORMULA_STARTS = ("=", "+", "-", "@", "'")


def text_cell(text: str) -> str:
    """Return `text` as a CSV cell on one line, in quotes if it needs them.

    Text that looks like a formula gets an apostrophe in front, so that a spreadsheet does not run it.
    """
    text = " ".join(text.splitlines())
    text = text.encode(errors="replace").decode()  # Characters that UTF-8 cannot encode become question marks.
    if text.lstrip().startswith(FORMULA_STARTS):
        text = "'" + text
    if any(character in text for character in ',";\t'):
        return '"' + text.replace('"', '""') + '"'
    return text


def unescape_cell(cell: str) -> str:
    """Remove the apostrophe that `text_cell` puts before text that looks like a spreadsheet formula."""
    if cell.startswith("'") and cell[1:].lstrip().startswith(FORMULA_STARTS):
        return cell[1:]
    return cell


def value_cell(text: str) -> str:
    """Return the text of a swept value as a CSV cell. A number such as -5 is not escaped, so it stays a number."""
    return text if is_number(text) else text_cell(text)


def number_cell(value: Any) -> str:
    """Return a number as a CSV cell, which is empty for NaN.

    Twelve significant digits resolve any error of interest, and leave out the last digits, which depend on rounding.
    """
    return "" if math.isnan(value) else f"{value:.12g}"


def is_number(text: str) -> bool:
    """Return whether `text` is a finite number. Python would also accept `1_000`, but spreadsheets do not."""
    try:
        return math.isfinite(float(text)) and "_" not in text
    except ValueError:
        return False
