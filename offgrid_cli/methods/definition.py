"""Where a method comes from, in a form that can travel to a worker and be written to a run folder."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from offgrid_cli.methods.base import AnyMethod
from offgrid_cli.methods.external.copies import Entry

HELPER_FILE = "the helper file"  # How the name of such a file's fingerprint starts.


class Code(NamedTuple):
    """The files of a user's method, of which a run folder keeps a copy."""

    fingerprint: str
    main_file: Path
    entries: dict[str, Entry]
    """By their paths from the folder of the main file."""


class Package(NamedTuple):
    name: str
    version: str


class Definition(ABC):
    """One kind of method: built in, installed, a Python or Octave function, or a file of estimates."""

    is_built_in: ClassVar[bool] = False

    @property
    @abstractmethod
    def identity(self) -> Any:
        """Plain data that name the code. A method's results are stored under a hash of this and of its options."""

    @abstractmethod
    def build(self, options: dict[str, Any], has_frequencies: bool) -> AnyMethod:
        """Make the method. `has_frequencies` says whether the data have a band, from which `band` could choose."""

    @property
    def method_class(self) -> type[AnyMethod] | None:
        """The class of a method that a config names by its name alone. It declares the options, and the title."""
        return None

    @property
    def reference(self) -> str:
        """The function or file that the config gave. It is empty for a method that goes by its name."""
        return ""

    @property
    def code(self) -> Code | None:
        """The files that a run folder is to keep a copy of, if there are any."""
        return None

    @property
    def package(self) -> Package | None:
        """The installed package that offers the method through an entry point, if there is one."""
        return None

    def config_keys(self, copied_file: str | None, relocate: Callable[[str], str]) -> dict[str, str]:
        """Return the keys beside `name` by which a run folder's own config finds the method again.

        `copied_file` is where the copy of the main file lies, and `relocate` makes a path hold from the run folder.
        """
        return {}

    def fingerprints(self, label: str) -> dict[str, str]:
        """Return a hash of each file that the results depend on, under a name that can tell a user what changed."""
        return {}

    def changes_since_0_2(self, label: str, options: dict[str, Any], has_frequencies: bool) -> list[str]:
        """Return the ways in which release 0.2 ran the method differently, so that its results cannot be continued."""
        return []

    def prepare_worker(self, scratch: Path) -> None:
        """Get a worker ready for the method. `scratch` is a folder that is deleted when the worker ends."""
        return


def fingerprint_of(contents: list[bytes]) -> str:
    """Return a short hash of the contents of some files."""
    return hashlib.sha256(b"\0".join(contents)).hexdigest()[:16]
