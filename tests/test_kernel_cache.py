"""Kernels are compiled, kept and loaded again even if Numba's private API changes."""

import json
import os
import subprocess
import sys

import numpy as np
import psutil
import pytest

from offgrid_cli.compiled import kernel
from tests.support import ROOT

CALLED = """
from offgrid_cli.compiled import inlined_kernel, kernel

@inlined_kernel
def factor():
    return {factor}

@kernel
def scaled(x):
    return factor() * x
"""
CALLER = """
from called import scaled
from offgrid_cli.compiled import kernel

@kernel
def total(x):
    return scaled(x) + 1
"""
SCRIPT = """
import json, numba
from numba.core import caching, ccallback, compiler, dispatcher
from offgrid_cli import compiled
{change}
events = []
compiled.compile_listeners[:] = [events.append]
from caller import total
print(json.dumps([total(10), events]))
"""
# Each leaves Numba itself working, as a new release would.
CHANGES = {
    "a class is gone": "del caching.NullCache",
    "_rebuild is renamed": """
rebuild = compiler.CompileResult._rebuild
del compiler.CompileResult._rebuild
caching.CompileResultCacheImpl.rebuild = lambda self, context, payload: rebuild(context, *payload)
""",
    "_reduce gives something else": """
reduce = compiler.CompileResult._reduce
compiler.CompileResult._reduce = lambda self: (2, reduce(self))
caching.CompileResultCacheImpl.reduce = lambda self, result: reduce(result)
""",
    "_cache is ignored": """
def keep_numbas_own(self, cache):
    if type(cache).__module__.startswith("numba"):
        self.store = cache
dispatcher.Dispatcher._cache = property(lambda self: self.store, keep_numbas_own)
""",
    "_numba_type_ is not looked for": "del compiled.Kernel._numba_type_",
}
GONE = CHANGES["a class is gone"]
FULL_DISK = """
def refuse(*arguments):
    raise OSError(28, "No space left on device")
caching.IndexDataCacheFile.save = refuse
"""
READ_ONLY_DISK = """
def refuse(*arguments):
    raise OSError(30, "Read-only file system")
caching._CacheLocator.ensure_cache_path = refuse
"""


@pytest.fixture
def run(here):
    """Calls a kernel that calls another, in a new process. Gives the result, the compile events and Numba's log."""
    (here / "called.py").write_text(CALLED.format(factor=2))
    (here / "caller.py").write_text(CALLER)
    environment = os.environ | {
        "NUMBA_CACHE_DIR": str(here / "cache"),
        "NUMBA_DEBUG_CACHE": "1",
        "PYTHONPATH": str(ROOT),
        "PYTHONDONTWRITEBYTECODE": "1",
    }

    def in_a_new_process(change):
        command = [sys.executable, "-c", SCRIPT.format(change=change)]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        result, events = json.loads(done.stdout.splitlines()[-1])
        assert events.count(True) == events.count(False)  # or a worker's timeout would stay switched off
        return result, events, done.stdout

    return in_a_new_process


def test_the_installed_numba_needs_no_fallback(run, here):
    assert run("")[0] == 21
    assert run("")[:2] == (21, [])
    assert list(here.rglob("total-*.kernel")) and not list(here.rglob("*.nbi"))


@pytest.mark.parametrize("change", CHANGES)
def test_a_second_process_loads_from_the_plain_cache(run, change):
    result, events, log = run(CHANGES[change])
    assert (result, "data saved" in log, events[-2:]) == (21, True, [True, False])
    result, _, log = run(CHANGES[change])
    assert (result, "data loaded" in log, "data saved" in log) == (21, True, False)


@pytest.mark.parametrize("change", ["", GONE], ids=["own cache", "plain cache"])
def test_an_edit_to_a_called_kernel_is_noticed(run, here, change):
    assert run(change)[0] == 21
    (here / "called.py").write_text(CALLED.format(factor=3))
    assert run(change)[0] == 31


@pytest.mark.parametrize("disk", [FULL_DISK, READ_ONLY_DISK], ids=["full", "read-only"])
def test_the_plain_cache_does_without_a_disk(run, here, disk):
    assert run(GONE + disk)[0] == 21
    assert not list(here.rglob("*.nbc"))


def test_the_plain_cache_survives_a_file_that_is_cut_short(run, here):
    run(GONE)
    (path,) = here.rglob("*.nbc")
    path.write_bytes(path.read_bytes()[:100])
    assert run(GONE)[0] == 21


def test_a_first_run_has_the_digits_of_a_later_one(here):
    """The search calls the same kernels at several depths, and on a large array their copies round differently."""
    script = """
import offgrid_cli as og
scenario = {"array": {"M": 32}, "sources": {"K": 4, "range": [-60, 60]}, "snr_db": -5}
print([og.estimate(og.simulate(scenario, trial).observation).doas_deg.tolist() for trial in range(40)])
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(here / "cache")}
    first, later = (
        subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=True)
        for _ in range(2)
    )
    assert "Compiling" in first.stderr and "Compiling" not in later.stderr
    assert first.stdout == later.stdout


@kernel
def last_of_many_arrays(kept, rounds):
    for _ in range(rounds):
        kept = np.ones(1000)[:10] + kept[0]
    return kept


def test_our_reference_counting_frees_every_array_and_no_array_too_soon():
    given = np.zeros(10)
    references, process = sys.getrefcount(given), psutil.Process()
    assert last_of_many_arrays(given, 0) is given
    assert sys.getrefcount(given) == references
    before = process.memory_info().rss
    assert last_of_many_arrays(given, 100_000).tolist() == [100_000] * 10  # Were none freed, they would take 800 MB.
    assert process.memory_info().rss - before < 1e8
