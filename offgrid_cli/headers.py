"""The header of a text table, as people and spreadsheets write it. Every table that we read goes through here.

A header is the line that names the columns, and a heading is one of its cells. The lines above it are titles.
"""

import csv
import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

DELIMITERS = (";", "\t", ",", "|", " ")  # If two of them fit a file equally well, the earlier one is used.
COMMENT_MARKS = "#%/"
# How far down a header is looked for. It leaves room for a few titles, and gives up soon on a file with no header.
MAX_HEADER_LINE = 10

SENSOR_WORDS = {"channel", "chan", "ch", "sensor", "mic", "microphone", "antenna", "ant", "element", "rx", "port"}
COUNTER_WORDS = {"no", "nr", "num", "number", "id", "idx", "index", "row", "unnamed", "trial", "set", "run", "case"}
TIME_WORDS = {"sample", "snapshot", "time", "timestamp", "seconds"}
DEGREE_WORDS = {"deg", "degree", "degrees", "grad"}  # `Grad` is German for degree.
RADIAN_WORDS = {"rad", "rads", "radian", "radians"}


@dataclass(frozen=True)
class Heading:
    """One cell of a header, such as `Phase (deg)`."""

    text: str

    @cached_property
    def key(self) -> str:
        """The spelling under which headings are compared: `Estimate (deg)` becomes `estimate_deg`."""
        normalized = unicodedata.normalize("NFKC", self.text).lower().replace("°", " deg")
        runs_of_letters_and_digits = re.findall(r"[^\W_]+", normalized)
        return "_".join(runs_of_letters_and_digits)

    @cached_property
    def words(self) -> list[str]:
        """The heading's words, in lower case and without digits: `ch3 phaseDeg` has `ch`, `phase` and `deg`."""
        # A capital starts a new word only after two small letters, so that `dB` stays whole.
        spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", self.text)
        return re.findall(r"[^\W\d_]+", Heading(spaced).key)

    @property
    def number(self) -> int | None:
        """The first whole number in the heading, such as the 3 of `ch3`, or None if it has no digit."""
        digits = re.search(r"\d{1,9}", self.text)
        return int(digits[0]) if digits else None

    def has(self, words: Collection[str]) -> bool:
        """Return whether any word of the heading is one of `words`, which must be in lower case."""
        return any(word in words for word in self.words)

    def has_prefix(self, *prefixes: str) -> bool:
        """Return whether any word of the heading starts with one of `prefixes`, which must be in lower case."""
        return any(word.startswith(prefixes) for word in self.words)

    @property
    def labels_rows(self) -> bool:
        """Whether the column under this heading holds the rows' numbers, names or times, and so no data.

        That is true of `channel`, `time` and an empty heading. A heading with a number, such as `channel 3`, names one
        channel, and so its column holds data.
        """
        is_pandas_index = self.words == ["unnamed"]  # pandas calls its index `Unnamed: 0`.
        if self.number is not None and not is_pandas_index:
            return False
        return not self.words or self.words[0] in SENSOR_WORDS | COUNTER_WORDS | TIME_WORDS


def numbers_in(headings: Sequence[Heading]) -> list[int]:
    """Return the number in each heading that has one: `ch3`, `time` and `ch1` give [3, 1]."""
    return [heading.number for heading in headings if heading.number is not None]


def split_header(line: str, delimiter: str) -> list[Heading]:
    """Split the header line of a text table into its headings: `# x,y,,` gives `x` and `y`.

    A comment mark in front and empty cells at the end are left out.
    """
    # A mark that is a cell of its own, as in `#,x,y`, is a heading and stays.
    leading_comment_mark = rf"^\s*[{COMMENT_MARKS}]+ *(?=[^\s{re.escape(delimiter)}])"
    line = re.sub(leading_comment_mark, "", line.strip("\r\n"))
    if delimiter == " ":
        # A cell is a quoted text, or a word with the unit in brackets that may follow it, as in `x (mm)`.
        cells = re.findall(r'"[^"]*"|\S+(?:\s+[(\[][^)\]]*[)\]])?', line)
    else:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error:
            cells = []
    texts = [cell.strip().strip('"').lstrip("'") for cell in cells]
    while texts and not texts[-1]:
        texts.pop()
    return [Heading(text) for text in texts]


@dataclass(frozen=True)
class Header:
    """The line of a text table that names its columns."""

    headings: list[Heading]
    delimiter: str
    line: int
    """The number of the line in its file, counted from 1."""

    def columns_named(self, name: str) -> list[int]:
        """Return the indices of the columns that are called `name`.

        If no heading is spelt exactly so, then differences of letter case and punctuation are ignored.
        """
        exact_matches = [index for index, heading in enumerate(self.headings) if heading.text == name]
        if exact_matches:
            return exact_matches
        key = Heading(name).key
        return [index for index, heading in enumerate(self.headings) if heading.key == key]

    def missing(self, names: Sequence[str]) -> list[str]:
        """Return the entries of `names` for which the header has no column."""
        return [name for name in names if not self.columns_named(name)]


def find_header(lines: Iterator[str], names: Sequence[str]) -> Header:
    """Return the header of a text table: the first line that has a column for each of `names`, with any delimiter.

    The iterator `lines` is advanced past the header and no further. If none of the first `MAX_HEADER_LINE` lines has
    all the names, the line with the most is returned. Its `missing` method then tells which names it lacks.
    """
    best = Header([], ",", 0)
    for line_number, line in enumerate(islice(lines, MAX_HEADER_LINE), 1):
        candidates = [Header(split_header(line, delimiter), delimiter, line_number) for delimiter in DELIMITERS]
        best = min(best, *candidates, key=lambda header: len(header.missing(names)))
        if not best.missing(names):
            break
    return best
