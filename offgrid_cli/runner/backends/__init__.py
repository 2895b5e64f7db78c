"""Where the work runs. In every case `joblib.Parallel` hands it out.

supervised.py is offgrid's own joblib backend. It sends the work to supervised worker processes, which are on this
machine (local.py) or on a Dask cluster (dask_cluster.py). configured.py uses the backend that a caller chose with
`joblib.parallel_config` instead, and unsupervised.py is what runs on that backend's workers.

The functions here import joblib only when they are called, so that code that never starts a run does not wait for it.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext

from offgrid_cli.errors import InputError
from offgrid_cli.runner.backends.base import Backend, WorkerPool
from offgrid_cli.runner.backends.dask_cluster import DaskWorkers
from offgrid_cli.runner.backends.local import LocalWorkers

ALL_CORES = -1  # as a value of joblib's `n_jobs`


@contextmanager
def open_backend(name: str = "loky", jobs: int | None = None, scheduler: str | None = None) -> Iterator[Backend]:
    """Provide supervised workers for the length of a `with` block, and end them afterwards.

    `name` is "loky" for processes on this machine, or "dask" for a Dask cluster. `jobs` is the number of workers, by
    default one for each core. `scheduler` is the address of a running Dask cluster; without it, a local one is started.

    A worker is supervised if its process is watched, and is replaced when a method hangs or crashes in it.
    """
    from joblib import cpu_count

    from offgrid_cli.runner.backends.supervised import SupervisedBackend

    _check_arguments(name, jobs, scheduler)
    if jobs is None:
        jobs = cpu_count()
    workers: WorkerPool = DaskWorkers(jobs, scheduler) if name == "dask" else LocalWorkers(jobs)
    with closing(workers):
        yield SupervisedBackend(workers)


def open_configured_backend(
    name: str | None, jobs: int | None, scheduler: str | None
) -> AbstractContextManager[Backend]:
    """Return a context manager that provides the workers for a run, following the caller's joblib settings.

    A caller can choose how joblib runs work with a `with joblib.parallel_config(...)` block. That choice is used where
    `name` (of the backend) or `jobs` (the number of workers) is None. If the block names no backend either, offgrid
    starts its own workers on this machine. `scheduler` is the address of a running Dask cluster.
    """
    from joblib import cpu_count

    from offgrid_cli.runner.backends.configured import ConfiguredBackend, read_parallel_config

    _check_arguments(name, jobs, scheduler)
    config = read_parallel_config()
    if jobs is None:
        jobs = ALL_CORES if config.n_jobs is None else config.n_jobs
    if jobs == 0:
        raise InputError("joblib.parallel_config has n_jobs=0. Give it at least 1, or -1 for all cores.")
    if name is None and config.backend is not None:
        return nullcontext(ConfiguredBackend(config.backend, jobs))
    if jobs < 0:  # In joblib, -1 means all cores, -2 all but one, and so on.
        jobs = max(cpu_count() + 1 + jobs, 1)
    return open_backend(name or "loky", jobs, scheduler)


def _check_arguments(name: str | None, jobs: int | None, scheduler: str | None) -> None:
    """Raise an InputError for an unknown backend, fewer than one worker, or a Dask address without Dask."""
    if name not in (None, "loky", "dask"):
        raise InputError(
            f"the backend is `loky` or `dask`, not `{name}`. Choose any other with `joblib.parallel_config`."
        )
    if jobs is not None and jobs < 1:
        raise InputError(f"a run needs at least 1 job, not {jobs}. Leave `jobs` out to use all cores.")
    if scheduler and name != "dask":
        raise InputError("--scheduler is the address of a Dask scheduler. Add --backend dask.")
