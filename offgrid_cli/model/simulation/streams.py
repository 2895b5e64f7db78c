"""Random streams that depend on a name and a trial's number, and on nothing that was drawn before."""

import hashlib
import json
from typing import Any

import numpy as np


def digest(*parts: Any) -> str:
    """Return a hash of plain data (numbers, text, lists and mappings), as 20 hexadecimal digits.

    Floats are rounded first, so that the last bit of a sine, which may differ between machines, cannot change it.
    """
    text = json.dumps(_with_floats_rounded(parts), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def _with_floats_rounded(value: Any) -> Any:
    """Return a copy of nested lists and mappings in which each float is text with 13 significant digits."""
    if isinstance(value, dict):
        return {str(key): _with_floats_rounded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_with_floats_rounded(item) for item in value]
    if isinstance(value, float):
        return f"{value + 0.0:.13g}"  # Adding 0.0 turns −0 into 0.
    return value


class _ReusedGenerator(np.random.Generator):
    """A generator that is put into another state for each trial."""

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        """Return generators that depend on the present state alone. NumPy's own depend on all earlier calls."""
        return [np.random.default_rng(self.integers(2**63, size=4)) for _ in range(n_children)]


class Streams:
    """A random stream for each trial, all under one name.

    There is only one generator, which is put into each trial's state. That is ten times cheaper than seeding a new one.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self._bit_generator = np.random.PCG64(0)
        self._generator = _ReusedGenerator(self._bit_generator)

    def start(self, trial: int) -> tuple[np.random.Generator, int]:
        """Return a random generator for this trial's data, and an unrelated seed for the trial's estimators.

        Both come from a hash of the stream's name and the trial's number. Every call resets and returns the same
        generator object, so finish with one trial before starting the next.
        """
        hashed = hashlib.blake2b(f"{self._name}/{trial}".encode(), digest_size=48).digest()
        state = int.from_bytes(hashed[:16])
        increment = int.from_bytes(hashed[16:32]) | 1  # PCG64 needs an odd one.
        estimators_seed = int.from_bytes(hashed[32:])
        self._bit_generator.state = {
            "bit_generator": "PCG64",
            "state": {"state": state, "inc": increment},
            "has_uint32": 0,
            "uinteger": 0,
        }
        return self._generator, estimators_seed
