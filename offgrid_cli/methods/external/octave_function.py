"""The user's own estimator in MATLAB's language: `doas = mine(observation, options)`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from offgrid_cli.errors import InputError
from offgrid_cli.methods.external.octave_process import OctaveEnded, OctaveError, OctaveProcess
from offgrid_cli.methods.external.python_function import UserFunction, fingerprint_of
from offgrid_cli.methods.external.user_method import Foreign
from offgrid_cli.model.observation import Observation

NAME = r"[A-Za-z]\w*"
COMMENT = re.compile(rb"^\s*[%#].*", re.MULTILINE)


@dataclass(frozen=True)
class OctaveFunction(UserFunction):
    @classmethod
    def at(cls, location: str, folder: Path) -> "OctaveFunction":
        path = folder / Path(location.replace("\\", "/")).expanduser()
        if not path.is_file():
            raise InputError(f"there is no file {path}. The path is relative to the config.")
        if not re.fullmatch(NAME, path.stem, re.ASCII):
            raise InputError(
                f"Octave calls a function by its file's name. Rename {path.name} to letters, digits and _."
            )
        files = tuple(_with_neighbours(path.parent.resolve() / path.name, set()))
        return cls(location, path.stem, fingerprint_of([source for _, source in files]), files)

    @property
    def reads_snapshots(self) -> bool:
        return any(re.search(rb"\.snapshots\b", COMMENT.sub(b"", source)) for _, source in self.files)

    def written(self, location: str) -> dict[str, str]:
        return {"function": location}

    def prepare(self, scratch: Path) -> None:
        _session(self).scratch = scratch

    def check(self) -> None:
        process = OctaveProcess(self.files, None)
        try:
            process.define(self.attribute, {})
        except OctaveError as error:
            mend = f"It must start with `function doas = {self.attribute}(observation, options)`"
            raise InputError(f"Octave cannot load {self.location}: {error}. {mend}.") from None
        finally:
            process.close()

    def load(self) -> Foreign:
        return _session(self)


def _with_neighbours(path: Path, seen: set[Path]) -> list[tuple[str, bytes]]:
    """The file after the files beside it that it names."""
    seen.add(path)
    source, before = path.read_bytes(), []
    for word in sorted(set(re.findall(NAME.encode(), COMMENT.sub(b"", source)))):
        if len(word) < 200 and (neighbour := path.with_name(f"{word.decode()}.m")) not in seen and neighbour.is_file():
            before += _with_neighbours(neighbour, seen)
    return [*before, (str(path), source)]


class _Session(Foreign):
    """A batch goes to Octave at once, outside the timer. Each trial is then asked for, so that it has its own time."""

    def __init__(self, function: OctaveFunction) -> None:
        self._function, self._process = function, None
        self.scratch: Path | None = None
        self._options: dict[str, Any] | None = None
        self._places: dict[tuple[int, float | None], int] = {}

    _process: OctaveProcess | None

    def expect(self, trials: Mapping[int, Observation], options: dict[str, Any]) -> None:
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
        outputs = self._process.solve([self._places[key] for key in keys], observation.num_sources, observation.seed)
        return outputs[0] if len(outputs) == 1 else tuple(outputs)

    def _load(self, bins: Sequence[Observation], options: dict[str, Any]) -> None:
        if self._process is None or not self._process.close.alive:
            self._process, self._options = OctaveProcess(self._function.files, self.scratch), None
        if options != self._options:
            self._process.define(self._function.attribute, options)
            self._options = options
        self._process.load(bins)
        self._places = {(one.seed, one.frequency): place for place, one in enumerate(bins)}


_sessions: dict[tuple[str, str], _Session] = {}


def _session(function: OctaveFunction) -> _Session:
    return _sessions.setdefault((function.fingerprint, function.attribute), _Session(function))
