"""How the time of a solve grows with the array, and whether sparse-ml stays on the bound as it does."""

from pathlib import Path

import numpy as np

from benchmarks.common import duration, report, side_by_side, solving
from offgrid_cli.figures import style
from offgrid_cli.methods.registry import METHODS, method_type
from offgrid_cli.study.method_specs import find_method
from tests.shared.scenarios import line_of
from tests.shared.scores import rmse_over_bound, trials_of

PICTURE = Path(__file__).parents[1] / "docs/figures/time_vs_sensors.png"
SIZES = (8, 16, 32, 64, 128, 256, 512, 1024)
PATIENCE = 0.5  # seconds a solve, after which a method is not tried on a larger array


def against_root_music(scenario: dict, target: float, within: float, trials: int) -> None:
    """Root-MUSIC needs T ≥ K, so with one snapshot it is timed on four."""
    size, count, snapshots = scenario["array"]["M"], scenario["sources"]["K"], scenario["snapshots"]
    few = max(2048 // size // (1 + size // 256), 2)
    ours, theirs = side_by_side(
        solving("sparse-ml", scenario, few),
        solving("root-music", scenario | {"snapshots": max(snapshots, 4)}, few),
        rounds=5 if size < 512 else 1,
    )
    name = f"M = {size}, K = {count}, T = {snapshots}"
    report(f"{name}: time", ours / theirs, at_most=target, note=f"{duration(ours)} against {duration(theirs)}")
    report(f"{name}: RMSE over the bound", rmse_over_bound("sparse-ml", scenario, trials), at_most=within)


def time_a_step(array: dict, count: int) -> float:
    scenario = {"array": array, "sources": {"doas": np.linspace(5, 170, count).tolist()}}
    method, observations = find_method("sparse-ml", {}).build(), [one for one, _ in trials_of(scenario, 5)]
    steps = np.mean([method(one).iterations for one in observations])
    return side_by_side(solving("sparse-ml", scenario, 5), rounds=3)[0] / steps


def draw_every_method() -> None:
    with style.styled():
        figure, (panel,) = style.panels(1, 4.2)
        legend = []
        for name in (name for name, home in METHODS.items() if not home.startswith(("wideband", "speech"))):
            times = []
            for size in SIZES:
                scenario = line_of(size, 2, 0)
                if find_method(name, {}).build().why_unsupported(trials_of(scenario, 1)[0].observation.setting):
                    break
                times += side_by_side(solving(name, scenario, 3), rounds=1, warm_up=False)
                if times[-1] > PATIENCE / 4 ** (name == "cvx"):
                    break
            if times:
                print(f"  {name:<16}", *(f"{duration(seconds):>9}" for seconds in times), flush=True)
                (line,) = panel.plot(SIZES[: len(times)], 1000 * np.array(times), **style.LOOKS[name].line())
                legend.append((line, method_type(name).title))
        for which in "xy":
            style.log_axis(panel, which)
        panel.set_xticks(SIZES)
        panel.minorticks_off()
        style.label_axes([panel], "Sensors M", "Time per solve (ms)")
        style.legend_below(figure, legend)
        PICTURE.write_bytes(style.render(figure, "png"))


def main() -> None:
    print("sparse-ml on a line, over root-music")
    for size in SIZES[2:]:
        for count in (2, 8):
            trials = max(32_000 // size // count * 2 // (1 + size // 256), 60)
            against_root_music(line_of(size, count, -5), 2 if size <= 64 else 1, 1.1, trials)
    for size in (16, 32, 64):
        against_root_music(line_of(size, 4, 10, snapshots=4), 4, 1.3, 1000)
        against_root_music(line_of(size, 4, 15, snapshots=1, waveform="constant-modulus"), 4, 1.3, 1000)

    print("sparse-ml off the line: the time of a step at M = 256, K = 8, over 32 times that at M = 64, K = 4")
    rng = np.random.default_rng(1)
    for name, array in (
        ("a circle", lambda size: {"type": "uca", "M": size}),
        ("random positions in a square", lambda size: {"positions": (rng.random((size, 2)) * size**0.5 / 2).tolist()}),
    ):
        report(name, time_a_step(array(256), 8) / (32 * time_a_step(array(64), 4)), at_most=1)
        scenario = {"array": array(64), "sources": {"doas": [5, 60, 115, 170]}}
        report(f"{name}, M = 64: RMSE over the bound", rmse_over_bound("sparse-ml", scenario, 400), at_most=1.1)

    print(f"A solve of each method on a line of {', '.join(map(str, SIZES))} sensors, drawn to {PICTURE.name}")
    draw_every_method()
