"""A config's raw values, with the line that each came from, so that a fault can be pointed at."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from offgrid_cli.errors import InputError

Key = tuple[str | int, ...]


class Fault(InputError):
    """What is wrong with the value at `key`. `RawConfig.locate` adds the file and the line."""

    def __init__(self, key: Key, message: str) -> None:
        super().__init__(message)
        self.key = key


@contextmanager
def blame(*key: str | int) -> Iterator[None]:
    """Put any bad input met inside down to this key."""
    try:
        yield
    except Fault:
        raise
    except InputError as error:
        raise Fault(key, str(error)) from None


def fold(name: str) -> str:
    """The spelling under which keys are compared."""
    return name.strip().lower().replace("-", "_").replace(" ", "_")


def folded(key: Key) -> Key:
    """Dotted names count as their parts, so `sweep.array.M` is one key however it was nested."""
    return tuple(piece for part in key for piece in (fold(part).split(".") if isinstance(part, str) else [part]))


def dotted(key: Key) -> str:
    return "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in key).lstrip(".")


@dataclass
class RawConfig:
    data: dict[str, Any]
    name: str = "config"
    folder: Path = field(default_factory=Path)
    """What paths in the config are relative to."""
    places: dict[Key, str] = field(default_factory=dict)

    def place(self, key: Key) -> str:
        key = folded(key)
        known = (self.places.get(key[:length]) for length in range(len(key), -1, -1))
        return next((place for place in known if place), self.name)

    def move(self, old: Key, new: Key) -> None:
        """A value has been put under another key."""
        self.move_all({old: new})

    def move_all(self, moves: dict[Key, Key]) -> None:
        """Many moves at once, which takes no longer than one."""
        moves = {folded(old): folded(new) for old, new in moves.items()}
        for key, place in list(self.places.items()):
            for length in range(1, len(key) + 1):
                if key[:length] in moves:
                    self.places[moves[key[:length]] + key[length:]] = place

    def locate(self, fault: Fault) -> InputError:
        subject = f"`{dotted(fault.key)}`: " if fault.key else ""
        return InputError(f"{self.place(fault.key)}: {subject}{fault}")


def refuse_extras(config: object, key: Key, names: tuple[str, ...], chosen: str) -> None:
    for name in names:
        if getattr(config, name):
            raise Fault((*key, name), f"it cannot be given together with {chosen}. Remove one.")
