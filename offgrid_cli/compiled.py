"""Numba compilation, cached on disk."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from offgrid_cli.paths import cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])

_fingerprints: dict[str, str] = {}


def _fingerprint(function: Callable[..., Any]) -> str:
    """A hash of the function's module and of every module whose kernels that one imports.

    Numba checks a cached function against its own file only, so an edit to a shared step would
    otherwise leave its callers running the old code.
    """
    module = function.__module__
    if module not in _fingerprints:
        used = {value.__module__ for value in function.__globals__.values() if hasattr(value, "py_func")}
        digest = hashlib.sha256(Path(__file__).read_bytes() + Path(function.__code__.co_filename).read_bytes())
        for name in sorted(used):
            digest.update(_fingerprints[name].encode())
        _fingerprints[module] = digest.hexdigest()[:12]
    return _fingerprints[module]


def _compile(function: Function, **options: Any) -> Function:
    shared = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(cache_folder() / _fingerprint(function))
    try:
        jit = numba.njit(cache=True, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
        return cast(Function, jit(function))
    finally:
        numba.config.CACHE_DIR = shared


def kernel(function: Function) -> Function:
    """Compile `function`. Multiply-adds may fuse; NaN and infinity keep their meaning."""
    return _compile(function, fastmath={"contract"})


def summing_kernel(function: Function) -> Function:
    """Compile `function` and let its sums be reordered, without which they cannot use vector registers."""
    return _compile(function, fastmath={"contract", "reassoc", "nsz"})
