"""What the text of a .m file shows of the functions, files and options that it may use. Nothing here runs it."""

import re
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

NAME = r"[A-Za-z]\w*"  # of a variable or a function
COMMENT_LINE = re.compile(r"^\s*[%#].*", re.MULTILINE)
# This matches a comment, a text in single quotes (group 1), or a text in double quotes (group 2). A quote after a name
# or a closing bracket is a transpose, and starts no text.
COMMENT_OR_TEXT = re.compile(r"""[%#].*|(?<![\w)\]}.'])'((?:[^'\n]|'')*)'|"((?:[^"\\\n]|\\.)*)\"""")
# This matches a call without brackets or quotes, such as `load w.mat`. Group 1 has its arguments.
COMMAND = re.compile(r"(?:^|[;,])\s*(?:addpath|load|cd|run|source)[ \t]+([^;,\n(=%#'\"]+)", re.MULTILINE)
WRITES_A_FILE = re.compile(r"""^\s*(?:save|diary|csvwrite|dlmwrite)\b|\bfopen\s*\(.*,\s*['"][wa][bt]?['"]""")
READS_FILES = re.compile(
    r"\b(?:load|fopen|fileread|csvread|dlmread|textread|importdata|matfile|exist|isfile|run|source|system|"
    r"read(?:matrix|table|cell|lines)|(?:audio|wav|im|h5|nc|xls)read)\b"
)
LISTS_FOLDERS = re.compile(r"\b(?:dir|readdir|ls|what|glob)\s*\(")
# This matches a call of a function whose name is an expression, such as `feval(['fit_' kind])`.
COMPUTES_A_NAME = re.compile(
    r"""\b(?:feval|eval|evalc|evalin|str2func)\s*\(\s*(?!@|(['"])[^'"]*\1\s*[,)])|"""
    r"\b(?:cellfun|arrayfun)\s*\(\s*(?:\[|sprintf|strcat)"
)
# These functions can cut the last folder off a path, as `fileparts` does.
CUTS_A_PATH = re.compile(r"\b(?:strfind|strsplit|regexp|regexprep|strrep|find)\b")
FUNCTION_NAME = re.compile(rf"\bfunction\b(?:[^=\n]*=)?\s*({NAME})")
SECOND_ARGUMENT = re.compile(rf"\bfunction\b[^(\n]*\([^,)]*,[\s.]*({NAME})")
ASSIGNMENT = re.compile(rf"\s*\[?({NAME})[^=(]*=[^=]")  # Group 1 is the first variable that is assigned to.
GIVES_A_FILE_PATH = re.compile(r"\b(?:mfilename|which)\b")
GIVES_WORKING_FOLDER = re.compile(r"\bpwd\b")
TAKES_PARENT_FOLDER = re.compile(r"\bfileparts\b")


class _Line(NamedTuple):
    """A line of Octave code, and the texts on it that could be paths."""

    code: str
    texts: list[str]


class OctaveSource:
    """The text of one .m file. What it tells comes from patterns and not from a parser, so it is a good guess."""

    def __init__(self, content: bytes) -> None:
        self.code = COMMENT_LINE.sub("", content.decode(errors="replace"))

    @cached_property
    def names(self) -> set[str]:
        """Every word in the code that could call a function, including the words within quoted texts."""
        return set(re.findall(NAME, self.code, re.ASCII))

    @cached_property
    def _lines(self) -> list[_Line]:
        """Each line of the code, with the texts on it that could be paths."""
        return [_Line(line, _texts_on_line(line)) for line in self.code.splitlines()]

    @property
    def texts(self) -> set[str]:
        """The quoted texts in the code that could be paths to read, or parts of them. Lines that write are left out."""
        return {text for line in self._lines if not WRITES_A_FILE.search(line.code) for text in line.texts}

    @property
    def output_texts(self) -> set[str]:
        """The texts in the code that could be paths to write, because their line writes a file."""
        return {text for line in self._lines if WRITES_A_FILE.search(line.code) for text in line.texts}

    def levels_up(self, helpers: Mapping[str, int]) -> int:
        """Return how many folders above this file's folder the code may reach, by `..` or by `fileparts`.

        For example, `addpath('../lib')` gives 1. A path that is stored in a variable is followed from line to line.
        `helpers` maps the name of each function that may return a folder to the number of levels up of that folder.
        """
        signature = FUNCTION_NAME.search(self.code)
        own_name = signature[1] if signature else None
        levels_by_name = dict(helpers)
        highest = 0
        for line in self._lines:
            assignment = ASSIGNMENT.match(line.code)
            expression = line.code.partition("=")[2] if assignment else line.code
            # The function's own name appears in its signature, which is no call.
            names = [name for name in re.findall(NAME, expression) if name != own_name]
            known_levels = [levels_by_name[name] for name in names if name in levels_by_name]
            level = _level_of_path(expression, line.texts, known_levels)
            if level is None:
                continue
            if assignment:
                levels_by_name[assignment[1]] = level
            highest = max(highest, level)
        return highest

    @property
    def knows_its_folder(self) -> bool:
        """Whether the code asks for the path of its own file."""
        return "mfilename" in self.names

    @property
    def reads_files(self) -> bool:
        """Whether the code calls any function that reads, runs or looks for a file."""
        return bool(READS_FILES.search(self.code))

    @property
    def lists_folders(self) -> bool:
        """Whether the code lists the contents of a folder, and so may use files that it does not name."""
        return bool(LISTS_FOLDERS.search(self.code))

    @property
    def computes_names(self) -> bool:
        """Whether the code may call a function whose name it builds while running."""
        return bool(COMPUTES_A_NAME.search(self.code))

    def assigns(self, name: str) -> bool:
        """Return whether the code gives `name` a value, which shows that it is a variable and not a function."""
        name = re.escape(name)
        patterns = (
            rf"\b{name}\s*(?:\([^()]*\)|\{{[^{{}}]*\}}|\.\w+)*\s*=[^=]",  # name = …, name(i) = …, name.field = …
            rf"\[[^\]\n]*\b{name}\b[^\]\n]*\]\s*=[^=]",  # [other, name] = …
            rf"\bfunction\b.*\(.*\b{name}\b",  # function f(name)
        )
        return any(re.search(pattern, self.code) for pattern in patterns)

    @property
    def options_name(self) -> str | None:
        """The name of the second argument of the file's function, which receives the options; None if there is none."""
        signature = SECOND_ARGUMENT.search(self.code)
        return signature[1] if signature else None

    def reads_field(self, struct: str, field: str) -> bool:
        """Return whether the code uses the field `field` of the variable named `struct`, as in `options.band`."""
        quoted_field = rf"""['"]{field}['"]"""
        patterns = (
            rf"\b{struct}\.{field}\b",  # options.field
            rf"\b{struct}\s*,\s*{quoted_field}",  # isfield(options, 'field')
            rf"\b{struct}\.\({quoted_field}",  # options.('field')
        )
        return any(re.search(pattern, self.code) for pattern in patterns)


def _texts_on_line(line: str) -> list[str]:
    """Return the quoted texts on a line of Octave code, and the unquoted arguments of commands such as `load w.mat`.

    Any of these may name a file or folder that the code needs. The two groups of `COMMENT_OR_TEXT` hold the contents of
    the two kinds of quotes.
    """
    texts = []
    for arguments in COMMAND.findall(line):
        texts += arguments.split()
    for match in COMMENT_OR_TEXT.finditer(line):
        text = match[1] or match[2]
        if not text:  # The match is a comment, or the text is empty.
            continue
        # Octave joins texts that stand side by side. In [folder '/lib'] the slash only separates the two parts, so
        # it is removed: otherwise the text would be taken for the absolute path /lib.
        starts_an_expression = line[: match.start()].rstrip().endswith(("(", "[", "{", "="))
        if not starts_an_expression and text.count("/") == 1:
            text = text.lstrip("/")
        texts.append(text)
    return texts


def _level_of_path(expression: str, texts: list[str], known_levels: list[int]) -> int | None:
    """Return how many folders above the .m file's folder an Octave expression may point; None if it shows no path.

    For example, `fileparts(mfilename('fullpath'))` gives 0, and each further `fileparts` or `..` adds 1. `texts` are
    the quoted texts on the expression's line. `known_levels` are the same numbers for the variables and functions in
    the expression that hold or return a path.
    """
    start_levels = list(known_levels)
    if GIVES_A_FILE_PATH.search(expression):
        start_levels.append(-1)  # A file is one level below its own folder.
    if GIVES_WORKING_FOLDER.search(expression):
        start_levels.append(0)
    steps_up = sum(parent_steps(text) for text in texts)
    if not start_levels:
        return steps_up if steps_up > 0 else None

    level = max(start_levels) + steps_up + len(TAKES_PARENT_FOLDER.findall(expression))
    if CUTS_A_PATH.search(expression):  # A string function may cut a folder off the path, so allow one level up.
        return max(level, 1)
    return level


def path_parts(text: str) -> list[str]:
    """Split a text at slashes, backslashes and colons, and return the parts.

    The text may be a command, so a part with spaces also gives its single words: "cd ../lib" gives "cd ..", "lib", "cd"
    and "..".
    """
    parts = [part for part in re.split(r"[/\\:]", text) if part]
    words: list[str] = []
    for part in parts:
        if " " in part:
            words += part.split()
    return parts + words


def parent_steps(text: str) -> int:
    """Return how many times a path, or a command with a path, goes up a folder by `..`."""
    return path_parts(text).count("..")
