"""What the text of a .m file shows of the functions, files and options that it may use. Nothing here runs it."""

import re
from collections.abc import Mapping
from functools import cached_property

NAME = r"[A-Za-z]\w*"
COMMENT_LINE = re.compile(r"^\s*[%#].*", re.MULTILINE)
# A quote after a name or a closing bracket is a transpose, and starts no text.
COMMENT_OR_TEXT = re.compile(r"""[%#].*|(?<![\w)\]}.'])'((?:[^'\n]|'')*)'|"((?:[^"\\\n]|\\.)*)\"""")
COMMAND = re.compile(r"(?:^|[;,])\s*(?:addpath|load|cd|run|source)[ \t]+([^;,\n(=%#'\"]+)", re.MULTILINE)  # load w.mat
WRITES_A_FILE = re.compile(r"""^\s*(?:save|diary|csvwrite|dlmwrite)\b|\bfopen\s*\(.*,\s*['"][wa][bt]?['"]""")
READS_FILES = re.compile(
    r"\b(?:load|fopen|fileread|csvread|dlmread|textread|importdata|matfile|exist|isfile|run|source|system|"
    r"read(?:matrix|table|cell|lines)|(?:audio|wav|im|h5|nc|xls)read)\b"
)
LISTS_FOLDERS = re.compile(r"\b(?:dir|readdir|ls|what|glob)\s*\(")
COMPUTES_A_NAME = re.compile(
    r"""\b(?:feval|eval|evalc|evalin|str2func)\s*\(\s*(?!@|(['"])[^'"]*\1\s*[,)])|"""
    r"\b(?:cellfun|arrayfun)\s*\(\s*(?:\[|sprintf|strcat)"
)
CUTS_A_PATH = re.compile(r"\b(?:strfind|strsplit|regexp|regexprep|strrep|find)\b")


class OctaveSource:
    def __init__(self, content: bytes) -> None:
        self.code = COMMENT_LINE.sub("", content.decode(errors="replace"))

    @cached_property
    def names(self) -> set[str]:
        """Every word that could call a function, also within text."""
        return set(re.findall(NAME, self.code, re.ASCII))

    @cached_property
    def _texts_by_line(self) -> list[tuple[str, list[str]]]:
        found = []
        for line in self.code.splitlines():
            texts = [word for command in COMMAND.findall(line) for word in command.split()]
            for match in COMMENT_OR_TEXT.finditer(line):
                if text := match[1] or match[2]:
                    is_joined_on = not line[: match.start()].rstrip().endswith(("(", "[", "{", "="))
                    texts.append(text.lstrip("/") if is_joined_on and text.count("/") == 1 else text)  # [here '/lib']
            found.append((line, texts))
        return found

    @property
    def texts(self) -> set[str]:
        """The quoted texts that could be paths to read, or parts of them."""
        return {text for line, texts in self._texts_by_line if not WRITES_A_FILE.search(line) for text in texts}

    @property
    def output_texts(self) -> set[str]:
        """Those that could be paths to write."""
        return {text for line, texts in self._texts_by_line if WRITES_A_FILE.search(line) for text in texts}

    def levels_up(self, helpers: Mapping[str, int]) -> int:
        """How far above its own folder it may reach, by `..` or by taking the folder of a folder.

        `helpers` says the same of the functions that may return a folder.
        """
        most, depth_of = 0, dict(helpers)
        signature = re.search(rf"\bfunction\b(?:[^=\n]*=)?\s*({NAME})", self.code)
        own_name = signature[1] if signature else None
        for line, texts in self._texts_by_line:
            target, _, value = line.partition("=") if re.match(rf"\s*\[?{NAME}[^=(]*=[^=]", line) else ("", "", line)
            starts = [depth_of[name] for name in re.findall(NAME, value) if name in depth_of and name != own_name]
            if re.search(r"\b(?:mfilename|which)\b", value):
                starts.append(-1)  # the file itself, whose first `fileparts` gives its own folder
            if re.search(r"\bpwd\b", value):
                starts.append(0)
            depth = sum(map(parent_steps, texts))
            if starts:
                depth += max(starts) + len(re.findall(r"\bfileparts\b", value))
                depth = max(depth, 1) if CUTS_A_PATH.search(value) else depth
            if target and (starts or depth):
                depth_of[re.findall(NAME, target)[0]] = depth
            most = max(most, depth)
        return most

    @property
    def knows_its_folder(self) -> bool:
        return "mfilename" in self.names

    @property
    def reads_files(self) -> bool:
        return bool(READS_FILES.search(self.code))

    @property
    def lists_folders(self) -> bool:
        return bool(LISTS_FOLDERS.search(self.code))

    @property
    def computes_names(self) -> bool:
        """Whether it may call a function whose name stands nowhere in the code."""
        return bool(COMPUTES_A_NAME.search(self.code))

    def assigns(self, name: str) -> bool:
        """Whether `name` is a variable here, and no function."""
        name = re.escape(name)
        patterns = (
            rf"\b{name}\s*(?:\([^()]*\)|\{{[^{{}}]*\}}|\.\w+)*\s*=[^=]",
            rf"\[[^\]\n]*\b{name}\b[^\]\n]*\]\s*=[^=]",
            rf"\bfunction\b.*\(.*\b{name}\b",
        )
        return any(re.search(pattern, self.code) for pattern in patterns)

    @property
    def options_name(self) -> str | None:
        """The second argument of its first function."""
        signature = re.search(rf"\bfunction\b[^(\n]*\([^,)]*,[\s.]*({NAME})", self.code)
        return signature[1] if signature else None

    def reads_field(self, struct: str, field: str) -> bool:
        return bool(re.search(rf"""\b{struct}(?:\.{field}\b|\s*,\s*['"]{field}['"]|\.\(['"]{field}['"])""", self.code))


def path_parts(text: str) -> list[str]:
    """With the words of each part too, as the text may be a command."""
    parts = [part for part in re.split(r"[/\\:]", text) if part]
    return parts + [word for part in parts if " " in part for word in part.split()]


def parent_steps(text: str) -> int:
    return path_parts(text).count("..")
