"""The summary as a LaTeX table."""

import re

from offgrid_cli.figures.tabulate import Sheet
from offgrid_cli.folder.csv_values import is_number

ESCAPES = str.maketrans(
    {mark: f"\\{mark}" for mark in "&%$#_{}"}
    | {"[": "{[}", "]": "{]}", "*": "{*}", "\\": r"\textbackslash{}", "~": r"\textasciitilde{}"}
    | {
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': r"\texttt{\char34}",
    }
    | {"°": r"$^\circ$", "–": "--", "−": "$-$", "ℓ": r"$\ell$"}
    | {
        letter: f"$\\{name}$"
        for letter, name in zip(
            "αβγδεηθλμρστ",
            [
                "alpha",
                "beta",
                "gamma",
                "delta",
                "epsilon",
                "eta",
                "theta",
                "lambda",
                "mu",
                "rho",
                "sigma",
                "tau",
            ],
            strict=True,
        )
    }
)
ROWS_ON_A_PAGE = 40


def _one_line(text: str) -> str:
    """What followed a line break would leave its comment, and be run."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", text)


def escape(text: str) -> str:
    return "-{}-".join(part.translate(ESCAPES) for part in _one_line(text).split("--"))  # two hyphens are no dash


def _number(text: str) -> str:
    text = re.sub(r"e([-+]\d+)", lambda match: rf"$\times 10^{{{int(match[1])}}}$", escape(text))
    return re.sub(r"(?<![-{])-(?=\d)", "$-$", text)


def latex_table(sheet: Sheet, notes: list[str]) -> str:
    """To be read with \\input. Long tables break across pages."""
    names = sheet.text_columns
    environment = "tabular" if len(sheet.rows) <= ROWS_ON_A_PAGE else "longtable"
    body = [
        " & ".join(
            [
                *(
                    _number(cell) if is_number(cell) and place < names - 1 else escape(cell)
                    for place, cell in enumerate(row[:names])
                ),
                *map(_number, row[names:]),
            ]
        )
        + r" \\"
        for row in sheet.rows
    ]
    needs = ["booktabs"] + ["longtable"] * (environment == "longtable")
    comments = [f"Needs \\usepackage{{{','.join(needs)}}}."]
    if any(ord(letter) > 0x24F for line in body for letter in line):
        comments.append("Some labels need XeLaTeX or LuaLaTeX and a font that has their letters (xeCJK for Chinese).")
    lines = [
        *(f"% {_one_line(comment)}" for comment in (*comments, *notes)),
        r"\begingroup\footnotesize\setlength{\tabcolsep}{4pt}",
        rf"\begin{{{environment}}}{{{'l' * names}{'r' * (len(sheet.headings) - names)}}}",
        r"\toprule",
        " & ".join(map(escape, sheet.headings)) + r" \\",
        r"\midrule" + (r" \endhead" if environment == "longtable" else ""),
        *body,
        r"\bottomrule",
        rf"\end{{{environment}}}",
        r"\endgroup",
    ]
    return "\n".join(lines) + "\n"
