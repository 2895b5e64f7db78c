"""The user's own estimator in MATLAB's language: `doas = mine(observation, options)`."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from offgrid_cli.errors import InputError
from offgrid_cli.methods.base import ANY_DIRECTION, AnyMethod, Capabilities
from offgrid_cli.methods.definition import HELPER_FILE, Code, Definition, fingerprint_of
from offgrid_cli.methods.external.copies import Entry
from offgrid_cli.methods.external.octave_process import OctaveEnded, OctaveError, OctaveFileNotFoundError, OctaveProcess
from offgrid_cli.methods.external.octave_project import ProjectFile, find_project
from offgrid_cli.methods.external.octave_source import NAME, OctaveSource
from offgrid_cli.methods.external.user_method import ForeignFunction, UserMethod, withheld_by_release_0_2
from offgrid_cli.model.observation import Observation

NAME_THE_FILE = "If that is a file of your project, write its path in quotes in the code, so that it is copied"
UNDEFINED = re.compile(r"'(\w+)' undefined")
NOT_FOUND = re.compile(
    r"unable to (find|open)|(cannot|could not|failed to) open|invalid stream number = -1|No such file|"
    r"in package .* does not exist|function .* not found|must exist and be a valid"
)


@dataclass(frozen=True)
class OctaveFunction(Definition):
    location: str
    """The .m file, as the config has it."""
    fingerprint: str
    files: tuple[tuple[str, bytes], ...]
    """The path and the source of each .m file beside it that it names, and last its own."""
    others: tuple[ProjectFile, ...]
    """The rest of the files of its project."""
    folders: tuple[str, ...]

    @classmethod
    def find(cls, location: str, folder: Path, option_texts: Iterable[str] = ()) -> "OctaveFunction":
        """Find the file from `folder`, with all that it may use.

        `option_texts` are the texts among its options, which may name files or functions too.
        """
        path = folder / Path(location.replace("\\", "/")).expanduser()
        if not path.is_file():
            raise InputError(f"there is no file {path}. The path is relative to the config.")
        if not re.fullmatch(NAME, path.stem, re.ASCII):
            raise InputError(
                f"Octave calls a function by its file's name. Rename {path.name} to letters, digits and _."
            )
        path = path.parent.resolve() / path.name
        project = find_project(path, option_texts)
        # A function with no other files keeps the fingerprint that it had in release 0.2, so its runs can be resumed.
        files = tuple(_with_neighbours(path, set()))
        neighbours = {Path(name).name for name, _ in files}
        others = tuple(file for file in project.files if file.name not in neighbours)
        parts = [source for _, source in files] + [f"{file.name}: {file.digest}".encode() for file in others]
        return cls(location, fingerprint_of(parts), files, others, tuple(project.folders))

    @cached_property
    def sources(self) -> list[OctaveSource]:
        """The source of each .m file. The function's own comes first."""
        contents = [source for _, source in reversed(self.files)]
        contents += [file.content for file in self.others if file.content and file.name.endswith(".m")]
        return list(map(OctaveSource, contents))

    @property
    def name(self) -> str:
        """Octave calls a function by the name of its file."""
        return self.code.main_file.stem

    @property
    def identity(self) -> list[str]:
        return [self.fingerprint, self.name]

    @property
    def reference(self) -> str:
        return self.location

    @property
    def code(self) -> Code:
        entries: dict[str, Entry] = dict.fromkeys(self.folders)
        entries |= {Path(path).name: source for path, source in self.files}
        for file in self.others:
            if not Path(file.name).is_absolute():
                entries[file.name] = file.origin if file.content is None else file.content
        return Code(self.fingerprint, Path(self.files[-1][0]), entries)

    def build(self, options: dict[str, Any], has_frequencies: bool) -> AnyMethod:
        return UserMethod(_session(self), options, has_frequencies, copies_options=False)

    def config_keys(self, copied_file: str | None, relocate: Callable[[str], str]) -> dict[str, str]:
        return {"function": copied_file or self.location}

    def fingerprints(self, label: str) -> dict[str, str]:
        helpers = {f"{HELPER_FILE} {file.name} of `{label}`": file.digest for file in self.others}
        return {f"the code of `{label}`": self.fingerprint} | helpers

    def changes_since_0_2(self, label: str, options: dict[str, Any], has_frequencies: bool) -> list[str]:
        changes = withheld_by_release_0_2(_session(self), label, options, has_frequencies)
        if self.others:
            name = self.others[0].name
            changes.append(f"release 0.2 did not keep {name}, which `{label}` uses, so it cannot be compared")
        return changes

    def prepare_worker(self, scratch: Path) -> None:
        _session(self).scratch = scratch

    def start(self, scratch: Path | None) -> OctaveProcess:
        """Start Octave in a copy of the function's files, which is made within `scratch`."""
        for file in self.others:
            file.check_in_place()
        code = self.code
        return OctaveProcess(code.entries, code.main_file.parent, scratch)

    def check(self) -> None:
        """Raise an InputError if Octave cannot load the function."""
        process = self.start(None)
        try:
            process.define(self.name, {})
        except OctaveError as error:
            advice = f"It must start with `function doas = {self.name}(observation, options)`"
            raise InputError(f"Octave cannot load {self.location}: {error}. {advice}.") from None
        finally:
            process.close()

    def lacks_a_file(self, message: str) -> bool:
        """Whether Octave's error is about a missing function or file. It words that of a variable the same."""
        if undefined := UNDEFINED.match(message):
            return not any(source.assigns(undefined[1]) for source in self.sources)
        return bool(NOT_FOUND.search(message))


def _with_neighbours(path: Path, seen: set[Path]) -> list[tuple[str, bytes]]:
    """The file after the files beside it that it names."""
    seen.add(path)
    source, before = path.read_bytes(), []
    for word in sorted(OctaveSource(source).names):
        if len(word) < 200 and (neighbour := path.with_name(f"{word}.m")) not in seen and neighbour.is_file():
            before += _with_neighbours(neighbour, seen)
    return [*before, (str(path), source)]


class _Session(ForeignFunction):
    """A batch goes to Octave at once, outside the timer. Each trial is then asked for, so that it has its own time."""

    capabilities = Capabilities(spaces=ANY_DIRECTION)

    def __init__(self, function: OctaveFunction) -> None:
        self._function, self._process = function, None
        self.scratch: Path | None = None
        self._options: dict[str, Any] | None = None
        self._places: dict[tuple[int, float | None], int] = {}

    _process: OctaveProcess | None

    def reads_option(self, name: str) -> bool:
        sources = self._function.sources
        struct = sources[0].options_name
        return struct is not None and any(source.reads_field(struct, name) for source in sources)

    def prefetch(self, trials: Mapping[int, Observation], options: dict[str, Any]) -> None:
        self._load([one for observation in trials.values() for one in observation.bins], options)

    def __call__(self, observation: Observation, /, **options: Any) -> Any:
        try:
            return self._solve(observation, options)
        except OctaveEnded:  # once more, in case it was the machine's fault
            return self._solve(observation, options)

    def _solve(self, observation: Observation, options: dict[str, Any]) -> Any:
        keys = [(one.seed, one.frequency) for one in observation.bins]
        if self._process is None or not self._process.close.alive or not self._places.keys() >= set(keys):
            self._load(observation.bins, options)
        assert self._process is not None
        try:
            outputs = self._process.solve(
                [self._places[key] for key in keys], observation.num_sources, observation.seed
            )
        except OctaveError as error:
            if self._function.lacks_a_file(str(error)):
                raise OctaveFileNotFoundError(f"{error}. {NAME_THE_FILE}") from None
            raise
        return outputs[0] if len(outputs) == 1 else tuple(outputs)

    def _load(self, bins: Sequence[Observation], options: dict[str, Any]) -> None:
        if self._process is None or not self._process.close.alive:
            self._process, self._options = self._function.start(self.scratch), None
        if options != self._options:
            self._process.define(self._function.name, options)
            self._options = options
        self._process.load(bins)
        self._places = {(one.seed, one.frequency): place for place, one in enumerate(bins)}


_sessions: dict[tuple[object, ...], _Session] = {}


def _session(function: OctaveFunction) -> _Session:
    origins = tuple(file.origin for file in function.others if file.content is None)
    return _sessions.setdefault((function.fingerprint, function.name, function.folders, origins), _Session(function))
