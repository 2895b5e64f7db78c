"""Choosing which variables of a .mat, .npz or HDF5 file hold the data."""

import math
import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

from offgrid_cli.errors import InputError, suggest
from offgrid_cli.recordings.iq import IN_PHASE_WORDS, QUADRATURE_WORDS
from offgrid_cli.recordings.table import Numbers, Table, describe_shape

WORD_IN_NAME = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")  # `rxReal_I2` has the words `rx`, `Real` and `I`.
MAX_NAMES_LISTED = 8  # A longer list is shortened, so that the note stays on about one line.


class Variable(NamedTuple):
    """A numeric array in a file, which is not read until `open` is called."""

    shape: tuple[int, ...]
    open: Callable[[], Table]

    @property
    def size(self) -> int:
        """How many numbers the variable holds."""
        return math.prod(self.shape)

    @property
    def is_vector(self) -> bool:
        """Whether exactly one axis is longer than 1."""
        return self.size > 1 and self.size == max(self.shape)

    @property
    def is_matrix(self) -> bool:
        """Whether two axes or more are longer than 1."""
        return self.size > 1 and not self.is_vector


def natural_sort_key(name: str) -> list[str | int]:
    """Return a key for `sorted` that compares the numbers in names by value, so that ch2 comes before ch10."""
    parts = re.split(r"(\d{1,18})", name)  # Texts and numbers alternate, starting with a text that may be empty.
    return [int(part) if index % 2 == 1 else part for index, part in enumerate(parts)]


def open_data_variables(path: Path, variables: dict[str, Variable], wanted: str | None) -> list[Table]:
    """Open the variables of a file that hold the data, and return them as tables, each with some of the channels.

    `wanted` is the value of --variable, such as `a,b` or `ch*`. If it is None, the variables are guessed. Two variables
    that are named as real and imaginary parts, such as `x_re` and `x_im`, become one complex table. A note on the first
    table tells the user what was read.
    """
    if not variables:
        raise InputError(f"{path} holds no numeric variable. Save the snapshots as a plain matrix.")
    names = _guess_data_names(path, variables) if wanted is None else _resolve_names(path, variables, wanted)
    quadrature_of = _pair_iq_names(names, variables)
    tables = []
    for name in names:
        if name in quadrature_of:
            tables.append(_join_iq(variables[name].open(), variables[quadrature_of[name]].open()))
        elif name not in quadrature_of.values():
            tables.append(variables[name].open())

    note = f"Read {_describe_variables(names)}"
    if quadrature_of:
        note += " as I and Q"
    if len(tables) > 1:
        note += ", one for each channel"
    tables[0].notes = [f"{note}.", *tables[0].notes]
    return tables


def _describe_variables(names: list[str]) -> str:
    """Return a phrase such as "the variables `a`, `b`", without the middle of a long list."""
    noun = "variables" if len(names) > 1 else "variable"
    if len(names) > MAX_NAMES_LISTED:
        names = [*names[:2], "…", names[-1]]
    return f"the {noun} " + ", ".join(f"`{name}`" for name in names)


def _resolve_names(path: Path, variables: dict[str, Variable], wanted: str) -> list[str]:
    """Return the names of the variables that the user asked for, with a text such as `x`, `a,b` or `ch*`."""
    patterns = [wanted] if wanted in variables else wanted.split(",")  # A name in HDF5 may itself have a comma.
    names: list[str] = []
    for pattern in patterns:
        matches = _names_matching(pattern, list(variables))
        if not matches:
            raise InputError(f"{path} has no numeric variable `{pattern}`. {suggest(pattern, variables)}")
        names += matches
    if len(set(names)) < len(names):
        raise InputError(f"`{wanted}` names a variable twice. Name each once.")
    return names


def _names_matching(pattern: str, names: list[str]) -> list[str]:
    """Return the names, among those of a file's variables, that the user's `pattern` selects.

    An exact match is preferred. Otherwise the pattern may have wildcards, as in `ch*`, or may name a whole MATLAB cell
    or struct array, as `c` selects `c{1}` and `c{2}`. Such matches are sorted with ch2 before ch10.
    """
    pattern = _with_dots(pattern)
    exact_matches = [name for name in names if _with_dots(name) == pattern]
    if exact_matches:
        return exact_matches
    matches = []
    for name in names:
        name_without_indices = re.sub(r"[({]\d+[)}]", "", name)
        if fnmatchcase(_with_dots(name), pattern) or name_without_indices == pattern:
            matches.append(name)
    return sorted(matches, key=natural_sort_key)


def _with_dots(name: str) -> str:
    """Spell an HDF5 name such as `/run/x` in MATLAB's way, as `run.x`, so that users may type either."""
    return name.strip().strip("/").replace("/", ".")


def _guess_data_names(path: Path, variables: dict[str, Variable]) -> list[str]:
    """Return the names of a file's variables that hold the data, or raise an error that lists all if that is unclear.

    A candidate is a group of variables that could be the whole recording. If there is only one, it is chosen. Of
    several, the largest is chosen only if it is the file's one matrix outside all MATLAB structs and cell arrays.
    """
    candidates = _candidates_for_data(variables)
    if len(candidates) == 1:
        return candidates[0]

    outer_matrices = [name for name in variables if variables[name].is_matrix and not re.search(r"[.{]", name)]
    if len(outer_matrices) == 1:
        largest = max(candidates, key=lambda names: sum(variables[name].size for name in names))
        if largest == outer_matrices:
            return largest

    listing = "".join(f"\n  {name}: {describe_shape(variable.shape)}" for name, variable in variables.items())
    raise InputError(
        f"{path} has {len(candidates)} variables that could be the data. Several channels are named as in a,b or ch*. "
        f"Choose with --variable:{listing}"
    )


def _candidates_for_data(variables: dict[str, Variable]) -> list[list[str]]:
    """Return each group of a file's variables that could be a whole recording, as a list of their names.

    A group is one matrix, or two matrices of real and imaginary parts such as `x_re` and `x_im`, or vectors of equal
    length with names such as `ch1` and `ch2`. If the file has no such group, each vector is a group of its own.
    """
    matrices = [name for name, variable in variables.items() if variable.is_matrix]
    vectors = [name for name, variable in variables.items() if variable.is_vector]

    candidates = []
    quadrature_of = _pair_iq_names(matrices, variables)
    for name in matrices:
        if name in quadrature_of:
            candidates.append([name, quadrature_of[name]])
        elif name not in quadrature_of.values():
            candidates.append([name])

    similar_vectors = defaultdict(list)
    for name in sorted(vectors, key=natural_sort_key):
        stem, _ = _split_off_iq_word(name)
        stem_without_numbers = re.sub(r"\d+", "#", stem)
        similar_vectors[stem_without_numbers, variables[name].size].append(name)
    candidates += [names for names in similar_vectors.values() if len(names) > 1]

    if not candidates:
        return [[name] for name in vectors]
    return candidates


def _split_off_iq_word(name: str) -> tuple[str, str]:
    """Find the word in a variable's name that marks it as a real part ("I") or an imaginary part ("Q").

    Return the name with `*` in place of that word, and "I" or "Q": `rx_imag` gives ("rx_*", "Q"). A name with no such
    word gives itself and an empty text.
    """
    for match in WORD_IN_NAME.finditer(name):
        word = match[0].lower()
        stem = f"{name[: match.start()]}*{name[match.end() :]}"
        if word in IN_PHASE_WORDS:
            return stem, "I"
        if word in QUADRATURE_WORDS:
            return stem, "Q"
    return name, ""


def _pair_iq_names(names: list[str], variables: dict[str, Variable]) -> dict[str, str]:
    """Return a mapping from each variable of real parts (I) to its variable of imaginary parts (Q): `x_re` to `x_im`.

    Two of `names` are a pair if they differ only in their word for I or Q, and their variables have the same shape.
    """
    in_phase = {}
    quadrature = {}
    for name in names:
        stem, component = _split_off_iq_word(name)
        if component == "I":
            in_phase[stem, variables[name].shape] = name
        elif component == "Q":
            quadrature[stem, variables[name].shape] = name
    return {name: quadrature[key] for key, name in in_phase.items() if key in quadrature}


def _join_iq(in_phase: Table, quadrature: Table) -> Table:
    """Return the complex table I + jQ, given two real tables of one shape."""
    if in_phase.is_complex or quadrature.is_complex:
        raise InputError("the variables named as I and Q are complex already. Choose one with --variable.")

    def read(*slices: slice) -> Numbers:
        """Read the same part of the tables of I and of Q, centre both on zero, and return I + jQ."""
        real = in_phase.read(*slices) - in_phase.zero_level
        imaginary = quadrature.read(*slices) - quadrature.zero_level
        return real + 1j * imaginary

    return replace(in_phase, is_complex=True, read=read, zero_level=0.0)
