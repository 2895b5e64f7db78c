"""The header of a text table, as people and spreadsheets write it. Every table that we read goes through here."""

import csv
import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

DELIMITERS = (";", "\t", ",", "|", " ")
COMMENT_MARKS = "#%/"
MOST_TITLE_LINES = 10  # above a header

SENSOR_WORDS = {"channel", "chan", "ch", "sensor", "mic", "microphone", "antenna", "ant", "element", "rx", "port"}
COUNTER_WORDS = {"no", "nr", "num", "number", "id", "idx", "index", "row", "unnamed", "trial", "set", "run", "case"}
TIME_WORDS = {"sample", "snapshot", "time", "timestamp", "seconds"}


@dataclass(frozen=True)
class Heading:
    """One cell of a header."""

    text: str

    @cached_property
    def key(self) -> str:
        """The spelling under which headings are compared: `Estimate (deg)` is `estimate_deg`."""
        plain = unicodedata.normalize("NFKC", self.text).lower().replace("°", " deg")
        return "_".join(re.findall(r"[^\W_]+", plain))

    @cached_property
    def words(self) -> list[str]:
        """In lower case, and without digits."""
        parted = Heading(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", self.text))  # phaseDeg, but not dB
        return re.findall(r"[^\W\d_]+", parted.key)

    @property
    def number(self) -> int | None:
        """The first whole number in it, as in `ch3`."""
        digits = re.search(r"\d{1,9}", self.text)
        return int(digits[0]) if digits else None

    def has(self, words: Collection[str]) -> bool:
        return any(word in words for word in self.words)

    def has_prefix(self, *prefixes: str) -> bool:
        return any(word.startswith(prefixes) for word in self.words)

    @property
    def labels_rows(self) -> bool:
        """Whether its column numbers, names or times the rows. `channel` does, but `channel 3` holds data."""
        if self.number is not None and self.words != ["unnamed"]:  # which is what pandas calls its index
            return False
        return not self.words or self.words[0] in SENSOR_WORDS | COUNTER_WORDS | TIME_WORDS


def split_header(line: str, delimiter: str) -> list[Heading]:
    """A header's cells, without a comment mark in front or empty cells at the end."""
    line = re.sub(rf"^\s*[{COMMENT_MARKS}]+ *(?=[^\s{re.escape(delimiter)}])", "", line.strip("\r\n"))
    if delimiter == " ":  # A unit in brackets belongs to the word before it.
        cells = re.findall(r'"[^"]*"|\S+(?:\s+[(\[][^)\]]*[)\]])?', line)
    else:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error:
            cells = []
    texts = [cell.strip().strip('"').lstrip("'") for cell in cells]
    while texts and not texts[-1]:
        texts.pop()
    return list(map(Heading, texts))


@dataclass(frozen=True)
class Header:
    headings: list[Heading]
    delimiter: str
    line: int
    """Counted from 1."""

    def places(self, name: str) -> list[int]:
        """The columns with this name: spelt exactly, or else in any spelling."""
        exact = [place for place, heading in enumerate(self.headings) if heading.text == name]
        return exact or [place for place, heading in enumerate(self.headings) if heading.key == Heading(name).key]

    def missing(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if not self.places(name)]


def find_header(lines: Iterator[str], names: Sequence[str]) -> Header:
    """Read up to the first line that has all these names, with any delimiter.

    If no line near the top has them all, the nearest is returned, and its `missing` says what it lacks.
    """
    nearest = Header([], ",", 0)
    for number, line in zip(range(1, MOST_TITLE_LINES + 1), lines, strict=False):
        candidates = [Header(split_header(line, delimiter), delimiter, number) for delimiter in DELIMITERS]
        nearest = min(nearest, *candidates, key=lambda header: len(header.missing(names)))
        if not nearest.missing(names):
            break
    return nearest
