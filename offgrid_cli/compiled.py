"""Kernels: plain functions that Numba compiles when they are first called.

Compiled code is kept on disk by `kernel_cache`, which uses Numba's private API. If that does not work with the
installed Numba, `plain_cache` keeps it with Numba's own `cache=True`.

A kernel must import the kernels that it calls by name (`from module import name`). That is how an edit to one of
them is noticed.
"""

import hashlib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, cached_property, update_wrapper
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

# Both are keyed by the name of a module.
_fingerprints: dict[str, str] = {}
_plain_namespaces: dict[str, dict[str, Any]] = {}

_interpreting: ContextVar[bool] = ContextVar("interpreting", default=False)


@cache
def announce_compiling() -> None:
    """Tell the user why there is a wait. Only the first call in a process prints."""
    print("Compiling for this machine: up to half a minute for a method. Later runs reuse the result.", file=sys.stderr)


# Called with True when a kernel is not in the cache and must be compiled, and with False when it has been.
compile_listeners: list[Callable[[bool], None]] = [lambda begun: announce_compiling()]


def _notify_listeners(begun: bool) -> None:
    """Tell each of `compile_listeners` that compiling a kernel has begun (True) or ended (False)."""
    for listener in compile_listeners:
        listener(begun)


@contextmanager
def interpreted(wanted: bool = True) -> Iterator[None]:
    """Run kernels as plain Python inside this block, if `wanted`. For one small job that beats loading them."""
    token = _interpreting.set(wanted)
    try:
        yield
    finally:
        _interpreting.reset(token)


class Kernel:
    """A function that is compiled, or loaded from disk, at its first call. `options` are those of `numba.njit`.

    Numba takes half a second to import, so that waits for the first call too.
    """

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        update_wrapper(self, function)
        self._function = function
        self._options = {"nogil": True, "error_model": "numpy", **options}
        self._fingerprint = _fingerprint(function) + repr(sorted(options["fastmath"]))

    def __call__(self, *arguments: Any) -> Any:
        if _interpreting.get():
            return self._function(*arguments)
        return self._compiled(*arguments)

    @property
    def _numba_type_(self) -> Any:
        """The type that Numba gives this kernel where another kernel calls it."""
        return self._dispatcher._numba_type_

    @property
    def targetoptions(self) -> dict[str, Any]:
        """The options of `numba.njit`. Numba reads them under this name to see whether to inline the kernel."""
        return self._options

    @property
    def py_func(self) -> Callable[..., Any]:
        """The Python function. Numba reads it under this name when it inlines the kernel."""
        return self._function

    @cached_property
    def _compiled(self) -> Any:
        """What a call from Python runs: the kernel with our own disk cache if that works, and else with Numba's."""
        if _own_cache_works():
            return self._dispatcher
        from offgrid_cli.plain_cache import PlainCachedKernel

        return PlainCachedKernel(self._plain_copy(), self._options, self._fingerprint, _notify_listeners)

    @cached_property
    def _dispatcher(self) -> Any:
        """Numba's compiled function (its "dispatcher") for this kernel, with our own disk cache."""
        return self._new_dispatcher(_notify_listeners)

    def _new_dispatcher(self, notify: Callable[[bool], None]) -> Any:
        """Return a Numba dispatcher that has our own disk cache, and calls `notify` before and after it compiles."""
        import numba

        from offgrid_cli.kernel_cache import KernelCache

        dispatcher = numba.njit(no_cfunc_wrapper=True, **self._options)(self._function)
        dispatcher._cache = KernelCache(self._function.__name__, self._fingerprint, notify)
        return dispatcher

    @cached_property
    def _plain_dispatcher(self) -> Any:
        """This kernel as an ordinary Numba function with no disk cache, for other kernels to call."""
        import numba

        return numba.njit(**self._options)(self._plain_copy())

    def _plain_copy(self) -> Callable[..., Any]:
        """Return a copy of the Python function that calls ordinary Numba functions wherever it called a `Kernel`.

        Numba can compile the copy without the private attributes by which it recognises a `Kernel`.
        """
        function = self._function
        module = function.__module__
        if module not in _plain_namespaces:
            namespace = dict(function.__globals__)
            _plain_namespaces[module] = namespace  # before it is filled, because the module's own kernels need it
            for name, value in function.__globals__.items():
                if isinstance(value, Kernel):
                    namespace[name] = value._plain_dispatcher
        return FunctionType(function.__code__, _plain_namespaces[module], function.__name__, function.__defaults__)


def _fingerprint(function: Callable[..., Any]) -> str:
    """Return a hash of the source of the function's module, and of every module whose kernels that one imports."""
    module = function.__module__
    if module not in _fingerprints:
        imported = {value.__module__ for value in function.__globals__.values() if isinstance(value, Kernel)}
        digest = hashlib.sha256(Path(function.__code__.co_filename).read_bytes())
        for name in sorted(imported):
            digest.update(_fingerprints[name].encode())
        _fingerprints[module] = digest.hexdigest()
    return _fingerprints[module]


def kernel(function: Function) -> Function:
    """Compile `function`. Multiply-adds may fuse; NaN and infinity keep their meaning."""
    return cast(Function, Kernel(function, fastmath={"contract"}))


def inlined_kernel(function: Function) -> Function:
    """Compile `function` as a part of each kernel that calls it.

    This saves compile time, because Numba optimises all that a kernel calls anew at each level of calls.
    An expression on whole arrays, such as `a + b * c`, is not fused into one loop here, and so rounds differently.
    """
    return cast(Function, Kernel(function, fastmath={"contract"}, inline="always"))


def summing_kernel(function: Function) -> Function:
    """Compile `function` and let its sums be reordered, without which they cannot use vector registers."""
    return cast(Function, Kernel(function, fastmath={"contract", "reassoc", "nsz"}))


@kernel
def _probe_double(number: int) -> int:
    """Return twice the number. It exists so that `_probe` has a kernel to call."""
    return 2 * number


@kernel
def _probe(number: int) -> int:
    """Return twice the number plus one. `_own_cache_works` tries the disk cache on this kernel."""
    return _probe_double(number) + 1


@cache
def _own_cache_works() -> bool:
    """Return whether the private API that our disk cache uses works in the installed Numba.

    Checking that its names exist would miss a change in what they do. So a tiny kernel that calls another is
    run, and must come back from the disk with the right result. Once it is on disk, that takes milliseconds.
    """
    probe = cast(Kernel, _probe)
    events: list[bool] = []

    def notify(begun: bool) -> None:
        """Pass on the start or the end of compiling the probe, and remember it."""
        events.append(begun)
        _notify_listeners(begun)

    try:
        for _ in range(2):  # the first round may have to compile and save; the second must then load
            dispatcher = probe._new_dispatcher(notify)
            if dispatcher(20) != 41:
                return False
            if dispatcher._cache.has_loaded or dispatcher._cache.is_unwritable:
                return True
        return False
    except Exception:
        return False
    finally:
        unfinished = events.count(True) - events.count(False)
        for _ in range(unfinished):
            _notify_listeners(False)
