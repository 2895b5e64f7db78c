"""The summary as a LaTeX table."""

import re

from offgrid_cli.figures.tabulate import Sheet
from offgrid_cli.folder.csv_values import is_number

SPECIAL_CHARACTERS = {
    "&": r"\&", "%": r"\%", "$": r"\$", "#": r"\#", "_": r"\_", "{": r"\{", "}": r"\}",
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': r"\texttt{\char34}",
    # At the start of a row, these would be read as arguments of the \\ that ends the row before.
    "[": "{[}", "]": "{]}", "*": "{*}",
}  # fmt: skip
SYMBOLS = {
    "°": r"$^\circ$", "–": "--", "−": "$-$", "ℓ": r"$\ell$",
    "α": r"$\alpha$", "β": r"$\beta$", "γ": r"$\gamma$", "δ": r"$\delta$", "ε": r"$\epsilon$", "η": r"$\eta$",
    "θ": r"$\theta$", "λ": r"$\lambda$", "μ": r"$\mu$", "ρ": r"$\rho$", "σ": r"$\sigma$", "τ": r"$\tau$",
}  # fmt: skip
ESCAPES = str.maketrans(SPECIAL_CHARACTERS | SYMBOLS)
MAX_ROWS_ON_A_PAGE = 40  # About this many rows fit on a page. A longer table must be able to break across pages.
LAST_LATIN_CHARACTER = 0x24F  # the end of Unicode's Latin Extended-B. Later letters need a Unicode engine.


def latex_table(sheet: Sheet, notes: list[str]) -> str:
    """Return a table as LaTeX code, to be included with \\input. The `notes` become comments above it."""
    is_long = len(sheet.rows) > MAX_ROWS_ON_A_PAGE
    environment = "longtable" if is_long else "tabular"
    packages = "booktabs,longtable" if is_long else "booktabs"
    rows = [_format_row(row, sheet.text_columns) for row in sheet.rows]
    comments = [f"Needs \\usepackage{{{packages}}}."]
    if any(ord(character) > LAST_LATIN_CHARACTER for character in "".join(rows)):
        comments.append("Some labels need XeLaTeX or LuaLaTeX and a font that has their letters (xeCJK for Chinese).")
    alignments = "l" * sheet.text_columns + "r" * (len(sheet.headings) - sheet.text_columns)
    lines = [f"% {_on_one_line(comment)}" for comment in comments + notes]
    lines += [
        r"\begingroup\footnotesize\setlength{\tabcolsep}{4pt}",
        rf"\begin{{{environment}}}{{{alignments}}}",
        r"\toprule",
        " & ".join(map(_escape, sheet.headings)) + r" \\",
        r"\midrule \endhead" if is_long else r"\midrule",
        *rows,
        r"\bottomrule",
        rf"\end{{{environment}}}",
        r"\endgroup",
    ]
    return "\n".join(lines) + "\n"


def _format_row(cells: list[str], text_columns: int) -> str:
    """Return one row of the summary in LaTeX.

    The first `text_columns` cells are the swept values and then the method's name. The other cells are scores.
    """
    method_column = text_columns - 1
    formatted = []
    for column, cell in enumerate(cells):
        is_score = column > method_column
        is_swept_number = column < method_column and is_number(cell)
        formatted.append(_format_numbers(cell) if is_score or is_swept_number else _escape(cell))
    return " & ".join(formatted) + r" \\"


def _on_one_line(text: str) -> str:
    """Replace line breaks and control characters by spaces, so that no text escapes from a LaTeX comment."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", text)


def _escape(text: str) -> str:
    """Return LaTeX code that prints `text` literally, on one line."""
    parts = _on_one_line(text).split("--")
    return "-{}-".join(part.translate(ESCAPES) for part in parts)  # LaTeX would join two hyphens into a dash.


def _format_numbers(text: str) -> str:
    """Return LaTeX code for a cell of numbers, with real minus signs, and with 1e-05 written as 1 × 10⁻⁵."""
    text = re.sub(r"e([-+]\d+)", lambda match: rf"$\times 10^{{{int(match[1])}}}$", _escape(text))
    # A hyphen before a digit is a minus sign, unless it ends a dash or is already inside an exponent.
    return re.sub(r"(?<![-{])-(?=\d)", "$-$", text)
