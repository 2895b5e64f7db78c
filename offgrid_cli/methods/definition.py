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
        """Plain data, such as a name or a hash, that tell this method's code from any other.

        A method's results are stored under a hash of its identity and its options.
        """

    @abstractmethod
    def build(self, options: dict[str, Any], has_frequencies: bool) -> AnyMethod:
        """Return the method, ready to run with these options.

        `has_frequencies` says whether the data's frequencies are known, so that the option `band` can choose among
        them.
        """

    @property
    def method_class(self) -> type[AnyMethod] | None:
        """The method's class, which declares its options and its title; None for a user's function or file."""
        return None

    @property
    def reference(self) -> str:
        """The function or file as the config gave it, such as "mine.py:fit". It is empty for a method like `music`."""
        return ""

    @property
    def code(self) -> Code | None:
        """The method's source files, of which a run folder keeps a copy; None if there are none to copy."""
        return None

    @property
    def package(self) -> Package | None:
        """The installed package that offers the method through an entry point; None for any other method."""
        return None

    def config_keys(self, copied_file: str | None, relocate: Callable[[str], str]) -> dict[str, str]:
        """Return the keys, other than `name`, that locate the method in the config that is saved with a run.

        An example is {"function": "mine.py:fit"}. `copied_file` is the path of the run's copy of the main file, or None
        if there is no copy. `relocate` rewrites a path so that it is valid from the run folder.
        """
        return {}

    def fingerprints(self, label: str) -> dict[str, str]:
        """Return a hash of each file that the method's results depend on. By default there are none.

        Each key describes a file to the user, as in "the code of `mine`", where `mine` is `label`, the method's name in
        the results.
        """
        return {}

    def changes_since_0_2(self, label: str, options: dict[str, Any], has_frequencies: bool) -> list[str]:
        """Return a sentence for each way in which release 0.2 ran this method differently. By default there are none.

        Any such difference means that a run from that release cannot be resumed. `label` names the method in the
        sentences.
        """
        return []

    def prepare_worker(self, scratch: Path) -> None:
        """Prepare a worker process to run the method. By default, do nothing.

        `scratch` is a folder for temporary files, which is deleted when the worker ends.
        """
        return


def fingerprint_of(contents: list[bytes]) -> str:
    """Return one short hash, of 16 hexadecimal digits, of the contents of several files together."""
    return hashlib.sha256(b"\0".join(contents)).hexdigest()[:16]
