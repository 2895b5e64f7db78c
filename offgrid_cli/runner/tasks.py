"""The work that a worker does: some trials of one point, by some methods."""

import gc
import math
import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from filelock import FileLock, Timeout
from threadpoolctl import ThreadpoolController

from offgrid_cli.errors import RunError
from offgrid_cli.methods.base import AnyMethod, Estimate
from offgrid_cli.methods.external.python_function import describe_error
from offgrid_cli.model.directions import Space
from offgrid_cli.model.grid import Grid
from offgrid_cli.model.observation import Observation
from offgrid_cli.model.scenario import Scenario, Simulator, Trial
from offgrid_cli.paths import cache_folder
from offgrid_cli.scoring.matching import match
from offgrid_cli.scoring.outcomes import CODES, Outcomes
from offgrid_cli.study.config import RecordConfig
from offgrid_cli.study.method_specs import MethodSpec
from offgrid_cli.study.replay import Excerpt
from offgrid_cli.types import Real
from offgrid_cli.version import __version__

BATCH_SAMPLES = 25_000

_warm: dict[str, object] = {}  # the setting that each method last ran on


@dataclass(frozen=True)
class Task:
    source: Scenario | Excerpt
    grid: Grid
    seed: int
    record: RecordConfig
    methods: tuple[MethodSpec, ...]
    trials: range
    version: str = __version__

    def sampler(self) -> Callable[[int], Trial]:
        source = self.source
        return source.draw if isinstance(source, Excerpt) else Simulator(source, self.grid, self.seed).draw

    @property
    def space(self) -> Space:
        return self.source.array.space


def run_task(task: Task) -> tuple[list[Outcomes], float]:
    """Each method's outcomes, and the seconds that the trials took."""
    if task.version != __version__:
        raise RunError(f"a worker has offgrid {__version__}, not {task.version}. Install the same version on all.")
    draw, methods = task.sampler(), [spec.build() for spec in task.methods]
    first = draw(task.trials[0])[0]
    _warm_up([(spec, method) for spec, method in zip(task.methods, methods, strict=True) if not spec.function], first)
    # Each method takes a batch of trials in turn: its code stays in the cache, and the batch's data too.
    size = sum(one.num_snapshots * one.array.size for one in first.bins)
    batch = max(BATCH_SAMPLES // size, 1)
    answers: list[list[tuple[Estimate, float]]] = [[] for _ in methods]
    truths, began = [], time.perf_counter()
    with _one_thread(), np.errstate(all="ignore"):
        for offset in range(0, len(task.trials), batch):
            trials = task.trials[offset : offset + batch]
            drawn = [draw(trial) for trial in trials]
            truths += [truth for _, truth in drawn]
            for method, answered in zip(methods, answers, strict=True):
                answered += [
                    _solve(method, data, trial, task.record) for trial, (data, _) in zip(trials, drawn, strict=True)
                ]
    return [_pack(task, np.array(truths), answered) for answered in answers], time.perf_counter() - began


def failed_task(task: Task, message: str) -> list[Outcomes]:
    """The results of a task that no worker survives."""
    draw = task.sampler()
    truths = np.array([draw(trial)[1] for trial in task.trials])
    return [_pack(task, truths, [(Estimate.failure(message), math.nan) for _ in truths]) for _ in task.methods]


def _solve(method: AnyMethod, data: Observation, trial: int, record: RecordConfig) -> tuple[Estimate, float]:
    start = time.perf_counter()
    try:
        estimate = method(data, trial < record.traces)
    except (Exception, SystemExit) as error:
        estimate = Estimate.failure(describe_error(error))
    seconds = time.perf_counter() - start
    if trial >= record.spectra:
        estimate.spectrum = None
    return estimate, seconds


def _one_thread() -> Any:
    """BLAS threads would fight the other workers, and their number would change the last digits."""
    return _thread_pools(len(sys.modules)).limit(limits=1)


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """Finding the BLAS libraries is slow, so it is done again only after an import may have loaded one."""
    return ThreadpoolController()


def _warm_up(methods: list[tuple[MethodSpec, AnyMethod]], data: Observation) -> None:
    """Compile, and build the dictionaries, outside the timer.

    Each method is compiled by one process, and the others load it from the cache. A method that is taken
    is passed over at first, so that the workers compile different ones side by side.
    """
    setting = data.setting
    for patience in (0, -1):
        for spec, method in methods:
            state = (spec.name, spec.changed, setting)
            if _warm.get(spec.label) == state:
                continue
            is_new = spec.label not in _warm
            with suppress(Timeout), _compile_lock(spec.name, patience) if is_new else nullcontext():
                with suppress(Exception), _one_thread(), np.errstate(all="ignore"):  # the trial itself will report
                    method.warm_up(data)
                _warm[spec.label] = state
                if is_new:
                    gc.freeze()  # Numba leaves a million objects, which every full collection would walk again


def _compile_lock(name: str, timeout: float) -> AbstractContextManager[Any]:
    path = cache_folder() / f"{name}.lock"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    except OSError:  # no cache to share, so nothing to wait for
        return nullcontext()
    return FileLock(path, timeout=timeout)


def _pack(task: Task, truth: Real, answered: list[tuple[Estimate, float]]) -> Outcomes:
    estimates, seconds = zip(*answered, strict=True)
    numbered = list(zip(task.trials, estimates, strict=True))
    spectra = [np.append(trial, one.spectrum) for trial, one in numbered if one.spectrum is not None]
    traces = [
        _trace_rows(trial, one, truth[trial - task.trials[0]], task.space) for trial, one in numbered if one.trace
    ]
    return Outcomes(
        trial=np.arange(task.trials.start, task.trials.stop),
        truth=truth,
        estimate=match([one.doas_deg for one in estimates], truth, task.space),
        found=np.array([len(one.doas_deg) for one in estimates], np.int32),
        counted=np.array([-1 if one.counted is None else one.counted for one in estimates], np.int32),
        status=np.array([CODES[one.status] for one in estimates], np.int8),
        iterations=np.array([-1 if one.iterations is None else one.iterations for one in estimates], np.int64),
        objective=np.array([math.nan if one.objective is None else one.objective for one in estimates]),
        gap=np.array([math.nan if one.gap is None else one.gap for one in estimates]),
        seconds=np.array(seconds),
        spectra=np.array(spectra).reshape(-1, task.grid.N + 1),
        traces=np.concatenate([*traces, np.empty((0, 5))]),
        messages={trial: one.message for trial, one in numbered if one.message},
    )


def _trace_rows(trial: int, estimate: Estimate, truth: Real, space: Space) -> Real:
    """The error is the paper's ‖θ̂ − θ‖ / ‖θ‖, or plain ‖θ̂ − θ‖ for one source at 0°."""
    truths = np.tile(truth, (len(estimate.trace), 1))
    errors = space.difference(match([point.doas_deg for point in estimate.trace], truths, space), truths)
    relative = np.linalg.norm(errors, axis=1) / (np.linalg.norm(truth) or 1)
    return np.array([(trial, *point[:3], error) for point, error in zip(estimate.trace, relative, strict=True)])
