"""Kernels: plain functions that Numba compiles when they are first called."""

import hashlib
from collections.abc import Callable
from functools import cached_property, update_wrapper
from pathlib import Path
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

_fingerprints: dict[str, str] = {}

# Called with True when a kernel is not in the cache and must be compiled, and with False when it has been.
compile_listeners: list[Callable[[bool], None]] = []


class Kernel:
    """Numba takes half a second to import, so that waits for the first call too."""

    def __init__(self, function: Callable[..., Any], fastmath: set[str]) -> None:
        update_wrapper(self, function)
        self._function, self._fastmath, self._fingerprint = function, fastmath, _fingerprint(function)

    def __call__(self, *arguments: Any) -> Any:
        return self._dispatcher(*arguments)

    @property
    def _numba_type_(self) -> Any:
        """How Numba sees this where another kernel calls it."""
        return self._dispatcher._numba_type_

    @cached_property
    def _dispatcher(self) -> Any:
        import numba

        from offgrid_cli.kernel_cache import KernelCache

        jit = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, fastmath=self._fastmath)
        dispatcher = jit(self._function)
        dispatcher._cache = KernelCache(self._function, self._fingerprint, compile_listeners)
        return dispatcher


def _fingerprint(function: Callable[..., Any]) -> str:
    """A hash of the function's module and of every module whose kernels that one imports."""
    module = function.__module__
    if module not in _fingerprints:
        used = {value.__module__ for value in function.__globals__.values() if isinstance(value, Kernel)}
        digest = hashlib.sha256(Path(__file__).read_bytes() + Path(function.__code__.co_filename).read_bytes())
        for name in sorted(used):
            digest.update(_fingerprints[name].encode())
        _fingerprints[module] = digest.hexdigest()
    return _fingerprints[module]


def kernel(function: Function) -> Function:
    """Compile `function`. Multiply-adds may fuse; NaN and infinity keep their meaning."""
    return cast(Function, Kernel(function, {"contract"}))


def summing_kernel(function: Function) -> Function:
    """Compile `function` and let its sums be reordered, without which they cannot use vector registers."""
    return cast(Function, Kernel(function, {"contract", "reassoc", "nsz"}))
