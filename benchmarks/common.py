"""What the benchmarks share: the paper's setting, side-by-side timing, and the table of results."""

import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import cvxpy as cp
import numpy as np
import yaml

from offgrid_cli import Observation, Trial, bound
from offgrid_cli.model.dictionary import uncompressed
from offgrid_cli.model.simulation.scenario import Simulator
from offgrid_cli.scoring.matching import match
from offgrid_cli.study.method_specs import build_method
from offgrid_cli.study.plan import load_scenario
from offgrid_cli.types import Real

DOAS = [13.2220, 28.6022]
PAPER = {"array": {"M": 8}, "sources": {"doas": DOAS}, "snapshots": 100, "snr_db": 0}


def line_of(size: int, count: int, snr_db: float, snapshots: int = 100, **sources: object) -> dict:
    """Sources drawn within ±60°, two beams apart or more."""
    drawn = {"K": count, "range": [-60, 60], "min_separation": min(230 / size, 100 / count)}
    return {"array": {"M": size}, "sources": drawn | sources, "snr_db": snr_db, "snapshots": snapshots}


def trials_of(scenario: dict, count: int) -> list[Trial]:
    config, *built = load_scenario(scenario)
    return list(map(Simulator(*built, config.seed).draw, range(count)))


def errors_of(name: str, scenario: dict, count: int, **options: object) -> Real:
    """The distance for each trial and source, in degrees."""
    config, *built = load_scenario(scenario)
    method, space, errors = build_method(name, options)[1], built[0].array.space, []
    for trial in map(Simulator(*built, config.seed).draw, range(count)):
        truth = trial.directions
        errors.append(space.distance(match([method(trial.observation).directions], truth[None], space)[0], truth))
    return np.array(errors)


def rmse_over_bound(name: str, scenario: dict, count: int, **options: object) -> float:
    bounds = bound(scenario | {"trials": count})
    rmse = np.sqrt(np.mean(errors_of(name, scenario, count, **options) ** 2))
    return float(rmse / (bounds.get("stochastic") or bounds["uncorrelated"]))


def solving(name: str, scenario: dict, count: int, **options: object) -> Callable[[], float]:
    """A contender: the mean time of a warm solve."""
    method, observations = build_method(name, options)[1], [one for one, _ in trials_of(scenario, count)]
    method.warm_up(observations[0])
    return timed(lambda: [method(one) for one in observations], count)


def weighted_problem(observation: Observation) -> tuple[Real, Real, float]:
    """G, y and η of the weighted fit, uncompressed, where the grid is fine and the snapshots are many enough."""
    size, points = observation.array.size, observation.grid.N
    values, vectors = np.linalg.eigh(observation.covariance)
    spare = max(size - observation.num_sources, 1)
    values[:spare] = values[:spare].mean()
    V = (vectors / np.sqrt(values)) @ vectors.conj().T
    plain = uncompressed(observation.array, observation.grid)
    columns = np.column_stack(
        [plain[: size**2] + 1j * plain[size**2 :], observation.covariance.T.ravel(), np.eye(size).ravel()]
    )
    whitened = np.kron(V.conj(), V) @ columns
    stacked = np.vstack([whitened.real, whitened.imag])
    identity = stacked[:, -1] / np.linalg.norm(stacked[:, -1])
    stacked -= np.outer(identity, identity @ stacked)
    G = stacked[:, :-2] / np.tile(np.linalg.norm(stacked[:, :points], axis=0), 2)
    return G, stacked[:, -2], 1 / np.sqrt(observation.num_snapshots)


def paper_problem(observation: Observation) -> tuple[Real, Real, float]:
    """The uncompressed G and y, and the default η. With K ≥ M the identity is projected out of G and y."""
    covariance, size = observation.covariance, observation.array.size
    G = uncompressed(observation.array, observation.grid)
    y = np.append(covariance.real.T, covariance.imag.T)
    identity = np.append(np.eye(size), np.zeros(size * size))
    if observation.num_sources < size:
        y = y - np.linalg.eigvalsh(covariance)[: -observation.num_sources].mean() * identity
    else:
        G, y = G - np.outer(identity, identity @ G) / size, y - identity * (identity @ y) / size
    return G, y, covariance.trace().real / np.sqrt(observation.num_snapshots)


def as_printed(G: Real, y: Real, r: float, weight: float, problem: str = "lasso") -> float:
    """CVXPY's optimum, with the problem written as the paper prints it."""
    x = cp.Variable(G.shape[1])
    s, p = x[: G.shape[1] // 2], x[G.shape[1] // 2 :]
    penalty, cones = cp.sum(cp.norm(cp.vstack([s, p]), 2, axis=0)), [s >= 0, p <= r * s, -p <= r * s]
    if problem == "constrained":
        return cp.Problem(cp.Minimize(penalty), [*cones, cp.norm(y - G @ x) <= weight]).solve(solver="CLARABEL")
    fit = 0.5 * cp.sum_squares(y - G @ x) if problem == "lasso" else cp.norm(y - G @ x)
    return cp.Problem(cp.Minimize(fit + weight * penalty), cones).solve(solver="CLARABEL")


def side_by_side(*contenders: Callable[[], float], rounds: int = 9, warm_up: bool = True) -> list[float]:
    """Each contender's median time. They take turns, after a round to warm up, so load hits all alike."""
    times = [[contender() for contender in contenders] for _ in range(rounds + warm_up)]
    return np.median(times[warm_up:], axis=0).tolist()


def timed(action: Callable[[], object], count: int = 1) -> Callable[[], float]:
    """Seconds for each of the `count` things that `action` does."""

    def measure() -> float:
        start = time.perf_counter()
        action()
        return (time.perf_counter() - start) / count

    return measure


def write_config(folder: Path, **changes: object) -> Path:
    path = folder / "config.yaml"
    path.write_text(yaml.safe_dump(PAPER | changes))
    return path


def offgrid(*words: object) -> None:
    subprocess.run([sys.executable, "-m", "offgrid_cli", *map(str, words)], check=True, capture_output=True)


def duration(seconds: float) -> str:
    unit, name = (1e-6, "µs") if seconds < 1e-3 else (1e-3, "ms") if seconds < 1 else (1, "s")
    return f"{seconds / unit:.3g} {name}"


def report(
    what: str, value: float, at_least: float | None = None, at_most: float | None = None, note: str = ""
) -> None:
    verdict = ""
    if at_least is not None:
        verdict = f"{'meets' if value >= at_least else 'MISSES'} ≥ {at_least:g}"
    if at_most is not None:
        verdict = f"{'meets' if value <= at_most else 'MISSES'} ≤ {at_most:g}"
    shown = f"{value:,.0f}" if value >= 1000 else f"{value:.3g}"
    print(f"  {what:<58} {shown:>9}  {verdict:<15} {note}", flush=True)
