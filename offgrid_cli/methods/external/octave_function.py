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

MISSING_FILE_ADVICE = "If that is a file of your project, write its path in quotes in the code, so that it is copied"
# These two match Octave's messages about a name that it does not know, and about a missing file or function.
UNDEFINED_NAME = re.compile(r"'(\w+)' undefined")
NOT_FOUND = re.compile(
    r"unable to (find|open)|(cannot|could not|failed to) open|invalid stream number = -1|No such file|"
    r"in package .* does not exist|function .* not found|must exist and be a valid"
)
# A longer word is not tried as the name of a file. File systems raise an error for names of over 255 bytes.
NAME_LENGTH_LIMIT = 200


@dataclass(frozen=True)
class OctaveFunction(Definition):
    """A user's .m function with the contents of all its files, so that a worker on any machine can run it."""

    location: str
    """The .m file, as the config has it."""
    fingerprint: str
    """A hash of all its files."""
    main_files: tuple[tuple[str, bytes], ...]
    """The (path, content) of each .m file that the code names in the function's folder. Its own file comes last."""
    other_files: tuple[ProjectFile, ...]
    """The rest of the files of its project."""
    folders: tuple[str, ...]
    """The folders that its code names, which must exist in a copy even if they are empty."""

    @classmethod
    def find(cls, location: str, folder: Path, option_texts: Iterable[str] = ()) -> "OctaveFunction":
        """Return the definition of the function in the .m file at `location`, with all the files that it may use.

        `location` is relative to `folder`. `option_texts` are the strings among the function's options, such as
        "weights.mat", which may name further files or functions.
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
        main_files = tuple(_read_with_named_neighbours(path, seen=set()))
        main_names = {Path(main_path).name for main_path, _ in main_files}
        other_files = tuple(file for file in project.files if file.name not in main_names)
        hashed_parts = [content for _, content in main_files]
        hashed_parts += [f"{file.name}: {file.digest}".encode() for file in other_files]
        return cls(location, fingerprint_of(hashed_parts), main_files, other_files, tuple(project.folders))

    @cached_property
    def sources(self) -> list[OctaveSource]:
        """The source of each .m file that the function may use. The function's own file comes first."""
        contents = [content for _, content in reversed(self.main_files)]
        contents += [file.content for file in self.other_files if file.content and file.name.endswith(".m")]
        return [OctaveSource(content) for content in contents]

    @property
    def name(self) -> str:
        """The function's name. Octave takes it from the name of the file."""
        return self.code.main_file.stem

    @property
    def identity(self) -> list[str]:
        """What the function's results are stored under: the hash of its files, and its name."""
        return [self.fingerprint, self.name]

    @property
    def reference(self) -> str:
        """The text by which a config names the function, which is the path of its .m file."""
        return self.location

    @property
    def code(self) -> Code:
        """The files and folders that a copy of the function must hold.

        A large file is given by its path, to be linked to. A file that the code names by an absolute path is left out.
        """
        entries: dict[str, Entry] = dict.fromkeys(self.folders)
        entries |= {Path(path).name: content for path, content in self.main_files}
        for file in self.other_files:
            if not Path(file.name).is_absolute():
                entries[file.name] = file.origin if file.content is None else file.content
        own_path, _ = self.main_files[-1]
        return Code(self.fingerprint, Path(own_path), entries)

    def build(self, options: dict[str, Any], has_frequencies: bool) -> AnyMethod:
        """Return a method that calls the function in Octave with these options."""
        return UserMethod(_session(self), options, has_frequencies, copies_options=False)

    def config_keys(self, copied_file: str | None, relocate: Callable[[str], str]) -> dict[str, str]:
        """Return the keys that name the function in a run's saved config: its copy there, or else the original."""
        return {"function": copied_file or self.location}

    def fingerprints(self, label: str) -> dict[str, str]:
        """Return a hash of the function's whole code, and one of each further file that it uses.

        Each key describes the file to the user, as in "the code of `mine`", where `mine` is `label`.
        """
        helpers = {f"{HELPER_FILE} {file.name} of `{label}`": file.digest for file in self.other_files}
        return {f"the code of `{label}`": self.fingerprint} | helpers

    def changes_since_0_2(self, label: str, options: dict[str, Any], has_frequencies: bool) -> list[str]:
        """Return the reasons why results that release 0.2 stored for this function may differ from new ones."""
        changes = withheld_by_release_0_2(_session(self), label, options, has_frequencies)
        if self.other_files:
            name = self.other_files[0].name
            changes.append(f"release 0.2 did not keep {name}, which `{label}` uses, so it cannot be compared")
        return changes

    def prepare_worker(self, scratch: Path) -> None:
        """Tell this process in which folder to put its copy of the function's files."""
        _session(self).scratch = scratch

    def start(self, scratch: Path | None) -> OctaveProcess:
        """Start Octave in a copy of the function's files, and return the process.

        The copy is made in the folder `scratch`, or in the system's temporary folder if that is None. Files that are
        not copied are first checked to be unchanged.
        """
        for file in self.other_files:
            file.check_in_place()
        code = self.code
        return OctaveProcess(code.entries, code.main_file.parent, scratch)

    def check(self, signature: str) -> None:
        """Raise an InputError if Octave cannot load the function. `signature` is the right first line."""
        process = self.start(None)
        try:
            process.define(self.name, {})
        except OctaveError as error:
            advice = f"It must start with `function {signature.format(self.name)}`"
            raise InputError(f"Octave cannot load {self.location}: {error}. {advice}.") from None
        finally:
            process.close()

    def is_missing_file_error(self, message: str) -> bool:
        """Return whether an error message from Octave is about a missing function or file.

        Octave reports an undefined variable in the same words as a missing function, so the code is checked too.
        """
        if undefined := UNDEFINED_NAME.match(message):
            is_variable = any(source.assigns(undefined[1]) for source in self.sources)
            return not is_variable
        return bool(NOT_FOUND.search(message))


def _read_with_named_neighbours(path: Path, seen: set[Path]) -> list[tuple[str, bytes]]:
    """Return (path, content) for the .m file at `path` and for its helper files. The file at `path` comes last.

    A helper is a .m file in the same folder whose name is a word in the code: the word `steer` brings in steer.m. The
    helpers' own helpers are included. Each path that is read is added to `seen`, so that no file is read twice.
    """
    seen.add(path)
    content = path.read_bytes()
    neighbours = []
    for word in sorted(OctaveSource(content).names):
        if len(word) >= NAME_LENGTH_LIMIT:
            continue
        neighbour = path.with_name(f"{word}.m")
        if neighbour not in seen and neighbour.is_file():
            neighbours += _read_with_named_neighbours(neighbour, seen)
    return [*neighbours, (str(path), content)]


class _Session(ForeignFunction):
    """Makes a user's .m function callable from Python, and keeps its Octave process alive between trials.

    A batch of trials goes to Octave at once, outside the timer. Each is then solved by itself, so it has its own time.
    """

    capabilities = Capabilities(spaces=(*ANY_DIRECTION, "near field"))

    def __init__(self, function: OctaveFunction) -> None:
        self.scratch: Path | None = None  # the folder in which to copy the function's files
        self._function = function
        self._process: OctaveProcess | None = None
        self._options_sent: dict[str, Any] | None = None
        # The index of each bin in the batch that Octave holds, by its trial's seed and its frequency.
        self._batch_indices: dict[tuple[int, float | None], int] = {}

    def reads_option(self, name: str) -> bool:
        """Return whether any of the function's .m files appears to read the option `name`, as in `options.band`."""
        sources = self._function.sources
        struct = sources[0].options_name
        return struct is not None and any(source.reads_field(struct, name) for source in sources)

    def prefetch(self, trials: Mapping[int, Observation], options: dict[str, Any]) -> None:
        """Send Octave the data of the coming trials, so that the time for that is not counted in their solves."""
        bins = [bin_ for observation in trials.values() for bin_ in observation.bins]
        self._send_batch(bins, options)

    def __call__(self, observation: Observation, /, **options: Any) -> Any:
        """Return the function's answer. If Octave ends, try once more, because the machine may have been at fault."""
        try:
            return self._solve(observation, options)
        except OctaveEnded:
            return self._solve(observation, options)

    def _solve(self, observation: Observation, options: dict[str, Any]) -> Any:
        """Run the user's function in Octave on one observation, and return its output, or a tuple of several.

        The data are sent first, unless Octave holds them already. A frequency bin is recognised by its trial's seed and
        its frequency.
        """
        keys = [(bin_.seed, bin_.frequency) for bin_ in observation.bins]
        process = self._process
        if process is None or process.is_closed or not set(keys) <= self._batch_indices.keys():
            process = self._send_batch(observation.bins, options)
        bin_indices = [self._batch_indices[key] for key in keys]
        try:
            outputs = process.solve(bin_indices, observation.num_sources, observation.seed)
        except OctaveError as error:
            if self._function.is_missing_file_error(str(error)):
                raise OctaveFileNotFoundError(f"{error}. {MISSING_FILE_ADVICE}") from None
            raise
        return outputs[0] if len(outputs) == 1 else tuple(outputs)

    def _send_batch(self, bins: Sequence[Observation], options: dict[str, Any]) -> OctaveProcess:
        """Send these frequency bins and options to Octave, replacing the previous ones, and return the Octave process.

        Octave is started if it is not running. Each bin's position in the batch is recorded in `_batch_indices`.
        """
        if self._process is None or self._process.is_closed:
            self._process = self._function.start(self.scratch)
            self._options_sent = None
        if options != self._options_sent:
            self._process.define(self._function.name, options)
            self._options_sent = options
        self._process.load(bins)
        self._batch_indices = {(bin_.seed, bin_.frequency): index for index, bin_ in enumerate(bins)}
        return self._process


_sessions: dict[tuple[object, ...], _Session] = {}


def end_sessions() -> None:
    """End the Octave processes that this Python process has started.

    Forgetting the sessions is enough, because an Octave process is shut down when nothing refers to it any more.
    """
    _sessions.clear()


def _session(function: OctaveFunction) -> _Session:
    """Return the object that runs this function in Octave, and keep it for later calls in this Python process.

    Functions with the same name and the same files share one such session, and so one Octave process.
    """
    uncopied_files = tuple(file.origin for file in function.other_files if file.content is None)
    key = (function.fingerprint, function.name, function.folders, uncopied_files)
    return _sessions.setdefault(key, _Session(function))
