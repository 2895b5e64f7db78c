"""`offgrid check`: validate a config, and print what it would run."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from offgrid_cli.cli.console import SET_OPTION
from offgrid_cli.shell import command_line

if TYPE_CHECKING:
    from offgrid_cli.model.observation import Setting
    from offgrid_cli.study.config import Config
    from offgrid_cli.study.method_specs import MethodSpec
    from offgrid_cli.study.plan import Plan
    from offgrid_cli.study.points import Point

MAX_LISTED_VALUES = 15  # A longer list is shortened, to keep its line readable in a terminal.
PRINTED_SECTIONS = ("sources", "wideband", "recordings", "dataset", "impairments", "noise", "quantizer", "record")

Line = tuple[str, str]
"""A heading, and the text that is printed beside it."""


@click.command("check")
@click.argument("config", type=click.Path(path_type=Path))
@SET_OPTION
def command(config: Path, assignments: tuple[str, ...]) -> None:
    """Validate CONFIG and print its plan. A config that names a function imports its code."""
    from offgrid_cli.study.plan import load_plan
    from offgrid_cli.study.reading.yaml_reader import read_assignment

    plan = load_plan(config, map(read_assignment, assignments))
    lines = [*_sweep_lines(plan), *_point_lines(plan.points[0]), *_left_out_lines(plan)]
    for heading, text in lines:
        click.echo(f"{heading:<12} {text}")
    flags = []
    for assignment in assignments:
        flags += ["--set", assignment]
    click.echo(f"\nThe config is valid. Next:\n  {command_line('run', config, *flags)}", err=True)


def _sweep_lines(plan: "Plan") -> list[Line]:
    """Return the (heading, text) lines that `offgrid check` prints on the size of a study and on its swept keys.

    A point is one combination of the swept values, and a solve is one run of one method on one trial.
    """
    lines = [("Points", f"{len(plan.points):,}, of {plan.trials:,} trials each: {plan.solves:,} solves")]
    for axis in plan.axes:
        lines.append(("Sweep", f"{axis.target.name}: {_format_list(axis.values)}"))
    if plan.axes:
        lines.append(("First point", _format_settings(plan.points[0].values)))
    return lines


def _point_lines(point: "Point") -> list[Line]:
    """Return the (heading, text) lines on the array, the data, the bounds and the methods at one point of a sweep."""
    array = point.setting.array
    data_settings = point.config.model_dump(include={"seed", "snapshots", "snr_db"}, exclude_none=True)
    if point.config.dataset:
        data_settings["snapshots"] = point.setting.num_snapshots
    sensors = f"{len(array.positions)} sensors at {_format_list(array.positions.round(4).tolist())} wavelengths"
    lines = [
        ("Array", f"{sensors}, combined into {array.size} channels" if array.combines_sensors else sensors),
        ("Grid", _describe_grid(point.setting)),
        ("Data", _format_settings(data_settings)),
    ]
    frequencies = point.setting.frequencies
    if len(frequencies) > 1:
        lines.append(("Bins", f"{len(frequencies)}, from {frequencies[0]:g} to {frequencies[-1]:g} Hz"))
    lines += _section_lines(point.config)
    own_parts = {"Response": point.config.array.response, "Simulator": point.config.simulator}
    own_parts["Score"] = point.score.section if point.score else None
    lines += [(heading, _format_settings(section)) for heading, section in own_parts.items() if section]
    all_bounds = point.source.bounds(point.config.trials)
    bounds = dict(all_bounds.rmse_deg)
    matched = bounds.pop("matched", None)
    if bounds:
        values = ", ".join(f"{name} {value:.3g}°" for name, value in bounds.items())
        lines.append(("Bounds", f"{values} {point.source.bound_caveat}".strip()))
    if matched is not None:
        lines.append(("Matched", f"{matched:.3g}° {point.source.matched_assumptions}"))
    for score in array.space.other_scores:
        if score.key in all_bounds.of_other_coordinates:
            lines.append(("Bound", f"{score.name} {score.describe(all_bounds.of_other_coordinates[score.key], '.3g')}"))
    lines += [("Method", _describe_method(method)) for method in point.methods]
    return lines


def _describe_grid(setting: "Setting") -> str:
    """Return a description of the grid that the methods search, as in "360 points from -90° to 89.5°, r = 0.25°".

    Here r is the largest offset of an estimate from a grid point. Further coordinates, such as elevations, are listed
    after the first angle.
    """
    grid, space = setting.grid, setting.array.space
    last_angle = grid.angles.max() if space.axes == 1 else grid.high
    spans = [f"{grid.low:g}° to {last_angle:g}°"]
    for coordinate, (low, high) in zip(space.coordinates[1:], grid.spans[1:], strict=True):
        spans.append(f"{coordinate.name}s {coordinate.describe(low)} to {coordinate.describe(high)}")
    return f"{grid.size:,} points from {' and '.join(spans)}, r = {grid.r:g}°"


def _section_lines(config: "Config") -> list[Line]:
    """Return a (heading, text) line for each section of a config, with its values that are not the defaults."""
    lines = []
    for name in PRINTED_SECTIONS:
        section = getattr(config, name)
        if section is None:
            continue
        changed = section.model_dump(mode="json", exclude_defaults=True)
        if "sets" in changed:  # There may be thousands of sets of angles.
            changed["sets"] = f"{len(changed['sets']):,} of them"
        if changed:
            lines.append((name.capitalize(), _format_settings(changed)))
    return lines


def _describe_method(method: "MethodSpec") -> str:
    """Describe a method by its label, then what it runs and its changed options: "fine (music, refine = true)"."""
    details = []
    what_it_runs = method.definition.reference or method.name
    if what_it_runs and what_it_runs != method.label:
        details.append(what_it_runs)
    if method.changed:
        details.append(_format_settings(method.changed))
    return f"{method.label} ({', '.join(details)})" if details else method.label


def _left_out_lines(plan: "Plan") -> list[Line]:
    """Return a (heading, text) line for each method that is skipped at a point of the sweep, with the reason."""
    lines = []
    for point in plan.points:
        for method in point.methods:
            if method.label in point.left_out:
                reason = point.left_out[method.label]
                lines.append(("Left out", f"{method.label}, {_format_settings(point.values)}: {reason}"))
    return lines


def _format_list(values: list[object]) -> str:
    """Join a config's values with commas. A long list shows only its first values and its last one."""
    from offgrid_cli.study.sweeping.sweeps import value_text

    texts = [value_text(value) for value in values]
    if len(texts) > MAX_LISTED_VALUES:
        texts = [*texts[: MAX_LISTED_VALUES - 2], "…", texts[-1]]
    return ", ".join(texts)


def _format_settings(settings: dict[str, object]) -> str:
    """Format a config's keys and values, as in "seed = 1, snapshots = 100"."""
    from offgrid_cli.study.sweeping.sweeps import value_text

    return ", ".join(f"{key} = {value_text(value)}" for key, value in settings.items())
