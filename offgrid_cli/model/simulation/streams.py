"""Random streams that depend on a name and a trial's number, and on nothing that was drawn before."""

import hashlib
import json
from typing import Any

import numpy as np


def digest(*parts: Any) -> str:
    """A hash of plain data. Floats are rounded, so that the last bit of a sine cannot change it."""

    def rounded(value: Any) -> Any:
        if isinstance(value, dict):
            return {str(key): rounded(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [rounded(item) for item in value]
        return f"{value + 0.0:.13g}" if isinstance(value, float) else value

    return hashlib.sha256(json.dumps(rounded(parts), sort_keys=True).encode()).hexdigest()[:20]


class Streams:
    """One generator, put into each trial's own state: ten times cheaper than seeding a new one."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._bits = np.random.PCG64(0)
        self._generator = np.random.Generator(self._bits)

    def start(self, trial: int) -> tuple[np.random.Generator, int]:
        """The generator of this trial's data, and an unrelated seed for its estimators."""
        raw = hashlib.blake2b(f"{self._name}/{trial}".encode(), digest_size=48).digest()
        self._bits.state = {
            "bit_generator": "PCG64",
            "state": {"state": int.from_bytes(raw[:16]), "inc": int.from_bytes(raw[16:32]) | 1},
            "has_uint32": 0,
            "uinteger": 0,
        }
        return self._generator, int.from_bytes(raw[32:])
