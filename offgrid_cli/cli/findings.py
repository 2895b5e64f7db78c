"""What `offgrid estimate` prints and draws."""

import json
import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import click
import numpy as np

from offgrid_cli.analysis.estimation import Analysis, Finding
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
            raise RunError(f"`{analysis.name}` gave no angles ({estimate.status.value}): {estimate.message}.")
        click.echo("No source was counted. To look for some anyway, give --sources K.", err=as_json)
        return
    if not as_json:
        _print(analysis, finding)
    if plot:
        from offgrid_cli.figures.recording import spectrum_picture

        own = estimate.spectrum is not None and analysis.name != "sparse-ml"
        spectrum = estimate.spectrum if own and estimate.spectrum is not None else analysis.beamformed()
        name, legend = (analysis.name, analysis.method.title) if own else ("bartlett", "Delay-and-sum spectrum")
        grid, label = analysis.grid, analysis.array.space.label
        _draw(
            analysis,
            plot,
            lambda title: spectrum_picture(grid, label, spectrum, estimate.directions, name, legend, title),
        )


def _print(analysis: Analysis, finding: Finding) -> None:
    estimate = finding.estimate
    counted = "" if estimate.counted is None else f", {estimate.counted} source(s) counted"
    sizes = f"{analysis.array.size} sensors, {finding.snapshots:,} snapshot(s)"
    click.echo(f"{analysis.name} ({estimate.status.value}): {sizes}{counted}\n")
    rows = [
        (
            str(number),
            *(f"{angle:.3f}" for angle in np.ravel(direction)),
            "–" if math.isnan(error) else f"{error:.2g}",
            f"{power:.4g}",
        )
        for number, (direction, error, power) in enumerate(
            zip(estimate.directions, finding.std_errors_deg, finding.powers, strict=True), 1
        )
    ]
    angles = ("Azimuth (°)", "Elevation (°)") if analysis.grid.elevation_span else ("Angle (°)",)
    print_table(("Source", *angles, "Std. error (°)", "Power"), rows, 1)
    click.echo(f"\nNoise power: {finding.noise_power:.4g}\nAngles: {analysis.convention}")
    if not np.isnan(finding.std_errors_deg).all():
        click.echo(
            "The standard error grows with the misfit, but assumes that the model holds where no fault can be seen."
        )


def _elevations(finding: Finding) -> list[float]:
    return [] if finding.elevations_deg is None else finding.elevations_deg.tolist()


def _as_json(analysis: Analysis, finding: Finding) -> dict[str, Any]:
    def finite(value: float) -> float | None:
        return float(value) if math.isfinite(value) else None

    estimate = finding.estimate
    optional = {"iterations": estimate.iterations, "objective": estimate.objective, "gap": estimate.gap}
    return {
        "method": analysis.name,
        "doas_deg": finding.doas_deg.tolist(),
        **({"elevations_deg": _elevations(finding)} if analysis.grid.elevation_span else {}),
        "powers": finding.powers.tolist(),
        "noise_power": finite(finding.noise_power),
        "status": estimate.status.value,
        **{name: value for name, value in optional.items() if value is not None and math.isfinite(value)},
        "std_errors_deg": list(map(finite, finding.std_errors_deg)),
        "sensors": analysis.array.size,
        "snapshots": finding.snapshots,
        "convention": analysis.convention,
        "warnings": list(finding.warnings),
        **({"message": estimate.message} if estimate.message else {}),
    }


def show_windows(analysis: Analysis, window: str, hop: str | None, out: Path | None, plot: Path | None) -> None:
    """A row for each source in each window; `time_s` is the window's middle."""
    rate, points, doubted = analysis.recording.rate, [], 0
    on_sphere = analysis.grid.elevation_span is not None
    header = f"{WINDOW_COLUMNS},elevation_deg" if on_sphere else WINDOW_COLUMNS
    for message in analysis.warnings:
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
                    f"{number},{start},{number_cell(middle / rate) if rate else ''}", finding, on_sphere
                )
                if number == 0:
                    rows = [header, *rows]
                text = "\n".join(rows) + "\n"
                if file:
                    file.write(text.encode())
                else:
                    click.echo(text, nl=False)
                found = zip(finding.powers, finding.estimate.directions, strict=True) if plot else ()
                points += [(middle / (rate or 1), power, *np.ravel(direction)) for power, direction in found]
    except BrokenPipeError:
        raise
    except OSError as error:
        raise RunError(f"cannot write {out}: {error.strerror}. Make room, or choose another file.") from None
    if doubted > MOST_DOUBTED:
        warn(f"{doubted:,} windows in all are in doubt. The column `warnings` says why.")
    if plot:
        from offgrid_cli.figures.recording import track_picture

        grid, label = analysis.grid, analysis.array.space.label
        time_label = "Time (s)" if rate else "Time (samples)"
        _draw(analysis, plot, lambda title: track_picture(grid, label, np.array(points), time_label, title))


def _window_rows(lead: str, finding: Finding, on_sphere: bool) -> list[str]:
    status = f"{finding.estimate.status.value},{text_cell(' '.join(finding.warnings))}"
    found = zip(finding.doas_deg, finding.powers, finding.std_errors_deg, strict=True)
    rows = [f"{lead},{source},{','.join(map(number_cell, values))},{status}" for source, values in enumerate(found)]
    if on_sphere:
        rows = [f"{row},{number_cell(elevation)}" for row, elevation in zip(rows, _elevations(finding), strict=True)]
    return rows or [f"{lead},,,,,{status}" + "," * on_sphere]


def _draw(analysis: Analysis, path: Path, picture: Callable[[str], Any]) -> None:
    from offgrid_cli.figures import style

    title = f"{analysis.recording.path.name}: {analysis.method.title}"
    with style.styled([title]):
        content = style.render(picture(title), path.suffix.lower().lstrip("."))
    try:
        path.write_bytes(content)
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror}. Make room, or choose another file.") from None
    click.echo(f"Wrote {path}", err=True)
