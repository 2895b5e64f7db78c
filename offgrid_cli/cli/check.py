from pathlib import Path

import click

from offgrid_cli.cli.console import SET_OPTION
from offgrid_cli.shell import typed

MOST_VALUES = 15


@click.command("check")
@click.argument("config", type=click.Path(path_type=Path))
@SET_OPTION
def command(config: Path, assignments: tuple[str, ...]) -> None:
    """Validate CONFIG and print its plan. A config that names a function imports its code."""
    from offgrid_cli.study.plan import load_plan
    from offgrid_cli.study.reading.yaml_reader import read_assignment
    from offgrid_cli.study.sweeping.sweeps import value_text

    def listed(values: list[object]) -> str:
        texts = list(map(value_text, values))
        return ", ".join(texts if len(texts) <= MOST_VALUES else [*texts[: MOST_VALUES - 2], "…", texts[-1]])

    def keyed(values: dict[str, object]) -> str:
        return ", ".join(f"{key} = {value_text(value)}" for key, value in values.items())

    plan = load_plan(config, map(read_assignment, assignments))
    point = plan.points[0]
    checked, array, grid = point.config, point.setting.array, point.setting.grid
    spans = [
        f"{grid.low:g}° to {grid.angles.max():g}°" if array.space.axes == 1 else f"{grid.low:g}° to {grid.high:g}°"
    ]
    for coordinate, (low, high) in zip(array.space.coordinates[1:], grid.spans[1:], strict=True):
        spans.append(f"{coordinate.name}s {coordinate.describe(low)} to {coordinate.describe(high)}")
    lines = [("Points", f"{len(plan.points):,}, of {plan.trials:,} trials each: {plan.solves:,} solves")]
    lines += [("Sweep", f"{axis.target.name}: {listed(axis.values)}") for axis in plan.axes]
    lines += [("First point", keyed(point.values))] if plan.axes else []
    lines += [
        ("Array", f"{array.size} sensors at {listed(array.positions.round(4).tolist())} wavelengths"),
        ("Grid", f"{grid.size:,} points from {' and '.join(spans)}, r = {grid.r:g}°"),
        ("Data", keyed(checked.model_dump(include={"seed", "snapshots", "snr_db"}, exclude_none=True))),
    ]
    if len(frequencies := point.setting.frequencies) > 1:
        lines.append(("Bins", f"{len(frequencies)}, from {frequencies[0]:g} to {frequencies[-1]:g} Hz"))
    for name in ("sources", "wideband", "recordings", "impairments", "noise", "record"):
        if (section := getattr(checked, name)) and (given := section.model_dump(mode="json", exclude_defaults=True)):
            given |= {"sets": f"{len(given['sets']):,} of them"} if "sets" in given else {}
            lines.append((name.capitalize(), keyed(given)))
    if bounds := point.source.bounds(checked.trials).rmse_deg:
        values = ", ".join(f"{name} {value:.3g}°" for name, value in bounds.items())
        lines.append(("Bounds", f"{values} {point.source.bound_caveat}".strip()))
    for spec in point.methods:
        runs = spec.definition.reference or spec.name
        details = ", ".join(filter(None, [runs * (runs != spec.label), keyed(spec.changed)]))
        lines.append(("Method", f"{spec.label} ({details})" if details else spec.label))
    unserved = [(one, spec) for one in plan.points for spec in one.methods if spec.label in one.unserved]
    lines += [("Left out", f"{spec.label}, {keyed(one.values)}: {one.unserved[spec.label]}") for one, spec in unserved]
    for heading, text in lines:
        click.echo(f"{heading:<12} {text}")
    flags = [word for one in assignments for word in ("--set", one)]
    click.echo(f"\nThe config is valid. Next:\n  {typed('run', config, *flags)}", err=True)
