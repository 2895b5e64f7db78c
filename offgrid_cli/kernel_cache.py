"""Compiled kernels on disk. It is only a cache: what is damaged is compiled again, and what cannot be kept is not.

Numba's own cache raises on a full or read-only disk, loads damaged code, misses an edit to a kernel that another
calls, and numbers its files through an index on which two kinds of processor can race. Here an entry is one
file. Its name is a hash of all that it depends on, and it starts with its checksum.

This uses Numba's private API. `compiled` checks that it works, and otherwise uses `plain_cache`.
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
import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.caching import NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.serialize import dumps

from offgrid_cli.paths import cache_folder

CHECKSUM_BYTES = 32  # the length of a SHA-256 digest
ENTRY_VERSION = 3  # Raise this when kernels are compiled differently, so that older entries are not loaded.
COUNTING_FUNCTIONS = {"NRT_incref": 1, "NRT_decref": -1}  # Numba's names for them, and how each changes the count


def _reference_counting(library: JITCodeLibrary) -> ir.Module:
    """Return Numba's two functions that count the references to an array, but without atomic instructions.

    Those instructions take a third of the time of a kernel that works on small arrays. They are needed only if threads
    share a count. No kernel starts threads, and each call from Python gets counts of its own for its arguments.
    """
    module: ir.Module = library.create_ir_module("reference counting")
    signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
    free = ir.Function(module, signature, "NRT_MemInfo_call_dtor")
    for name, change in COUNTING_FUNCTIONS.items():
        function = ir.Function(module, signature, name)
        function.attributes.add("noinline")  # Numba must still see the calls, to remove those that cancel.
        builder, (record,) = ir.IRBuilder(function.append_basic_block()), function.args
        with builder.if_then(cgutils.is_not_null(builder, record), likely=True):
            place = builder.bitcast(record, cgutils.intp_t.as_pointer())  # The count is the record's first field.
            count = builder.add(builder.load(place), cgutils.intp_t(change))
            builder.store(count, place)
            if change < 0:
                with builder.if_then(cgutils.is_null(builder, count), likely=False):
                    builder.call(free, [record])
        builder.ret_void()
    return module


class _SelfContainedLibrary(JITCodeLibrary):  # type: ignore[misc]
    """The machine code of one kernel, which always runs its own copies of the kernels that it calls.

    Numba puts a copy of each called kernel into the caller's code, but lets any copy that the process already has take
    its place. The copies are optimised separately, and round differently. So the last digits of a result would depend
    on which kernels the process had compiled or loaded before, and a first run would differ from a second.
    """

    def finalize(self) -> None:
        """Link and optimise the code, with `_reference_counting` in place of Numba's own."""
        self._final_module.link_in(llvmlite.binding.parse_assembly(str(_reference_counting(self))))
        for name in COUNTING_FUNCTIONS:  # Of several definitions with this linkage, the first is kept.
            self._final_module.get_function(name).linkage = llvmlite.binding.Linkage.linkonce_odr
        super().finalize()

    def _finalize_final_module(self) -> None:
        """Generate the machine code with the copies of called functions hidden from the rest of the process."""
        replaceable = llvmlite.binding.Linkage.linkonce_odr
        copies = [function for function in self._final_module.functions if function.linkage == replaceable]
        for function in copies:
            function.linkage = llvmlite.binding.Linkage.internal
        super()._finalize_final_module()
        for function in copies:  # A kernel that calls this one must be able to merge them with its other copies.
            function.linkage = replaceable


class SelfContainedCompiler(Compiler):  # type: ignore[misc]
    """Numba's usual compiler, but it puts its code into a `_SelfContainedLibrary`."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        """Compile a Python function, and return the result. Numba calls this method."""
        self.state.library = _SelfContainedLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class KernelCache(NullCache):  # type: ignore[misc]
    """The disk cache of one kernel. Numba calls `load_overload` before it compiles, and `save_overload` after.

    `fingerprint` changes with the kernel's source. `notify` gets True when compiling begins and False when it ends.
    """

    def __init__(self, name: str, fingerprint: str, notify: Callable[[bool], None]) -> None:
        self._name = name
        self._fingerprint = fingerprint
        self._notify = notify
        self.has_loaded = False
        self.is_unwritable = False

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Load a function's compiled code for the argument types in `signature` from disk. Numba calls this method.

        If the file is missing or damaged, the result is None. Numba will then compile, so `_notify(True)` reports that.
        """
        context.refresh()
        with suppress(Exception):
            path = self._path(signature, context.codegen())
            content = path.read_bytes()
            checksum, payload = content[:CHECKSUM_BYTES], content[CHECKSUM_BYTES:]
            if checksum == _checksum(path, payload):
                result = CompileResult._rebuild(context, *pickle.loads(payload))
                self.has_loaded = True
                return result
        self._notify(True)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        """Write `result`, a function's newly compiled code for the argument types in `signature`, to disk.

        Numba calls this method after compiling, so `_notify(False)` reports that compiling has ended. A failure to save
        is not an error, because the code can be compiled again. If the disk is at fault, `is_unwritable` is set.
        """
        self._notify(False)
        if result.library.has_dynamic_globals:  # Such code holds memory addresses that are valid in this process only.
            return
        with suppress(Exception):
            payload = dumps(result._reduce())
            try:
                path = self._path(signature, result.codegen)
                _write_atomically(path, _checksum(path, payload) + payload)
            except (OSError, RuntimeError):  # A RuntimeError means that the user has no home folder.
                self.is_unwritable = True

    def _path(self, signature: Any, codegen: Any) -> Path:
        """Return the path of the file that holds a function's compiled code for the argument types in `signature`.

        Compiled code suits only one processor (which Numba's `codegen` describes) and one set of library versions, so
        each such combination has its own folder.
        """
        versions = (sys.version_info[:2], numba.__version__, llvmlite.__version__, np.__version__)
        toolchain = (codegen.magic_tuple(), versions, ENTRY_VERSION, numba.config.OPT, numba.config.BOUNDSCHECK)
        entry = f"{self._name}-{_short_hash(self._fingerprint, str(signature))}.kernel"
        return cache_folder() / _short_hash(toolchain) / entry


def _write_atomically(path: Path, content: bytes) -> None:
    """Write a file under a temporary name and rename it, so that no other process reads half of it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _checksum(path: Path, payload: bytes) -> bytes:
    """Return a hash of a cache file's content and name, so that a file under the wrong name counts as damaged too."""
    return hashlib.sha256(f"{path.parent.name}/{path.name}".encode() + payload).digest()


def _short_hash(*parts: object) -> str:
    """Return 16 hexadecimal digits that identify `parts`, for use in a file name."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
