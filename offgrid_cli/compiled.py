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

# The name of each kernel that this process has called from Python, and so has had to load or compile.
loaded_kernels: list[str] = []

_interpreting: ContextVar[bool] = ContextVar("interpreting", default=False)


@cache
def announce_compiling() -> None:
    """Tell the user that the wait is due to compiling. Because of `@cache`, only the first call in a process prints."""
    print(
        "Compiling for this machine: up to a minute or two for a method. Later runs reuse the result.", file=sys.stderr
    )


# Called with True when a kernel is not in the cache and must be compiled, and with False when it has been.
compile_listeners: list[Callable[[bool], None]] = [lambda begun: announce_compiling()]


def _notify_listeners(begun: bool) -> None:
    """Tell each of `compile_listeners` that Numba has begun (True) or finished (False) compiling a function."""
    for listener in compile_listeners:
        listener(begun)


@contextmanager
def interpreted(wanted: bool = True) -> Iterator[None]:
    """If `wanted`, run kernels (the functions that Numba compiles) as plain Python inside a `with` block.

    For one small job, plain Python is quicker than importing Numba and loading the compiled code.
    """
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
        """Wrap `function` without compiling it yet. `options` are passed to `numba.njit`, and must include `fastmath`.

        By default the compiled code releases Python's global lock, and a division by zero gives infinity or NaN, as in
        NumPy. The fingerprint identifies the source and the `fastmath` flags, so that outdated code is never loaded.
        """
        update_wrapper(self, function)
        self._function = function
        self._options = {"nogil": True, "error_model": "numpy", **options}
        self._fingerprint = _fingerprint(function) + repr(sorted(options["fastmath"]))

    def __call__(self, *arguments: Any) -> Any:
        """Run the compiled function, or the plain Python function inside a `with interpreted():` block."""
        if _interpreting.get():
            return self._function(*arguments)
        return self._compiled(*arguments)

    @property
    def _numba_type_(self) -> Any:
        """The Numba type of this compiled function. Numba reads it when it compiles a function that calls this one."""
        return self._dispatcher._numba_type_

    @property
    def targetoptions(self) -> dict[str, Any]:
        """The options of `numba.njit`. Numba reads them under this name to decide whether to inline this function."""
        return self._options

    @property
    def py_func(self) -> Callable[..., Any]:
        """The plain Python function. Numba reads it under this name to inline it, which copies it into a caller."""
        return self._function

    @cached_property
    def _compiled(self) -> Any:
        """The compiled function that a call from Python runs.

        It is kept on disk by our own cache if that cache works with the installed Numba, and otherwise by Numba's
        cache.
        """
        loaded_kernels.append(self._function.__name__)
        if _own_cache_works():
            return self._dispatcher
        from offgrid_cli.plain_cache import PlainCachedKernel

        return PlainCachedKernel(self._plain_copy(), self._options, self._fingerprint, _notify_listeners)

    @cached_property
    def _dispatcher(self) -> Any:
        """The Numba function (a "dispatcher") that compiles and runs this function. It uses our own disk cache."""
        return self._new_dispatcher(_notify_listeners)

    def _new_dispatcher(self, notify: Callable[[bool], None]) -> Any:
        """Return a new Numba function (a "dispatcher") for this function, with our own disk cache in place of Numba's.

        If the code is not in the cache, `notify(True)` is called before compiling, and `notify(False)` after.
        """
        import numba

        from offgrid_cli.kernel_cache import KernelCache, SelfContainedCompiler

        dispatcher = numba.njit(no_cfunc_wrapper=True, pipeline_class=SelfContainedCompiler, **self._options)(
            self._function
        )
        dispatcher._cache = KernelCache(self._function.__name__, self._fingerprint, notify)
        return dispatcher

    @cached_property
    def _plain_dispatcher(self) -> Any:
        """This function as an ordinary Numba function with no disk cache, for other compiled functions to call.

        It is needed only if our own disk cache does not work with the installed Numba.
        """
        import numba

        return numba.njit(**self._options)(self._plain_copy())

    def _plain_copy(self) -> Callable[..., Any]:
        """Return a copy of the Python function that calls ordinary Numba functions wherever it called a `Kernel`.

        Numba recognises our `Kernel` wrapper only through private API, and the copy can be compiled without that API.
        The copy has the same code but its own global variables, which all the copies from one module share.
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
    """Return a hash of the source code that a compiled function depends on, so that an edit to that code is noticed.

    The hash covers the function's module, and every module from which it imports a `Kernel` (a compiled function).
    Those modules were imported earlier, so their hashes are already in `_fingerprints`.
    """
    module = function.__module__
    if module not in _fingerprints:
        imported = {value.__module__ for value in function.__globals__.values() if isinstance(value, Kernel)}
        digest = hashlib.sha256(Path(function.__code__.co_filename).read_bytes())
        for name in sorted(imported):
            digest.update(_fingerprints[name].encode())
        _fingerprints[module] = digest.hexdigest()
    return _fingerprints[module]


def kernel(function: Function) -> Function:
    """Decorate a function so that Numba compiles it at its first call, and the compiled code is kept on disk.

    The flag "contract" lets `a * b + c` become one instruction. NaN and infinity keep their usual meaning.
    """
    return cast(Function, Kernel(function, fastmath={"contract"}))


def inlined_kernel(function: Function) -> Function:
    """Decorate a function so that Numba compiles it as a part of each compiled function that calls it.

    This saves compile time, because Numba otherwise optimises a called function again at each level of calls. An
    expression on whole arrays, such as `a + b * c`, is not fused into one loop here, and so rounds differently.
    """
    return cast(Function, Kernel(function, fastmath={"contract"}, inline="always"))


def summing_kernel(function: Function) -> Function:
    """Decorate a function so that Numba compiles it, and may add up the terms of its sums in any order.

    Only then can the processor add several terms at once. The flag "contract" lets `a * b + c` become one instruction,
    "reassoc" allows the reordering, and "nsz" ignores the sign of zero.
    """
    return cast(Function, Kernel(function, fastmath={"contract", "reassoc", "nsz"}))


@kernel
def _probe_double(number: int) -> int:
    """Return twice the number. It exists so that `_probe`, the test of the disk cache, calls a compiled function."""
    return 2 * number


@kernel
def _probe(number: int) -> int:
    """Return twice the number plus one. `_own_cache_works` compiles this tiny function to test the disk cache."""
    return _probe_double(number) + 1


@cache
def _own_cache_works() -> bool:
    """Return whether our disk cache of compiled code, which uses Numba's private API, works with the installed Numba.

    Checking that the private names exist would miss a change in what they do. So the tiny function `_probe` is compiled
    and run. It must give the right result, and must be loaded from the disk, unless the disk cannot be written to. Once
    `_probe` is on disk, this test takes milliseconds.
    """
    probe = cast(Kernel, _probe)
    events: list[bool] = []

    def notify(begun: bool) -> None:
        """Tell the listeners that compiling has begun (True) or ended (False), and add that event to `events`."""
        events.append(begun)
        _notify_listeners(begun)

    try:
        for _ in range(2):  # the first round may have to compile and save; the second must then load
            dispatcher = probe._new_dispatcher(notify)
            if dispatcher(20) != 41:  # `_probe(n)` is 2n + 1.
                return False
            if dispatcher._cache.has_loaded or dispatcher._cache.is_unwritable:
                return True
        return False
    except Exception:
        return False
    finally:
        # If compiling failed half way, the listeners are still waiting to be told that it has ended.
        unfinished = events.count(True) - events.count(False)
        for _ in range(unfinished):
            _notify_listeners(False)
