"""Kernels: plain functions that Numba compiles when they are first called."""

import hashlib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, cached_property, update_wrapper
from pathlib import Path
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

_fingerprints: dict[str, str] = {}

_interpreting: ContextVar[bool] = ContextVar("interpreting", default=False)


@cache
def announce_compiling() -> None:
    print("Compiling for this machine: up to half a minute for a method. Later runs reuse the result.", file=sys.stderr)


# Called with True when a kernel is not in the cache and must be compiled, and with False when it has been.
compile_listeners: list[Callable[[bool], None]] = [lambda begun: announce_compiling()]


@contextmanager
def interpreted(wanted: bool = True) -> Iterator[None]:
    """Kernels run as plain Python here: for one small job, that is quicker than even loading them."""
    token = _interpreting.set(wanted)
    try:
        yield
    finally:
        _interpreting.reset(token)


class Kernel:
    """Numba takes half a second to import, so that waits for the first call too."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        update_wrapper(self, function)
        self._function, self._options, self._fingerprint = function, options, _fingerprint(function)

    def __call__(self, *arguments: Any) -> Any:
        return (self._function if _interpreting.get() else self._dispatcher)(*arguments)

    @property
    def _numba_type_(self) -> Any:
        """How Numba sees this where another kernel calls it."""
        return self._dispatcher._numba_type_

    @property
    def targetoptions(self) -> dict[str, Any]:
        """This and `py_func` are what Numba's inliner looks for."""
        return self._options

    @property
    def py_func(self) -> Callable[..., Any]:
        return self._function

    @cached_property
    def _dispatcher(self) -> Any:
        import numba

        from offgrid_cli.kernel_cache import KernelCache

        jit = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **self._options)
        dispatcher = jit(self._function)
        dispatcher._cache = KernelCache(
            self._function, self._fingerprint + repr(sorted(self._options["fastmath"])), compile_listeners
        )
        return dispatcher


def _fingerprint(function: Callable[..., Any]) -> str:
    """A hash of the function's module and of every module whose kernels that one imports."""
    module = function.__module__
    if module not in _fingerprints:
        used = {value.__module__ for value in function.__globals__.values() if isinstance(value, Kernel)}
        digest = hashlib.sha256(Path(function.__code__.co_filename).read_bytes())
        for name in sorted(used):
            digest.update(_fingerprints[name].encode())
        _fingerprints[module] = digest.hexdigest()
    return _fingerprints[module]


def kernel(function: Function) -> Function:
    """Compile `function`. Multiply-adds may fuse; NaN and infinity keep their meaning."""
    return cast(Function, Kernel(function, fastmath={"contract"}))


def inlined_kernel(function: Function) -> Function:
    """A kernel that becomes part of its caller. Numba compiles all that a kernel calls anew at each level."""
    return cast(Function, Kernel(function, fastmath={"contract"}, inline="always"))


def summing_kernel(function: Function) -> Function:
    """Compile `function` and let its sums be reordered, without which they cannot use vector registers."""
    return cast(Function, Kernel(function, fastmath={"contract", "reassoc", "nsz"}))
