"""Reading YAML as people type it.

PyYAML parses the structure into a tree of nodes. The values are built here from those nodes, so that each keeps its
line number, and so that unquoted values follow the rules in `scalars.py`.
"""

import re
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from offgrid_cli.errors import InputError, warn
from offgrid_cli.study.reading.raw_config import Key, RawConfig, normalise_key, normalise_name
from offgrid_cli.study.reading.scalars import MAX_VALUES, NULL_WORDS, interpret_scalar
from offgrid_cli.text import FALLBACK_ENCODING, PLAIN_SIGNS, open_text

# These limits are far above what a study needs. They stop a wrong file, or an alias of itself, from using up memory.
MAX_CHARACTERS = 1_000_000
MAX_DEPTH = 30

# The values of these keys stay text, even if they look like a number (`label: 007`) or a range (`channels: 1:8`).
TEXT_KEYS = {"label", "name", "title", "function", "file", "variable", "channels", "calibration"}
USER_PARTS = ("simulator", "response", "score")
# Under these top-level keys, a range is expanded even in quotes. People who know that YAML reads `0:5:20` in base 60
# put their ranges in quotes.
QUOTED_RANGE_KEYS = {"sweep", "snr_db", "snapshots"}

TAG_PREFIX = "tag:yaml.org,2002:"  # What `!!` stands for.
TEXT_TAG = f"{TAG_PREFIX}str"
NO_TAG = "?"
ALLOWED_TAGS = {NO_TAG, TEXT_TAG} | {TAG_PREFIX + kind for kind in ("int", "float", "bool", "null", "seq", "map")}


def read_config(path: Path) -> RawConfig:
    """Read a YAML config file, without checking its keys or values yet."""
    with open_text(path) as file:
        text = file.read(MAX_CHARACTERS + 1)
        encoding_is_guessed = file.encoding == FALLBACK_ENCODING
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"{path}, line 1: the file has over {MAX_CHARACTERS:,} characters. Is it a config?")
    reader = _YamlReader(str(path), encoding_is_guessed)
    data = reader.parse(text)
    if not data or not isinstance(data, dict):
        problem = "is not a list of `key: value` lines" if data else "is empty"
        raise InputError(f"{path}, line 1: the config {problem}. `offgrid init` lists configs to start from.")
    return RawConfig(data, str(path), path.parent, reader.origins)


def read_assignment(assignment: str) -> tuple[str, Any]:
    """Split the argument of `--set KEY=VALUE` into the key and the value. The value is read as in a config file."""
    key, equals_sign, text = assignment.partition("=")
    if not equals_sign or not key.strip():
        raise InputError(f"--set {assignment}: write it as KEY=VALUE, such as trials=500.")
    if _is_text_key(tuple(key.split("."))):
        return key.strip(), text
    return key.strip(), _CommandLineReader(f"--set {assignment}").parse(text)


def reads_as_text(text: str) -> bool:
    """Return whether `text`, written in a config without quotes, would be read back as the same text."""
    try:
        return bool(interpret_scalar(text) == text and _replace_typographic_characters(text) == text)
    except InputError:
        return False


class _UntypedLoader(yaml.BaseLoader):
    """A PyYAML loader that does not guess types, so that a node has a tag only if the user wrote one."""

    def resolve(self, kind: Any, value: Any, implicit: Any) -> str:
        """Return `NO_TAG` for every YAML node that was written without a tag such as `!!str`.

        PyYAML calls this method to choose a type for such a node. The types are decided later, by offgrid's own rules.
        """
        return NO_TAG


class _Entry(NamedTuple):
    """The two nodes of one `key: value` entry in a YAML mapping."""

    key_node: yaml.Node
    value_node: yaml.Node


class _YamlReader:
    """Turns one YAML text into dicts, lists and values. `origins` records the line that each came from."""

    def __init__(self, source_name: str, encoding_is_guessed: bool = False) -> None:
        self._source_name = source_name
        self._encoding_is_guessed = encoding_is_guessed
        self._num_values = 0
        self.origins: dict[Key, str] = {}

    def parse(self, text: str) -> Any:
        """Return the value of a YAML text, or None if the text is empty."""
        text = _replace_typographic_characters(text)
        for line_index, line in enumerate(text.split("\n")):
            if re.match(r" *\t\s*[^\s#]", line):
                raise self._error(line_index, "a tab is used for indentation. Indent with spaces.")
        root = self._parse_nodes(text.replace("\t", " "))
        if root is None:
            return None
        self._record_origin((), root)
        return self._build_value(root, ())

    def _parse_nodes(self, text: str) -> yaml.Node | None:
        """Return PyYAML's tree of nodes for a text, or None if the text is empty.

        PyYAML's errors are turned into messages that name a line and a fix.
        """
        try:
            root: yaml.Node | None = yaml.compose(text, Loader=_UntypedLoader)
        except yaml.MarkedYAMLError as error:
            raise self._error(_line_of_syntax_error(error), _explain_syntax_error(error)) from None
        except yaml.reader.ReaderError as error:
            line_index = text.count("\n", 0, error.position)
            raise self._error(line_index, "there is a control character. Remove it, and save as UTF-8.") from None
        except RecursionError:
            raise self._error(0, f"values are nested over {MAX_DEPTH} deep. Flatten them.") from None
        return root

    def _build_value(self, node: yaml.Node, key: Key) -> Any:
        """Convert a YAML node to a dict, a list or a single value. `key` is the node's path in the config."""
        self._check_node(node, depth=len(key))
        if isinstance(node, yaml.MappingNode):
            return self._build_dict(node, key)
        if isinstance(node, yaml.SequenceNode):
            return self._build_list(node, key)
        return self._build_scalar(node, key)

    def _build_dict(self, node: yaml.MappingNode, key: Key) -> dict[str, Any]:
        """Convert the YAML mapping at the config path `key` to a dict, and record the line of each entry."""
        mapping = {}
        for name, entry in self._entries(node, depth=len(key)).items():
            self._record_origin((*key, name), entry.key_node)
            mapping[name] = self._build_value(entry.value_node, (*key, name))
        return mapping

    def _build_list(self, node: yaml.SequenceNode, key: Key) -> list[Any]:
        """Convert the YAML sequence at the config path `key` to a list, and record the line of each item.

        A range among the items is expanded in place: [0:2, 10] gives [0, 1, 2, 10].
        """
        items: list[Any] = []
        for child in node.value:
            child_key = (*key, len(items))
            self._record_origin(child_key, child)
            value = self._build_value(child, child_key)
            if isinstance(child, yaml.ScalarNode) and isinstance(value, list):
                items.extend(value)
            else:
                items.append(value)
        return items

    def _build_scalar(self, node: Any, key: Key) -> Any:
        """Convert the YAML scalar at the config path `key` to text, a number, a bool, None or a list of numbers.

        A value stays text if its key always holds text (`label: 007`), if it has the tag `!!str`, or if it is in
        quotes. The exception is a quoted range where one is expected, as in `snr_db: "0:5:20"`, which gives a list.
        """
        text: str = node.value
        if self._encoding_is_guessed and not text.translate(PLAIN_SIGNS).isascii():
            warn(f"{self._describe_line(node.start_mark.line)}: read `{text}` as Windows-1252. Save the file as UTF-8.")
        is_quoted = bool(node.style)
        if _is_text_key(key):
            if text in NULL_WORDS and not is_quoted:
                return None
            return text
        if node.tag == TEXT_TAG or (is_quoted and not text):
            return text
        if is_quoted and node.tag == NO_TAG and not _may_be_quoted_range(text, key):
            return text
        try:
            value = interpret_scalar(text)
        except InputError as error:
            raise self._error(node.start_mark.line, f"`{text}`: {error}") from None
        if isinstance(value, list):
            self._check_node(node, depth=0, num_values=len(value))
        return value

    def _entries(self, node: yaml.Node, depth: int) -> dict[str, _Entry]:
        """Return the entries of a YAML mapping by name, including those that it copies from other mappings.

        In YAML, `<<: *base` copies the entries of the mapping that was marked `&base`. An entry that the mapping gives
        itself wins over a copied entry. `depth` is how deeply the mapping is nested.
        """
        self._check_node(node, depth, num_values=len(node.value))
        if not isinstance(node, yaml.MappingNode):
            raise self._error(node.start_mark.line, "`<<` merges mappings only. Point it at one.")
        entries: dict[str, _Entry] = {}
        nodes_to_merge: list[yaml.Node] = []
        for key_node, value_node in node.value:
            self._check_node(key_node, depth)
            name = key_node.value
            line_index = key_node.start_mark.line
            if not isinstance(name, str):
                raise self._error(line_index, "a key must be a plain word. Check the brackets and colons.")
            if name in entries:
                first_line = entries[name].key_node.start_mark.line + 1
                raise self._error(line_index, f"`{name}` is given twice, first on line {first_line}. Remove one.")
            if name != "<<":
                entries[name] = _Entry(key_node, value_node)
            elif isinstance(value_node, yaml.SequenceNode):
                nodes_to_merge.extend(value_node.value)
            else:
                nodes_to_merge.append(value_node)
        for merged_node in nodes_to_merge:
            already_given = {normalise_name(name) for name in entries}
            for name, entry in self._entries(merged_node, depth + 1).items():
                if normalise_name(name) not in already_given:
                    entries[name] = entry
        return entries

    def _check_node(self, node: yaml.Node, depth: int, num_values: int = 1) -> None:
        """Refuse a YAML node if it makes the config too large or too deep, or if it has an unsafe tag.

        `num_values` is added to the running count of values, `self._num_values`. The count is needed because YAML's
        aliases can repeat a value many times in a short text. `depth` is how deeply the node is nested.
        """
        self._num_values += num_values
        if self._num_values > MAX_VALUES or depth > MAX_DEPTH:
            raise self._error(
                node.start_mark.line,
                f"with its aliases and ranges expanded, the config passes the limit of {MAX_VALUES:,} values "
                f"or {MAX_DEPTH} levels. Remove the nested aliases.",
            )
        if node.tag not in ALLOWED_TAGS:
            tag = node.tag.replace(TAG_PREFIX, "!!")
            raise self._error(node.start_mark.line, f"the tag {tag} is not allowed. Remove it, and give a plain value.")

    def _record_origin(self, key: Key, node: yaml.Node) -> None:
        """Remember the line of `node`, so that a later error in the config value at `key` can name it."""
        self.origins[normalise_key(key)] = self._describe_line(node.start_mark.line)

    def _describe_line(self, line_index: int) -> str:
        """Name the file and the line for a message. `line_index` counts from 0, as PyYAML does."""
        return f"{self._source_name}, line {line_index + 1}"

    def _error(self, line_index: int, message: str) -> InputError:
        """Return an error whose message starts with the file and the line. `line_index` counts from 0."""
        return InputError(f"{self._describe_line(line_index)}: {message}")


class _CommandLineReader(_YamlReader):
    """Reads a YAML value that was given on the command line."""

    def _describe_line(self, line_index: int) -> str:
        """Return the command-line argument, such as "--set trials=x", as the place to name in an error message.

        An argument has no lines, so `line_index` is ignored.
        """
        return self._source_name


def _is_text_key(key: Key) -> bool:
    """Return whether the config path ends in a key whose value is always text, such as `label` or `file`."""
    names = [normalise_name(str(part)) for part in key]
    is_in_user_part = len(names) > 1 and names[-2].rpartition(".")[2] in USER_PARTS and names[0] != "methods"
    if is_in_user_part:
        return names[-1] in ("function", "file")  # Any other is an option of the user's, as in `channels: 7`.
    return bool(names) and names[-1] in TEXT_KEYS


def _may_be_quoted_range(text: str, key: Key) -> bool:
    """Return whether a quoted text at the config path `key` should be tried as a range, such as "0:5:20".

    It is tried only under the top-level keys where a range is expected, such as `sweep` and `snr_db`.
    """
    if ":" not in text:
        return False
    top_level = normalise_key(key[:1])
    return len(top_level) == 1 and top_level[0] in QUOTED_RANGE_KEYS


def _replace_typographic_characters(text: str) -> str:
    """Undo what word processors and pasting do to YAML: invisible characters, long dashes and curly quotes."""
    text = text.replace("\u00a0", " ")  # a no-break space
    # Byte-order marks, zero-width spaces and control characters. A comment in another encoding may hold any of them.
    text = re.sub(r"[\ufeff\u200b\x1a\x7f-\x9f]", "", text)
    text = re.sub(r"(?m)^( *)[−–—](?= )", r"\1-", text)  # a long dash that starts a list item
    text = re.sub(r"(?<=[:\[,-] )[“„]([^“”\"\n]*)[”“]", r'"\1"', text)  # curly double quotes around a value
    return re.sub(r"(?<=[:\[,-] )‘([^‘’'\n]*)’", r"'\1'", text)  # curly single quotes around a value


def _line_of_syntax_error(error: yaml.MarkedYAMLError) -> int:
    """Return the line to report for a YAML syntax error, counted from 0.

    PyYAML notices an unclosed bracket or an unfinished key only on a later line. In those cases, the line where the
    bracket or the key began is reported.
    """
    context = error.context or ""
    is_inside_brackets = "flow" in context and error.context_mark is not None
    if is_inside_brackets or "scanning" in context:
        mark = error.context_mark
    else:
        mark = error.problem_mark or error.context_mark
    return mark.line if mark else 0


def _explain_syntax_error(error: yaml.MarkedYAMLError) -> str:
    """Return PyYAML's description of a syntax error, followed by a suggested fix."""
    problem = error.problem or "this is not YAML"
    if "mapping values are not allowed" in problem:
        advice = "Check the indentation and the space after each key's colon; write ranges without spaces, as 0:2:10."
    elif "alias" in problem:
        advice = "Define the anchor with & before it is used, or put the text in quotes."
    elif "another document" in problem:
        advice = "Keep only one config in each file."
    else:
        advice = "Check the brackets, quotes, colons and indentation around it."
    return f"{problem}. {advice}"
