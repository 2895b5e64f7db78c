"""The Python interface: what the commands do, with DataFrames and arrays in place of printed tables."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from offgrid_cli.analysis.estimation import DEFAULT_METHOD, Analysis
from offgrid_cli.analysis.finding import Finding, add_distance_limits
from offgrid_cli.analysis.own_data import check_observation, observation_of, with_private_array
from offgrid_cli.errors import InputError, warn
from offgrid_cli.folder.artefacts import find_artefacts
from offgrid_cli.folder.files import create_numbered_folder
from offgrid_cli.folder.run import Run
from offgrid_cli.methods.base import Method
from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.external.plugin_method import is_method_class
from offgrid_cli.methods.external.tracebacks import describe_error
from offgrid_cli.methods.external.user_method import UserMethod
from offgrid_cli.methods.pipeline import Pipeline
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.observation import Observation
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.model.trials import Trial
from offgrid_cli.runner.backends import open_configured_backend
from offgrid_cli.runner.execution import execute
from offgrid_cli.runner.faults import is_infrastructure_error
from offgrid_cli.runner.resuming import plan_for
from offgrid_cli.study.method_specs import find_method
from offgrid_cli.study.plan import ConfigSource, load_plan, load_trials

PathLike = str | os.PathLike[str]


def simulate(config: ConfigSource, trial: int = 0, **overrides: Any) -> Trial:
    """Return the observation and the true angles of one trial. They are the same data that `run` gives that trial.

    `config` is a path or a mapping, and needs no methods. `trial` counts from 0. Keywords replace the config's values.
    If the config sweeps a key of the scenario, such as the SNR, a keyword must choose one value: `snr_db=10`.
    """
    _, source = load_trials(config, overrides.items())
    drawn = source.draw(trial)
    drawn.observation.form_covariance()  # The caller may go on to change the snapshots.
    return drawn


def bound(config: ConfigSource, **overrides: Any) -> dict[str, float]:
    """Return the lower bounds on the error that exist for a scenario, and any predicted error, by name.

    Each is a root-mean-square error in degrees, except that a coordinate other than the direction has its own unit.
    `config` is a path or a mapping. Keywords replace its values, as in `snr_db=10`, just as for `simulate`.
    """
    checked, source = load_trials(config, overrides.items())
    bounds = source.bounds(checked.trials)
    return bounds.rmse_deg | {
        key if key.startswith("matched_") else f"crlb_{key}": value
        for key, value in bounds.of_other_coordinates.items()
    }


def observe(
    snapshots: ArrayLike | None = None,
    num_sources: int | None = None,
    array: Array | None = None,
    grid: Grid | None = None,
    *,
    covariance: ArrayLike | None = None,
    num_snapshots: int | None = None,
    phase: str = "minus",
) -> Observation:
    """Make an observation of your own data, for `estimate`.

    Parameters
    ----------
    snapshots
        X, with a row for each of the M sensors and a column for each of the T snapshots.
    num_sources
        K, the number of sources.
    array
        The default is a uniform line at half-wavelength spacing.
    grid
        The candidate angles. The default is `Grid.over(array)`.
    covariance, num_snapshots
        X Xᴴ / T and T, in place of `snapshots`.
    phase
        "minus" if the sensor at d responds to a source at θ with exp(−j 2π d sin θ / λ), as everywhere in this
        package. "plus" if it responds with exp(+j 2π d sin θ / λ); the data are then conjugated. The wrong sign
        mirrors the angles.

    Returns
    -------
    Observation

    Raises
    ------
    InputError
        If the data are not finite, or their shape does not fit the array.

    Examples
    --------
    >>> import numpy as np, offgrid_cli as og
    >>> X = np.exp(1j * np.pi * np.sin(np.radians(20)) * np.arange(8))[:, None] * np.ones(30)
    >>> og.estimate(og.observe(X, 1, phase="plus"), "root-music").doas_deg.round(1)
    array([20.])
    """
    return observation_of(snapshots, covariance, num_snapshots, num_sources, array, grid, phase)


def estimate(
    observation: Observation,
    method: str | Callable[..., Any] = DEFAULT_METHOD,
    trace: bool = False,
    **options: Any,
) -> Estimate:
    """Run a method on one observation, and return its estimate. The estimate's `status` says whether it succeeded.

    `method` is a built-in method's name, your own function (itself, or as `file.py:name` or `file.m`), or a subclass of
    `Method`. Give the method's options as keywords. With `trace`, an iterative method records its progress. If your own
    method raises an exception, the result is a failed estimate that describes the exception.
    """
    check_observation(observation)
    has_frequencies = bool(observation.band) or observation.frequency is not None
    if isinstance(method, Method):
        raise InputError(f"give the class {type(method).__name__} itself, and its options as keywords.")
    if isinstance(method, str) or is_method_class(method):
        spec = find_method(method, options, has_frequencies)
        pipeline, is_built_in = spec.build(), spec.is_built_in
        observation = with_private_array(observation)
        if reason := pipeline.why_unsupported(observation.setting):
            raise InputError(f"`{spec.name}` does not apply to this observation: {reason}")
        if not is_built_in and pipeline.method.capabilities.data != "covariance" and observation.snapshots is None:
            raise InputError(
                f"`{spec.name}` needs the snapshots, and this observation has none. Give them to `observe`."
            )
    else:  # A function gets the caller's own array and options, whatever they are.
        pipeline, is_built_in = Pipeline(UserMethod(method, options, has_frequencies, copies_options=False)), False
    try:
        pipeline.prefetch({0: observation})
        found = pipeline(observation, trace=trace)
    except (Exception, SystemExit) as error:
        if is_built_in or is_infrastructure_error(error, built_in=False):
            raise
        return Estimate.failure(describe_error(error))
    add_distance_limits(found, pipeline.chosen_bins(observation))
    return found


def estimate_file(
    path: PathLike | Sequence[PathLike], sources: int | None, method: str = DEFAULT_METHOD,
    options: Mapping[str, Any] | None = None, **flags: Any,
) -> Finding:  # fmt: skip
    """Estimate the directions of the sources in a recording, as the command `offgrid estimate` does.

    `path` is one file, or several files that each hold some of the channels. `sources` is the number of sources, or
    None to estimate that number too. `options` are the method's options. Give the command's flags as keywords, as in
    `spacing=0.03, band=(1000, 5000)`.
    """
    plain = {name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in flags.items()}
    paths = [Path(path)] if isinstance(path, str | os.PathLike) else list(map(Path, path))
    finding = Analysis(paths, plain | {"sources": sources}, method, options or {}).whole()
    for message in finding.warnings:
        warn(message)
    return finding


class _DefaultName(str):
    """A default that reads as a plain name, but can be told from the same name passed by a caller."""


_DEFAULT_BACKEND = _DefaultName("loky")


def run(
    config: ConfigSource,
    out: PathLike | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    jobs: int | None = None,
    resume: bool = False,
    backend: str = _DEFAULT_BACKEND,
    scheduler: str | None = None,
) -> Run:
    """Run a Monte Carlo study and store its results in a run folder, as `offgrid run` does.

    Parameters
    ----------
    config
        The path of a YAML file, or a mapping with the same keys. In a mapping, a method's `function` may be the
        function itself.
    out
        The run folder. The default is the next free `results/runN`.
    overrides
        Values that replace those of the config, as in `{"trials": 1000}`.
    jobs
        The number of workers. The default is the `n_jobs` of a surrounding `joblib.parallel_config`, or else one
        for each core.
    resume
        Whether to finish the run in `out`, or add trials, points or methods to it.
    backend
        "loky" for supervised processes on this machine, or "dask" for supervised processes on a Dask cluster. If this
        is not given and a surrounding `joblib.parallel_config` names a backend, that one is used. It gives the same
        results, but cannot stop a solve that hangs.
    scheduler
        With `backend="dask"`, the address of a running Dask scheduler. Without it, a local cluster is started.

    Returns
    -------
    Run
        The finished run, with a DataFrame for each table.

    Raises
    ------
    InputError
        If the config or an argument is wrong, or the folder holds a different study.
    RunError
        If the machine is at fault, as with a full disk. The finished trials are kept for `resume`.

    Examples
    --------
    >>> import tempfile, offgrid_cli as og
    >>> study = {"array": {"M": 8}, "sources": {"doas": [13, 28]}, "snapshots": 100, "methods": ["music"]}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     og.run(study, folder, overrides={"trials": 10}, jobs=1).summary["trials"].tolist()
    [10]
    """
    if resume and out is None:
        raise InputError("`resume` needs the folder of the run. Give `out`.")
    folder_to_resume = Path(out) if resume and out is not None else None
    plan = plan_for(config, (overrides or {}).items(), folder_to_resume)
    backend_name = None if backend is _DEFAULT_BACKEND else backend
    with open_configured_backend(backend_name, jobs, scheduler) as opened_backend:
        folder = create_numbered_folder(Path("results")) if out is None else Path(out)
        execute(plan, folder, opened_backend, resume)
    finished = Run(folder)
    if any(not spec.is_built_in for spec in plan.points[0].methods):
        for artefacts in find_artefacts(finished).values():
            for note in artefacts.conventions:
                warn(note)
    return finished


def export(
    config: ConfigSource, out: PathLike, *, overrides: Mapping[str, Any] | None = None, truth: bool = False
) -> list[Path]:
    """Write the data of a study's trials to the file `out`, as `offgrid export` does, and return the paths written.

    A sweep that changes the array, the grid or the size of the data gives several files. `overrides` replace values of
    the config, as in `{"trials": 1000}`. With `truth`, the true angles are written too.
    """
    from offgrid_cli.exchange.export import export as write

    return list(write(load_plan(config, (overrides or {}).items(), with_methods=False), Path(out), truth))


def load_run(folder: PathLike) -> Run:
    """Open the folder of a run, finished or not, and return a `Run`, which has a DataFrame for each table."""
    return Run(folder)


def plot(
    folder: PathLike | Run,
    formats: Iterable[str] = ("png", "pdf"),
    *,
    metrics: Iterable[str] = (),
    x: str | None = None,
    facets: Iterable[str] | None = None,
    methods: Iterable[str] = (),
    where: Mapping[str, Any] | None = None,
    score: Mapping[str, Any] | None = None,
) -> list[Path]:
    """Write a run's figures and report into its folder, as `offgrid plot` does, and return the paths written.

    `metrics` names the figures, such as "rmse". `x` is the swept key on the x axis, and `facets` are the swept keys
    that get a panel for each value. `methods` and `where`, as in `{"snr_db": 10}`, select the results to draw. `score`
    asks for a further error measure, and has the keywords of `Run.scores`.
    """
    from offgrid_cli.figures.publish import publish
    from offgrid_cli.figures.view import View

    opened = folder if isinstance(folder, Run) else Run(folder)
    chosen = [(key, str(value)) for key, value in (where or {}).items()]
    view = View(opened, x, None if facets is None else list(facets), list(methods), chosen)
    return publish(view, list(formats), list(metrics), score)
