"""The work that a worker does: some trials of one point, by some methods."""

import gc
import math
import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import cache

import numpy as np
from filelock import FileLock
from threadpoolctl import ThreadpoolController

from offgrid_cli.errors import RunError
from offgrid_cli.experiment.blocks import CODES, Block
from offgrid_cli.experiment.config import RecordConfig
from offgrid_cli.experiment.matching import errors_of, match
from offgrid_cli.experiment.method_specs import MethodSpec
from offgrid_cli.experiment.replay import Excerpt
from offgrid_cli.methods.base import AnyMethod, Estimate
from offgrid_cli.methods.user import describe_error
from offgrid_cli.model.grid import Grid
from offgrid_cli.model.observation import Observation
from offgrid_cli.model.scenario import Scenario, Simulator
from offgrid_cli.paths import cache_folder
from offgrid_cli.types import Real
from offgrid_cli.version import __version__

Data = Observation | list[Observation]

_compiled: set[str] = set()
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

    def sampler(self) -> Callable[[int], tuple[Data, Real]]:
        source = self.source
        return source.draw if isinstance(source, Excerpt) else Simulator(source, self.grid, self.seed).draw

    @property
    def planar(self) -> bool:
        return (self.source.arrays[0] if isinstance(self.source, Excerpt) else self.source.array).is_planar


def run_task(task: Task) -> tuple[list[Block], float]:
    """A block for each method, and the seconds that the trials took."""
    if task.version != __version__:
        raise RunError(f"a worker has offgrid {__version__}, not {task.version}. Install the same version on all.")
    draw, methods = task.sampler(), [spec.build() for spec in task.methods]
    for spec, method in zip(task.methods, methods, strict=True):
        if spec.function is None:
            _warm_up(spec, method, draw(task.trials[0])[0])
    answers: list[list[tuple[Estimate, float]]] = [[] for _ in methods]
    truths, began = [], time.perf_counter()
    with _thread_pools(len(_compiled)).limit(limits=1), np.errstate(all="ignore"):
        for trial in task.trials:
            data, truth = draw(trial)
            truths.append(truth)
            for method, answered in zip(methods, answers, strict=True):
                start = time.perf_counter()
                estimate = _solve(method, data, trial < task.record.traces)
                answered.append((estimate, time.perf_counter() - start))
                if trial >= task.record.spectra:
                    estimate.spectrum = None
    return [_pack(task, np.array(truths), answered) for answered in answers], time.perf_counter() - began


def failed_task(task: Task, message: str) -> list[Block]:
    """The blocks of a task that no worker survives."""
    draw = task.sampler()
    truths = np.array([draw(trial)[1] for trial in task.trials])
    return [_pack(task, truths, [(Estimate.failure(message), math.nan) for _ in truths]) for _ in task.methods]


def _solve(method: AnyMethod, data: Data, trace: bool) -> Estimate:
    try:
        return method.wideband(data) if isinstance(data, list) else method(data, trace)
    except (Exception, SystemExit) as error:
        return Estimate.failure(describe_error(error))


@cache
def _thread_pools(generation: int) -> ThreadpoolController:
    """Finding the BLAS libraries is slow, so it is done again only after a new method may have loaded one."""
    return ThreadpoolController()


def _warm_up(spec: MethodSpec, method: AnyMethod, data: Data) -> None:
    """Compile, and build the dictionary, outside the timer. One process compiles while the others wait."""
    name = f"{spec.name} {spec.options.get('model')}"
    state = (spec.changed, (data[0] if isinstance(data, list) else data).setting)
    if _warm.get(spec.label) == (name, state):
        return
    with (
        _compile_lock() if name not in _compiled else nullcontext(),
        suppress(Exception),
        np.errstate(all="ignore"),
        _thread_pools(len(_compiled)).limit(limits=1),
    ):
        method.warm_up(data)
    if name not in _compiled:
        gc.freeze()  # Numba leaves a million objects, which every full collection would walk again
    _compiled.add(name)
    _warm[spec.label] = name, state


def _compile_lock() -> FileLock | nullcontext[None]:
    try:
        cache_folder().mkdir(parents=True, exist_ok=True)
        (cache_folder() / "compile.lock").touch()
    except OSError:  # no cache to share, so nothing to wait for
        return nullcontext()
    return FileLock(cache_folder() / "compile.lock")


def _pack(task: Task, truth: Real, answered: list[tuple[Estimate, float]]) -> Block:
    estimates, seconds = zip(*answered, strict=True)
    numbered = list(zip(task.trials, estimates, strict=True))
    spectra = [np.append(trial, one.spectrum) for trial, one in numbered if one.spectrum is not None]
    traces = [
        _trace_rows(trial, one, truth[trial - task.trials[0]], task.planar) for trial, one in numbered if one.trace
    ]
    return Block(
        trial=np.arange(task.trials.start, task.trials.stop),
        truth=truth,
        estimate=match([one.doas_deg for one in estimates], truth, task.planar),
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


def _trace_rows(trial: int, estimate: Estimate, truth: Real, planar: bool) -> Real:
    """The error is the paper's ‖θ̂ − θ‖ / ‖θ‖, or plain ‖θ̂ − θ‖ for one source at 0°."""
    truths = np.tile(truth, (len(estimate.trace), 1))
    errors = errors_of(match([point.doas_deg for point in estimate.trace], truths, planar), truths, planar)
    relative = np.linalg.norm(errors, axis=1) / (np.linalg.norm(truth) or 1)
    return np.array([(trial, *point[:3], error) for point, error in zip(estimate.trace, relative, strict=True)])
