"""joblib hands out the work: to the supervised workers, or to the backend of a caller's `parallel_config`."""

import gc
import io
import os
import shutil
import threading
import time
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import offgrid_cli as og
from offgrid_cli.runner import backends
from offgrid_cli.runner.backends.supervised import SupervisedBackend
from tests.support import PAPER, InlineWorkers, estimates_of, mine, wait_until


class OldStyleBackend(joblib.ParallelBackendBase):
    """A third party's backend. It returns no result until a call has ended, and does not say that it uses threads."""

    num_batches = 0

    def effective_n_jobs(self, n_jobs):
        return n_jobs

    def configure(self, n_jobs=1, parallel=None, **options):
        self._threads = ThreadPoolExecutor(n_jobs)
        return n_jobs

    def submit(self, func, callback=None):
        OldStyleBackend.num_batches += 1
        future = self._threads.submit(func)
        future.add_done_callback(callback)
        return future

    def retrieve_result(self, out, timeout=None):
        return out.result()

    def terminate(self):
        self._threads.shutdown()


joblib.register_parallel_backend("old-style", OldStyleBackend)


def study_of(function, **changes):
    return PAPER | {"trials": 6, "methods": [{"name": "mine", "function": function}]} | changes


def varied_study():
    """Moving sources, whose bounds the workers compute; a compiled method; and a function that plain pickle refuses."""
    methods = [
        "music",
        "root-music",
        {"name": "mine", "function": lambda o: np.linalg.eigvalsh(o.covariance)[:2] + np.array([13, 28])},
    ]
    sources = {"K": 2, "range": [-50, 50], "min_separation": 9}
    return PAPER | {"sources": sources, "trials": 60, "sweep": {"snr_db": [0, 9]}, "methods": methods}


def results_of(folder):
    return estimates_of(folder), og.load_run(folder).bounds.to_csv()


@pytest.fixture(scope="module")
def supervised_results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("supervised") / "run"
    og.run(varied_study(), folder, jobs=1)
    return results_of(folder)


@pytest.mark.parametrize(
    ("backend", "n_jobs"),
    [("sequential", 1), ("threading", 3), ("loky", 1), ("loky", 2), ("multiprocessing", 2), ("old-style", 3)],
)
def test_every_joblib_backend_gives_the_same_bytes(here, supervised_results, backend, n_jobs):
    with joblib.parallel_config(backend, n_jobs=n_jobs):
        og.run(varied_study(), "run")
    assert results_of("run") == supervised_results


def test_three_supervised_workers_give_the_same_bytes(here, supervised_results):
    og.run(varied_study(), "run", jobs=3)
    assert results_of("run") == supervised_results


def test_joblibs_dask_backend_gives_the_same_bytes(here, supervised_results):
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
        Client(cluster),
        joblib.parallel_config("dask"),
    ):
        og.run(varied_study(), "run")
    assert results_of("run") == supervised_results


def test_joblib_hands_the_chunks_to_the_registered_backend(here, capsys):
    own_pid = os.getpid()
    with joblib.parallel_config(verbose=1, require="sharedmem"):
        finished = og.run(study_of(lambda o: [] if os.getpid() == own_pid else [13, 20]), "run", jobs=1)
    assert "Using backend SupervisedJoblibBackend" in capsys.readouterr().err
    assert set(finished.estimates["estimate_deg"]) == {13, 20}  # Even one job runs in a process of its own.


@pytest.fixture
def pool_sizes(monkeypatch):
    """The number of workers that each run asks its supervised pool for."""
    sizes = []

    def make_pool(num_workers):
        sizes.append(num_workers)
        return InlineWorkers(num_workers)

    monkeypatch.setattr(backends, "LocalWorkers", make_pool)
    return sizes


@pytest.mark.parametrize(
    ("config", "arguments", "expected"),
    [
        ({}, {}, [joblib.cpu_count()]),
        ({"n_jobs": 5}, {}, [5]),
        ({"n_jobs": -1}, {}, [joblib.cpu_count()]),
        ({"n_jobs": 5}, {"jobs": 3}, [3]),
        ({"backend": "threading", "n_jobs": 5}, {"backend": "loky"}, [5]),
        ({"backend": "threading", "n_jobs": 5}, {"jobs": 3}, []),
    ],
)
def test_the_arguments_of_run_win_over_the_config(here, pool_sizes, config, arguments, expected):
    with joblib.parallel_config(**config):
        og.run(study_of(lambda o: [13, 28]), "run", **arguments)
    assert pool_sizes == expected


def test_a_run_inside_a_joblib_loop_is_still_supervised(here, pool_sizes):
    joblib.Parallel(2, "threading")([joblib.delayed(og.run)(study_of(lambda o: [13, 28]), "run", jobs=1)])
    assert pool_sizes == [1]


@pytest.mark.parametrize(
    ("config", "arguments", "message"),
    [
        ({"n_jobs": 0}, {}, "n_jobs=0"),
        ({"backend": "threading"}, {"jobs": 0}, "at least 1 job"),
        ({}, {"backend": "threading"}, "parallel_config"),
        ({"backend": "threading"}, {"scheduler": "tcp://127.0.0.1:1"}, "--backend dask"),
    ],
)
def test_bad_choices_are_refused(here, config, arguments, message):
    with joblib.parallel_config(**config), pytest.raises(og.InputError, match=message):
        og.run(study_of(lambda o: [13, 28]), "run", **arguments)


def test_the_threads_of_a_third_partys_backend_take_turns(here):
    running, most_at_once, threads = [], [], set()

    def estimate(observation):
        running.append(None)
        time.sleep(0.01)
        most_at_once.append(len(running))
        threads.add(threading.get_ident())
        running.pop()
        return [13, 28]

    batches_before = OldStyleBackend.num_batches
    with joblib.parallel_config("old-style", n_jobs=3):
        og.run(study_of(estimate), "run")
    assert OldStyleBackend.num_batches > batches_before and len(threads) > 1
    assert most_at_once == [1] * 6


def test_the_callers_process_gets_its_settings_back(here):
    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    seen = set()

    def estimate(observation):
        seen.update(blas_threads())
        warnings.warn("The caller's filter must not make this a failure.", stacklevel=1)
        warnings.simplefilter("ignore")
        return [13, 28]

    import scipy.linalg  # noqa: F401 (so that its BLAS library is among those that are limited)

    with threadpool_limits(2), warnings.catch_warnings(record=True), joblib.parallel_config("sequential"):
        warnings.filterwarnings("error", "The caller's filter")
        threads_before, filters_before = blas_threads(), list(warnings.filters)
        finished = og.run(study_of(estimate), "run")
        assert (blas_threads(), warnings.filters) == (threads_before, filters_before)
    assert seen == {1} and not finished.summary["failures"].any()


def test_what_the_caller_computed_on_several_threads_is_not_reused(here):
    study = PAPER | {"array": {"M": 90}, "trials": 3, "methods": [{"name": "egt", "max_iter": 5}]}

    def exact_angles(folder):
        with zipfile.ZipFile(f"{folder}/chunks/pack-1.zip") as pack:
            chunks = [np.load(io.BytesIO(pack.read(name))) for name in pack.namelist()]
        return {
            trial: row.tobytes()
            for chunk in chunks
            for trial, row in zip(chunk["trial"], chunk["estimate"], strict=True)
        }

    with threadpool_limits(2), joblib.parallel_config("sequential"):
        og.estimate(og.simulate(study).observation, "egt", max_iter=5)
        og.run(study, "run")
    og.run(study, "supervised", jobs=1)
    assert exact_angles("run") == exact_angles("supervised")


def test_the_callers_objects_are_not_left_frozen(here):
    gc.unfreeze()  # Other tests do their work in this process.
    with joblib.parallel_config("sequential"):
        og.run(PAPER | {"trials": 1, "methods": ["music"]}, "run")
    assert gc.get_freeze_count() == 0


@pytest.mark.skipif(shutil.which("octave-cli") is None, reason="needs GNU Octave")
def test_no_two_workers_share_an_octave(here):
    Path("shift.m").write_text("function doas = shift(o, options)\n  doas = [13 28] + real(o.covariance(1, 2));\nend\n")
    study = study_of("shift.m", trials=100)
    og.run(study, "supervised", jobs=1)
    for backend in ("old-style", "multiprocessing"):  # The first works in this process, and the second forks it.
        with joblib.parallel_config(backend, n_jobs=2):
            og.run(study, backend)
        assert estimates_of(backend) == estimates_of("supervised")


def test_a_timeout_that_cannot_be_enforced_is_warned_of(here):
    late_seed = og.simulate(PAPER, 3).observation.seed

    def estimate(observation):
        if observation.seed == late_seed:
            time.sleep(0.6)
        return [13, 28]

    with joblib.parallel_config("threading", n_jobs=2):
        with pytest.warns(og.OffgridWarning, match="ThreadingBackend cannot enforce the timeout of 0.5 s"):
            finished = og.run(study_of(estimate, timeout=0.5), "run")
        with warnings.catch_warnings(action="error", category=og.OffgridWarning):
            og.run(study_of(estimate), "no timeout")
            og.run(study_of(estimate, timeout=0.5), "supervised", backend="loky", jobs=1)
    assert finished.solves.query("status != 'ok'")["trial"].tolist() == [3]
    assert estimates_of("run") == estimates_of("supervised")


def test_a_death_in_joblibs_loky_stops_the_run_and_is_not_scored(here):
    study = PAPER | {"trials": 3, "methods": [mine("import os\ndef estimate(o):\n    os._exit(1)")]}
    with joblib.parallel_config("loky", n_jobs=2), pytest.raises(og.RunError, match="lost a worker"):
        og.run(study, "run")
    assert len(og.load_run("run").solves) == 0


def test_an_estimator_may_start_processes_under_multiprocessing(here):
    source = "import multiprocessing as m\ndef estimate(o):\n    with m.Pool(1) as p: return p.map(abs, [-13, -28])"
    with joblib.parallel_config("multiprocessing", n_jobs=2):
        finished = og.run(PAPER | {"trials": 1, "methods": [mine(source)]}, "run")
    assert finished.estimates["estimate_deg"].tolist() == [13, 28]


@pytest.mark.parametrize("backend", ["sequential", "threading"])
def test_an_interrupted_run_resumes_to_the_same_bytes(here, inline, backend):
    source = (
        "import os\ndef estimate(o):\n"
        f"    if o.seed == {og.simulate(PAPER, 5).observation.seed} and os.path.exists('stop'):\n"
        "        raise KeyboardInterrupt\n"
        "    return [13, 28] + o.snapshots[:2, 0].real"
    )
    study = PAPER | {"trials": 9, "methods": [mine(source)]}
    Path("stop").touch()
    with joblib.parallel_config(backend, n_jobs=2):
        with pytest.raises(KeyboardInterrupt):
            og.run(study, "run")
        assert 0 < len(og.load_run("run").solves) < 9
        Path("stop").unlink()
        og.run(study, "run", resume=True)
    og.run(study, "whole")
    assert estimates_of("run") == estimates_of("whole")


class NumberedJobs:
    """A source of jobs whose work is to return their number. It keeps a log of what was taken and what has finished."""

    def __init__(self, count, make_work=lambda number: number):
        self.numbers, self.log, self._make_work = list(range(count)), [], make_work

    def __bool__(self):
        return bool(self.numbers)

    def take(self, num_workers):
        number = self.numbers.pop(0)
        self.log.append(f"take {number}")
        return type("Job", (), {"number": number, "task": lambda job: self._make_work(number)})()

    def note_result(self, job, result):
        self.log.append(f"done {result}")


class EchoWorkers(InlineWorkers):
    def run(self, work):
        return work


def test_a_chunk_is_cut_only_when_the_last_result_is_known():
    jobs = NumberedJobs(3)
    SupervisedBackend(EchoWorkers(1)).run_all(jobs, lambda job, result: None, lambda: None)
    assert jobs.log == ["take 0", "done 0", "take 1", "done 1", "take 2", "done 2"]


@pytest.mark.parametrize("broken", [0, 2])
def test_a_job_that_cannot_be_prepared_stops_the_run(broken):
    jobs = NumberedJobs(4, make_work=lambda number: 1 / (number - broken))
    with pytest.raises(ZeroDivisionError):
        SupervisedBackend(EchoWorkers(1)).run_all(jobs, lambda job, result: None, lambda: None)


def test_workers_that_join_get_work_without_waiting_for_the_others():
    results = {}

    class GrowingWorkers(EchoWorkers):
        def capacity(self):
            return 1 if len(jobs.log) == 0 else 3

        def submit(self, batch):
            return threads.submit(lambda: InlineWorkers.submit(self, batch).result())

        def run(self, work):
            if work == 0:
                wait_until(lambda: len(results) == 9, 20)
            return work

    jobs = NumberedJobs(10)
    with ThreadPoolExecutor(3) as threads:
        backend = SupervisedBackend(GrowingWorkers(1))
        backend.run_all(jobs, lambda job, result: results.update({job.number: result}), lambda: None)
    assert results == {number: number for number in range(10)} and list(results)[-1] == 0
