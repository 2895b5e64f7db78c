"""Compiled kernels on disk by Numba's own `cache=True`, for a Numba in which `kernel_cache` does not work.

Only Numba's documented API is used here. The faults of its cache are met as follows.

- It misses an edit to a kernel that another calls, and two kinds of processor can race on its index. It names its
  files after the function, so the function is renamed with a hash of all its source and of the processor.
- It raises on a full or read-only disk, and on a file that is cut short. The kernel is then compiled with no cache.
- It has no checksum, so other damage to a file goes unnoticed. That cannot be fixed from outside.

Only kernels that Python calls are cached. Their files hold the code of the kernels that they call.
"""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import llvmlite.binding
import numba

# What Numba raises when it cannot read or write its cache. That happens before the kernel starts, and no kernel
# raises these itself, so it is safe to call the kernel again.
CACHE_ERRORS = (OSError, EOFError, pickle.UnpicklingError)


class PlainCachedKernel:
    """`function`, compiled with the `options` of `numba.njit` and kept in Numba's own cache. It is renamed in place.

    `fingerprint` changes with the source of the function and of all that it calls. `notify` gets True when
    compiling begins and False when it ends.
    """

    def __init__(
        self, function: Callable[..., Any], options: dict[str, Any], fingerprint: str, notify: Callable[[bool], None]
    ) -> None:
        """Prepare two Numba versions of `function`: one with Numba's disk cache, and one without, to fall back on.

        Numba names its cache files after the function. So `function` is renamed in place, with a hash of the processor
        and of `fingerprint`, which identifies the source. `notify` gets True when compiling begins and False at its
        end.
        """
        version = hashlib.sha256((fingerprint + _processor()).encode()).hexdigest()[:16]
        function.__qualname__ = f"{function.__name__}_{version}"
        self._function = function
        self._uncached = numba.njit(**options)(function)
        try:
            self._dispatcher = numba.njit(cache=True, **options)(function)
        except (RuntimeError, OSError):  # Numba found no folder that it can write to
            self._dispatcher = self._uncached
        with suppress(ImportError, AttributeError):  # the kernel runs just as well unannounced
            _report_compiling(function, notify)

    def __call__(self, *arguments: Any) -> Any:
        """Run the compiled function. If its disk cache cannot be read or written, do without the cache from now on."""
        try:
            return self._dispatcher(*arguments)
        except CACHE_ERRORS:
            self._dispatcher = self._uncached
            return self._dispatcher(*arguments)


@cache
def _processor() -> str:
    """Return the name of this machine's processor, with its instruction sets where LLVM can tell them."""
    description: str = llvmlite.binding.get_host_cpu_name()
    with suppress(RuntimeError):
        description += llvmlite.binding.get_host_cpu_features().flatten()
    return description


def _report_compiling(function: Callable[..., Any], notify: Callable[[bool], None]) -> None:
    """Have `notify` called with True when Numba begins to compile `function`, and with False when it ends."""
    from numba.core import event

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, compiling: Any) -> None:
            """Call `notify(True)` if Numba has begun to compile `function`, and not some other function."""
            if compiling.data["dispatcher"].py_func is function:
                notify(True)

        def on_end(self, compiling: Any) -> None:
            """Call `notify(False)` if Numba has finished compiling `function`, and not some other function."""
            if compiling.data["dispatcher"].py_func is function:
                notify(False)

    event.register("numba:compile", Listener())
