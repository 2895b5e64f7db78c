"""Values as the cells of a CSV file, and back. A user's text must stay text in a spreadsheet."""

from typing import Any

FORMULA_STARTS = ("=", "+", "-", "@", "'")


def text_cell(text: str) -> str:
    """An apostrophe keeps a spreadsheet from running what looks like a formula."""
    text = " ".join(text.splitlines()).encode(errors="replace").decode()
    text = "'" + text if text.lstrip().startswith(FORMULA_STARTS) else text
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',";\t') else text


def unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and cell[1:].lstrip().startswith(FORMULA_STARTS) else cell


def value_cell(text: str) -> str:
    """A swept value, which stays a number if it is one."""
    return text if is_number(text) else text_cell(text)


def number_cell(value: Any) -> str:
    """Twelve digits: far below any error of interest, and short of the ones that rounding decides."""
    return "" if value != value else f"{value:.12g}"


def is_number(text: str) -> bool:
    try:
        return abs(float(text)) < float("inf") and "_" not in text
    except ValueError:
        return False
