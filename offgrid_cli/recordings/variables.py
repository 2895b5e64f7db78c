"""Which of a file's variables are the data."""

import math
import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

from offgrid_cli.errors import InputError, suggest
from offgrid_cli.recordings.table import Table, describe_shape

IN_PHASE, QUADRATURE = {"i", "re", "real"}, {"q", "im", "imag", "imaginary"}
WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")


class Variable(NamedTuple):
    shape: tuple[int, ...]
    open: Callable[[], Table]


def natural(name: str) -> list[str | int]:
    """Sorts ch2 before ch10."""
    return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"(\d{1,18})", name))]


def choose(path: Path, variables: dict[str, Variable], wanted: str | None) -> list[Table]:
    """One table; or several, whose channels follow each other. What was read is always named."""
    if not variables:
        raise InputError(f"{path} holds no numeric variable. Save the snapshots as a plain matrix.")
    names = _guess(path, variables) if wanted is None else _named(path, variables, wanted)
    tables, twins = [], _twins(names, variables)
    for name in (name for name in names if name not in twins.values()):
        table = variables[name].open()
        tables.append(_joined(table, variables[twins[name]].open()) if name in twins else table)
    listing = ", ".join(f"`{name}`" for name in (names if len(names) < 9 else [*names[:2], "…", names[-1]]))
    roles = [" as I and Q"] * bool(twins) + [", a channel each"] * (len(tables) > 1)
    tables[0].notes = [f"Read the variable{'s' * (len(names) > 1)} {listing}{''.join(roles)}.", *tables[0].notes]
    return tables


def _named(path: Path, variables: dict[str, Variable], wanted: str) -> list[str]:
    """`a`, `a,b`, `ch*`, or a cell or struct array as a whole. HDF5's slashes and MATLAB's dots are the same."""

    def plain(name: str) -> str:
        return name.strip().strip("/").replace("/", ".")

    def covers(part: str, name: str) -> bool:
        return fnmatchcase(plain(name), plain(part)) or plain(part) == re.sub(r"[({]\d+[)}]", "", name)

    names: list[str] = []
    for part in [wanted] if wanted in variables else wanted.split(","):
        found = [name for name in variables if plain(name) == plain(part)]
        found = found or sorted((name for name in variables if covers(part, name)), key=natural)
        if not found:
            raise InputError(f"{path} has no numeric variable `{part}`. {suggest(part, variables)}")
        names += found
    if len(set(names)) < len(names):
        raise InputError(f"`{wanted}` names a variable twice. Name each once.")
    return names


def _guess(path: Path, variables: dict[str, Variable]) -> list[str]:
    """The only candidate: a matrix, a pair of them named as I and Q, or numbered vectors of one length."""
    sizes = {name: math.prod(variable.shape) for name, variable in variables.items()}
    vectors = [name for name in variables if 1 < sizes[name] == max(variables[name].shape)]
    matrices = [name for name in variables if sizes[name] > 1 and name not in vectors]
    families = defaultdict(list)
    for name in sorted(vectors, key=natural):
        families[re.sub(r"\d+", "#", _without_part(name)[0]), sizes[name]].append(name)
    twins = _twins(matrices, variables)
    candidates = [[name, twins[name]] if name in twins else [name] for name in matrices if name not in twins.values()]
    candidates += [family for family in families.values() if len(family) > 1]
    candidates = candidates or [[name] for name in vectors]
    largest = max(candidates, key=lambda names: sum(sizes[name] for name in names), default=[])
    plain = [name for name in matrices if not re.search(r"[.{]", name)]
    if len(candidates) == 1 or (len(plain) == 1 and largest == plain):
        return largest
    listing = "".join(f"\n  {name}: {describe_shape(variable.shape)}" for name, variable in variables.items())
    raise InputError(
        f"{path} has {len(candidates)} variables that could be the data. Several channels are named as in a,b or ch*. "
        f"Choose with --variable:{listing}"
    )


def _without_part(name: str) -> tuple[str, str]:
    """The name with its word for I or Q taken out, and which of the two that was."""
    for word in WORD.finditer(name):
        if (part := word[0].lower()) in IN_PHASE | QUADRATURE:
            return f"{name[: word.start()]}*{name[word.end() :]}", "I" if part in IN_PHASE else "Q"
    return name, ""


def _twins(names: list[str], variables: dict[str, Variable]) -> dict[str, str]:
    """For each variable named as I, the one of its shape named as its Q."""
    parts = {(*_without_part(name), variables[name].shape): name for name in names}
    return {
        name: parts[stem, "Q", shape]
        for (stem, part, shape), name in parts.items()
        if part == "I" and (stem, "Q", shape) in parts
    }


def _joined(real: Table, imaginary: Table) -> Table:
    if real.is_complex or imaginary.is_complex:
        raise InputError("the variables named as I and Q are complex already. Choose one with --variable.")
    return replace(
        real,
        is_complex=True,
        read=lambda *box: (real.read(*box) - real.zero) + 1j * (imaginary.read(*box) - imaginary.zero),
        zero=0.0,
    )
