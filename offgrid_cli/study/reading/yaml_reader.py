"""YAML as people type it.

PyYAML parses the structure, but its YAML 1.1 scalars are traps: `1e-8` is text, `010` is eight and
`-10:5:20` is a base-60 integer. So the values are made here, from the nodes.
"""

import re
from pathlib import Path
from typing import Any

import yaml

from offgrid_cli.errors import InputError, warn
from offgrid_cli.study.reading.ranges import stepped
from offgrid_cli.study.reading.raw_config import Key, RawConfig, fold, folded
from offgrid_cli.text import FALLBACK_ENCODING, PLAIN_SIGNS, open_text

MAX_CHARACTERS = 1_000_000
MAX_VALUES = 200_000
MAX_DEPTH = 30
TEXT_KEYS = {"label", "name", "title", "function", "file", "variable", "channels", "calibration"}

DIGITS = r"[0-9]+(?:_[0-9]+)*"
INTEGER = re.compile(rf"[-+]?{DIGITS}")
NUMBER = re.compile(rf"[-+]?(?:{DIGITS}\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
WORDS: dict[str, Any] = {
    **dict.fromkeys(("", "~", "null"), None),
    **dict.fromkeys(("true", "yes", "on"), True),
    **dict.fromkeys(("false", "no", "off"), False),
    **{word: float(word.replace(".", "")) for word in (".nan", ".inf", "+.inf", "-.inf")},
}
STANDARD_TAGS = {f"tag:yaml.org,2002:{kind}" for kind in ("int", "float", "bool", "null", "seq", "map")}
TEXT_TAG, UNTAGGED = "tag:yaml.org,2002:str", "?"


class _Composer(yaml.BaseLoader):
    def resolve(self, kind: Any, value: Any, implicit: Any) -> str:
        return UNTAGGED


def read_config(path: Path) -> RawConfig:
    with open_text(path) as file:
        text, encoding = file.read(MAX_CHARACTERS + 1), file.encoding
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"{path}, line 1: the file has over {MAX_CHARACTERS:,} characters. Is it a config?")
    reader = _Reader(str(path), guessed_encoding=encoding == FALLBACK_ENCODING)
    data = reader.parse(text)
    if not data or not isinstance(data, dict):
        problem = "is not a list of `key: value` lines" if data else "is empty"
        raise InputError(f"{path}, line 1: the config {problem}. `offgrid init` lists configs to start from.")
    return RawConfig(data, str(path), path.parent, reader.places)


def read_assignment(assignment: str) -> tuple[str, Any]:
    """The two sides of a `--set KEY=VALUE`."""
    key, equals, text = assignment.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {assignment}: write it as KEY=VALUE, such as trials=500.")
    if fold(key).rpartition(".")[2] in TEXT_KEYS:
        return key.strip(), text
    return key.strip(), _Reader(f"--set {assignment}", numbered=False).parse(text)


def reads_as_text(text: str) -> bool:
    """Whether `text`, written without quotes, would be read back as it is."""
    try:
        return bool(_interpret(text) == text == _tidy(text))
    except InputError:
        return False


class _Reader:
    def __init__(self, name: str, numbered: bool = True, guessed_encoding: bool = False) -> None:
        self._name, self._numbered, self._guessed_encoding = name, numbered, guessed_encoding
        self._visited = 0
        self.places: dict[Key, str] = {}

    def parse(self, text: str) -> Any:
        text = _tidy(text)
        for number, line in enumerate(text.split("\n")):
            if re.match(r" *\t\s*[^\s#]", line):
                raise self._error(number, "a tab is used for indentation. Indent with spaces.")
        try:
            node = yaml.compose(text.replace("\t", " "), Loader=_Composer)
        except yaml.MarkedYAMLError as error:
            mark = error.problem_mark or error.context_mark
            if (error.context_mark and "flow" in (error.context or "")) or "scanning" in (error.context or ""):
                mark = error.context_mark  # where the bracket or the key began
            raise self._error(mark.line if mark else 0, _explain(error)) from None
        except yaml.reader.ReaderError as error:
            line_number = text.count("\n", 0, error.position)
            raise self._error(line_number, "there is a control character. Remove it, and save as UTF-8.") from None
        except RecursionError:
            raise self._error(0, f"values are nested over {MAX_DEPTH} deep. Flatten them.") from None
        if node is None:
            return None
        self.places[()] = self._where(node.start_mark.line)
        return self._value(node, ())

    def _where(self, line: int) -> str:
        return f"{self._name}, line {line + 1}" if self._numbered else self._name

    def _error(self, line: int, message: str) -> InputError:
        return InputError(f"{self._where(line)}: {message}")

    def _visit(self, node: yaml.Node, depth: int, values: int = 1) -> None:
        self._visited += values
        if self._visited > MAX_VALUES or depth > MAX_DEPTH:
            raise self._error(
                node.start_mark.line,
                f"with its aliases and ranges expanded, the config passes the limit of {MAX_VALUES:,} values "
                f"or {MAX_DEPTH} levels. Remove the nested aliases.",
            )
        if node.tag not in (UNTAGGED, TEXT_TAG, *STANDARD_TAGS):
            tag = node.tag.replace("tag:yaml.org,2002:", "!!")
            raise self._error(node.start_mark.line, f"the tag {tag} is not allowed. Remove it, and give a plain value.")

    def _value(self, node: yaml.Node, key: Key) -> Any:
        self._visit(node, len(key))
        if isinstance(node, yaml.MappingNode):
            mapping = {}
            for name, (name_node, value_node) in self._pairs(node, len(key)).items():
                self.places[folded((*key, name))] = self._where(name_node.start_mark.line)
                mapping[name] = self._value(value_node, (*key, name))
            return mapping
        if isinstance(node, yaml.SequenceNode):
            items: list[Any] = []
            for child in node.value:
                self.places[folded((*key, len(items)))] = self._where(child.start_mark.line)
                item = self._value(child, (*key, len(items)))
                items += item if isinstance(child, yaml.ScalarNode) and isinstance(item, list) else [item]
            return items
        return self._scalar(node, key)

    def _pairs(self, node: yaml.Node, depth: int) -> dict[str, tuple[yaml.Node, yaml.Node]]:
        """A mapping's entries, with those that `<<` merges in and it does not give itself."""
        self._visit(node, depth, len(node.value))
        if not isinstance(node, yaml.MappingNode):
            raise self._error(node.start_mark.line, "`<<` merges mappings only. Point it at one.")
        own: dict[str, tuple[yaml.Node, yaml.Node]] = {}
        merged: list[yaml.Node] = []
        for name_node, value_node in node.value:
            line, name = name_node.start_mark.line, name_node.value
            self._visit(name_node, depth)
            if not isinstance(name, str):
                raise self._error(line, "a key must be a plain word. Check the brackets and colons.")
            if name == "<<":
                merged += value_node.value if isinstance(value_node, yaml.SequenceNode) else [value_node]
            elif name in own:
                first = own[name][0].start_mark.line + 1
                raise self._error(line, f"`{name}` is given twice, first on line {first}. Remove one.")
            else:
                own[name] = name_node, value_node
        for source in merged:
            taken = {fold(name) for name in own}
            own |= {name: pair for name, pair in self._pairs(source, depth + 1).items() if fold(name) not in taken}
        return own

    def _scalar(self, node: Any, key: Key) -> Any:
        text: str = node.value
        if self._guessed_encoding and not text.translate(PLAIN_SIGNS).isascii():
            warn(f"{self._where(node.start_mark.line)}: read `{text}` as Windows-1252. Save the file as UTF-8.")
        is_text = bool(key) and isinstance(key[-1], str) and fold(key[-1]) in TEXT_KEYS
        if is_text and not node.style and text in ("", "~", "null"):
            return None
        # People who know of the base-60 trap put their ranges in quotes.
        is_range = ":" in text and folded(key[:1]) in (("sweep",), ("snr_db",), ("snapshots",))
        if is_text or node.tag == TEXT_TAG or (node.style and node.tag == UNTAGGED and not is_range):
            return text
        try:
            value = _interpret(text) if text or not node.style else text
        except InputError as error:
            raise self._error(node.start_mark.line, f"`{text}`: {error}") from None
        self._visit(node, 0, len(value) if isinstance(value, list) else 0)
        return value


def _tidy(text: str) -> str:
    """Mend what editors and pasting leave in the structure. Comments may hold any bytes at all."""
    text = re.sub(r"[\ufeff\u200b\x1a\x7f-\x9f]", "", text.replace("\u00a0", " "))
    text = re.sub(r"(?m)^( *)[−–—](?= )", r"\1-", text)
    text = re.sub(r"(?<=[:\[,-] )[“„]([^“”\"\n]*)[”“]", r'"\1"', text)
    return re.sub(r"(?<=[:\[,-] )‘([^‘’'\n]*)’", r"'\1'", text)


def _interpret(text: str) -> Any:
    """A word, a number, a MATLAB range, numbers with spaces between them, or else the text itself."""
    plain = text.translate(PLAIN_SIGNS).strip()
    if plain.lower() in WORDS:
        return WORDS[plain.lower()]
    groups = [word.split(":") for word in plain.split()]
    if not groups or not all(len(parts) <= 3 and all(map(NUMBER.fullmatch, parts)) for parts in groups):
        return text
    values: list[int | float] = []
    for parts in groups:
        first, *rest = (int(part) if INTEGER.fullmatch(part) and len(part) < 100 else float(part) for part in parts)
        values += stepped(first, rest[-1], rest[0] if len(rest) == 2 else 1) if rest else [first]
        if len(values) > MAX_VALUES:
            break
    return values[0] if len(groups) == len(groups[0]) == 1 else values


def _explain(error: yaml.MarkedYAMLError) -> str:
    problem = error.problem or "this is not YAML"
    if "mapping values are not allowed" in problem:
        mend = "Check the indentation and the space after each key's colon; write ranges without spaces, as 0:2:10."
    elif "alias" in problem:
        mend = "Define the anchor with & before it is used, or put the text in quotes."
    elif "another document" in problem:
        mend = "Keep one config a file."
    else:
        mend = "Check the brackets, quotes, colons and indentation around it."
    return f"{problem}. {mend}"
