"""Compiled kernels on disk. It is only a cache: what is damaged is compiled again, and what cannot be kept is not.

Numba's own cache raises on a full or read-only disk, loads damaged code, misses an edit to a kernel that another
calls, and numbers its files through an index on which two kinds of processor can race. Here an entry is one
file, named by all that it depends on, and led by its checksum.
"""

import hashlib
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from offgrid_cli.paths import cache_folder

CHECKSUM_BYTES = 32


class KernelCache(NullCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any], fingerprint: str, listeners: list[Callable[[bool], None]]) -> None:
        self._name, self._fingerprint, self._listeners = function.__name__, fingerprint, listeners

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        with suppress(Exception):
            path = self._path(signature, context.codegen())
            content = path.read_bytes()
            payload = content[CHECKSUM_BYTES:]
            if content[:CHECKSUM_BYTES] == _checksum(path, payload):
                return CompileResult._rebuild(context, *pickle.loads(payload))
        for listener in self._listeners:
            listener(True)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        for listener in self._listeners:
            listener(False)
        if result.library.has_dynamic_globals:  # it holds addresses of this process
            return
        with suppress(Exception):
            path, payload = self._path(signature, result.codegen), dumps(result._reduce())
            path.parent.mkdir(parents=True, exist_ok=True)
            partial = path.with_suffix(f".{uuid.uuid4().hex}")
            try:
                partial.write_bytes(_checksum(path, payload) + payload)
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)

    def _path(self, signature: Any, codegen: Any) -> Path:
        versions = (sys.version_info[:2], numba.__version__, llvmlite.__version__, np.__version__)
        toolchain = (codegen.magic_tuple(), versions, numba.config.OPT, numba.config.BOUNDSCHECK)
        entry = f"{self._name}-{_short_hash(self._fingerprint, str(signature))}.kernel"
        return cache_folder() / _short_hash(toolchain) / entry


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(f"{path.parent.name}/{path.name}".encode() + payload).digest()


def _short_hash(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
