"""What `offgrid estimate` prints and draws."""

import json
import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import click
import numpy as np

from offgrid_cli.analysis.estimation import Analysis
from offgrid_cli.analysis.finding import Finding
from offgrid_cli.cli.console import print_table
from offgrid_cli.errors import InputError, RunError, warn
from offgrid_cli.folder.csv_values import number_cell, text_cell
from offgrid_cli.folder.files import atomically

MOST_DOUBTED = 3  # windows whose warnings are printed
WINDOW_COLUMNS = "window,start_sample,time_s,source,doa_deg,power,std_error_deg,status,warnings"


def check_outputs(recordings: Sequence[Path], plot: Path | None, out: Path | None) -> None:
    if plot and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"cannot draw to {plot}. End its name in .png, .pdf or .svg.")
    for path in filter(None, (plot, out)):
        if not path.parent.is_dir():
            raise InputError(f"cannot write {path}: there is no folder {path.parent}. Make it first.")
        if path.resolve() in [recording.resolve() for recording in recordings]:
            raise InputError(f"{path} is the recording itself. Write to another file.")


def show_whole(analysis: Analysis, as_json: bool, plot: Path | None) -> None:
    finding = analysis.whole()
    estimate = finding.estimate
    for message in finding.warnings:
        warn(message)
    if as_json:
        click.echo(json.dumps(_as_json(analysis, finding)))
    if not len(finding.doas_deg):
        if estimate.counted != 0:
            raise RunError(f"`{analysis.spec.name}` gave no angles ({estimate.status.value}): {estimate.message}.")
        click.echo("No source was counted. To look for some anyway, give --sources K.", err=as_json)
        return
    if not as_json:
        _print(analysis, finding)
    if plot:
        from offgrid_cli.figures.recording import spectrum_picture

        own = estimate.spectrum is not None and analysis.spec.name != "sparse-ml"
        spectrum = estimate.spectrum if own and estimate.spectrum is not None else analysis.beamformed()
        name, legend = (analysis.spec.name, analysis.spec.title) if own else ("bartlett", "Delay-and-sum spectrum")
        grid, space = analysis.opened.grid, analysis.opened.array.space
        _draw(
            analysis,
            plot,
            lambda title: spectrum_picture(grid, space.coordinates, spectrum, estimate.locations, name, legend, title),
        )


def _print(analysis: Analysis, finding: Finding) -> None:
    estimate = finding.estimate
    counted = "" if estimate.counted is None else f", {estimate.counted} source(s) counted"
    sizes = f"{analysis.opened.array.size} sensors, {finding.snapshots:,} snapshot(s)"
    click.echo(f"{analysis.spec.name} ({estimate.status.value}): {sizes}{counted}\n")
    rows = [
        (
            str(number),
            *(f"{angle:.3f}" for angle in np.ravel(direction)),
            "–" if math.isnan(error) else f"{error:.2g}",
            f"{power:.4g}",
        )
        for number, (direction, error, power) in enumerate(
            zip(estimate.locations, finding.std_errors_deg, finding.powers, strict=True), 1
        )
    ]
    angles = [coordinate.heading for coordinate in analysis.opened.array.space.coordinates]
    print_table(("Source", *angles, "Std. error (°)", "Power"), rows, 1)
    click.echo(f"\nNoise power: {finding.noise_power:.4g}\nAngles: {analysis.convention}")
    if not np.isnan(finding.std_errors_deg).all():
        click.echo(
            "The standard error grows with the misfit, but assumes that the model holds where no fault can be seen."
        )


def _as_json(analysis: Analysis, finding: Finding) -> dict[str, Any]:
    def finite(value: float) -> float | None:
        return float(value) if math.isfinite(value) else None

    estimate, space = finding.estimate, analysis.opened.array.space
    optional = {"iterations": estimate.iterations, "objective": estimate.objective, "gap": estimate.gap}
    return {
        "method": analysis.spec.name,
        **dict(zip(space.variables, estimate.locations.reshape(-1, space.axes).T.tolist(), strict=True)),
        "powers": finding.powers.tolist(),
        "noise_power": finite(finding.noise_power),
        "status": estimate.status.value,
        **{name: value for name, value in optional.items() if value is not None and math.isfinite(value)},
        "std_errors_deg": list(map(finite, finding.std_errors_deg)),
        "sensors": analysis.opened.array.size,
        "snapshots": finding.snapshots,
        "convention": analysis.convention,
        "warnings": list(finding.warnings),
        **({"message": estimate.message} if estimate.message else {}),
    }


def show_windows(analysis: Analysis, window: str, hop: str | None, out: Path | None, plot: Path | None) -> None:
    """A row for each source in each window; `time_s` is the window's middle."""
    rate, points, doubted = analysis.opened.recording.rate, [], 0
    later_columns = [coordinate.key for coordinate in analysis.opened.array.space.coordinates[1:]]
    header = ",".join([WINDOW_COLUMNS, *later_columns])
    for message in analysis.opened.warnings:
        warn(message)
    click.echo(f"Angles: {analysis.convention}", err=True)
    try:
        with atomically(out) if out else nullcontext() as file:
            for number, (start, length, finding) in enumerate(analysis.windows(window, hop)):
                doubted += bool(finding.warnings)
                for message in finding.warnings if doubted <= MOST_DOUBTED else ():
                    warn(f"window {number}: {message}")
                middle = start + length / 2
                rows = _window_rows(
                    f"{number},{start},{number_cell(middle / rate) if rate else ''}", finding, len(later_columns)
                )
                if number == 0:
                    rows = [header, *rows]
                text = "\n".join(rows) + "\n"
                if file:
                    file.write(text.encode())
                else:
                    click.echo(text, nl=False)
                found = zip(finding.powers, finding.estimate.locations, strict=True) if plot else ()
                points += [(middle / (rate or 1), power, *np.ravel(direction)) for power, direction in found]
    except BrokenPipeError:
        raise
    except OSError as error:
        raise RunError(f"cannot write {out}: {error.strerror}. Make room, or choose another file.") from None
    if doubted > MOST_DOUBTED:
        warn(f"{doubted:,} windows in all are in doubt. The column `warnings` says why.")
    if plot:
        from offgrid_cli.figures.recording import track_picture

        grid, space = analysis.opened.grid, analysis.opened.array.space
        time_label = "Time (s)" if rate else "Time (samples)"
        _draw(analysis, plot, lambda title: track_picture(grid, space.coordinates, np.array(points), time_label, title))


def _window_rows(lead: str, finding: Finding, num_later_columns: int) -> list[str]:
    """Return a row for each source in one window, or one empty row. `lead` has the cells that name the window."""
    status = [finding.estimate.status.value, text_cell(" ".join(finding.warnings))]
    rows = []
    sources = zip(finding.estimate.locations, finding.powers, finding.std_errors_deg, strict=True)
    for source, ((angle, *later), power, error) in enumerate(sources):
        rows.append([lead, str(source), *map(number_cell, (angle, power, error)), *status, *map(number_cell, later)])
    if not rows:
        rows.append([lead, "", "", "", "", *status, *[""] * num_later_columns])
    return [",".join(row) for row in rows]


def _draw(analysis: Analysis, path: Path, picture: Callable[[str], Any]) -> None:
    from offgrid_cli.figures import style

    title = f"{analysis.opened.recording.path.name}: {analysis.spec.title}"
    with style.styled([title]):
        content = style.render(picture(title), path.suffix.lower().lstrip("."))
    try:
        path.write_bytes(content)
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror}. Make room, or choose another file.") from None
    click.echo(f"Wrote {path}", err=True)
