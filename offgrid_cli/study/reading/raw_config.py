"""A config's values before they are checked, with the line that each came from, so that errors can name the line."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from offgrid_cli.errors import InputError

Key = tuple[str | int, ...]
"""The path to a value in a config: mapping keys and list indices, as in ("methods", 0, "mu")."""


class ConfigError(InputError):
    """An error in the config value at `key`. `RawConfig.locate` adds the file and the line to its message."""

    def __init__(self, key: Key, message: str) -> None:
        super().__init__(message)
        self.key = key


@contextmanager
def errors_at(*key: str | int) -> Iterator[None]:
    """Report any InputError raised in the `with` block as an error in the config value at `key`.

    An error that already names a key (a `ConfigError`) passes through unchanged.
    """
    try:
        yield
    except ConfigError:
        raise
    except InputError as error:
        raise ConfigError(key, str(error)) from None


def normalise_name(name: str) -> str:
    """Normalise the spelling of a config key for comparison: `SNR-dB` and `snr db` both become `snr_db`."""
    return name.strip().lower().replace("-", "_").replace(" ", "_")


def normalise_key(key: Key) -> Key:
    """Normalise the spelling of each name in a config path, and split dotted names into their parts.

    So ("sweep", "array.M") and ("Sweep", "array", "m") both become ("sweep", "array", "m").
    """
    parts: list[str | int] = []
    for part in key:
        if isinstance(part, str):
            parts.extend(normalise_name(part).split("."))
        else:
            parts.append(part)
    return tuple(parts)


def format_key(key: Key) -> str:
    """Write a config path for a message, counting list items from 1: ("methods", 0, "mu") is `methods[1].mu`."""
    parts = [f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in key]
    return "".join(parts).lstrip(".")


@dataclass
class RawConfig:
    """A config as nested dicts and lists, with a record of where each value was written."""

    data: dict[str, Any]
    name: str = "config"
    """What messages call the config: usually the path of its file."""
    folder: Path = field(default_factory=Path)
    """The folder that paths in the config are relative to."""
    origins: dict[Key, str] = field(default_factory=dict)
    """For each normalised key, where its value was written, as in `study.yaml, line 4` or `--set trials`."""

    def origin_of(self, key: Key) -> str:
        """Return where the config value at the path `key` was written, as in "study.yaml, line 4".

        If that is not recorded, the place of the nearest enclosing section is returned, or else the config's name.
        """
        key = normalise_key(key)
        for length in range(len(key), -1, -1):
            origin = self.origins.get(key[:length])
            if origin:
                return origin
        return self.name

    def set_origin(self, key: Key, origin: str) -> None:
        """Record that the config value at the path `key`, with everything inside it, now comes from `origin`.

        `origin` is the text that error messages will show, such as "--set trials".
        """
        key = normalise_key(key)
        self.origins = {other: where for other, where in self.origins.items() if other[: len(key)] != key}
        self.origins[key] = origin

    def move(self, old: Key, new: Key) -> None:
        """Record that the config value at the path `old` has moved to `new`, so that errors still name its line."""
        self.move_all({old: new})

    def move_all(self, moves: dict[Key, Key]) -> None:
        """Record that config values have moved to new paths, so that errors in them still name the right lines.

        `moves` maps old paths to new paths. Everything inside a value moves with it. Only `self.origins`, the record of
        the lines, is changed here, and not the values themselves.
        """
        moves = {normalise_key(old): normalise_key(new) for old, new in moves.items()}
        for key, origin in list(self.origins.items()):
            for length in range(1, len(key) + 1):
                prefix = key[:length]
                if prefix in moves:
                    self.origins[moves[prefix] + key[length:]] = origin

    def locate(self, fault: ConfigError) -> InputError:
        """Return the error to show to the user: the fault's message, preceded by its file, line and key."""
        subject = f"`{format_key(fault.key)}`: " if fault.key else ""
        return InputError(f"{self.origin_of(fault.key)}: {subject}{fault}")


def refuse_conflicting_keys(config: object, key: Key, names: tuple[str, ...], chosen: str) -> None:
    """Raise an error if a config section sets any of the keys `names`, which cannot go together with the key `chosen`.

    For example, `spacing` cannot go with `positions`. `config` is the section and `key` is its path. `chosen` is used
    only in the message. A value of None or 0 counts as not set.
    """
    for name in names:
        if getattr(config, name):
            raise ConfigError((*key, name), f"it cannot be given together with {chosen}. Remove one.")
