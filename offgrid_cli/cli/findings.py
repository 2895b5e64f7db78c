"""What `offgrid estimate` prints and draws."""

import json
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import numpy as np

from offgrid_cli.analysis.estimation import Analysis
from offgrid_cli.analysis.finding import Finding
from offgrid_cli.analysis.model_report import model_as_json, model_sentences, sensor_columns
from offgrid_cli.cli.console import print_table
from offgrid_cli.errors import InputError, RunError, warn
from offgrid_cli.folder.csv_values import number_cell, text_cell
from offgrid_cli.folder.files import write_atomically
from offgrid_cli.methods.estimate import Estimate, FittedModel
from offgrid_cli.types import Real

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_WARNED_WINDOWS = 3  # Only this many windows print their warnings, so that a long recording cannot flood the screen.
WINDOW_COLUMNS = "window,start_sample,time_s,source,doa_deg,power,std_error_deg,status,warnings"


def check_outputs(recordings: Sequence[Path], plot: Path | None, out: Path | None) -> None:
    """Raise an InputError if the path of --plot or --out is unusable, or would overwrite one of the recordings."""
    if plot is not None and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"cannot draw to {plot}. End its name in .png, .pdf or .svg.")
    for path in (plot, out):
        if path is None:
            continue
        if not path.parent.is_dir():
            raise InputError(f"cannot write {path}: there is no folder {path.parent}. Make it first.")
        if path.resolve() in [recording.resolve() for recording in recordings]:
            raise InputError(f"{path} is the recording itself. Write to another file.")


def show_whole(analysis: Analysis, as_json: bool, plot: Path | None) -> None:
    """Estimate the sources in a whole recording, and print them as a table or as JSON.

    If `plot` is a path, the spectrum is drawn to that file. A RunError is raised if the method finds no angles, unless
    the method counted the sources and found that there are none.
    """
    finding = analysis.whole()
    estimate = finding.estimate
    for message in finding.warnings:
        warn(message)
    if as_json:
        click.echo(json.dumps(_as_json(analysis, finding)))
    if len(finding.doas_deg) == 0:
        if estimate.counted != 0:
            raise RunError(f"`{analysis.spec.name}` gave no angles ({estimate.status.value}): {estimate.message}.")
        click.echo("No source was counted. To look for some anyway, give --sources K.", err=as_json)
        return
    if not as_json:
        _print_finding(analysis, finding)
    if plot is not None:
        _plot_spectrum(analysis, estimate, plot)


def _print_finding(analysis: Analysis, finding: Finding) -> None:
    """Print a table of the sources that were found, with the method's status above it and the noise power below."""
    estimate, array = finding.estimate, analysis.opened.array
    sizes = f"{array.size} sensors, {finding.snapshots:,} snapshot(s)"
    if estimate.counted is not None:
        sizes += f", {estimate.counted} source(s) counted"
    click.echo(f"{analysis.spec.name} ({estimate.status.value}): {sizes}\n")

    rows = []
    sources = zip(finding.locations, finding.std_errors_deg, finding.powers, strict=True)
    for number, (location, std_error, power) in enumerate(sources, 1):
        coordinates = [f"{value:.3f}" for value in location]
        if finding.distance_limits is not None:
            coordinates[-1:] = _distance_cells(location[-1], *finding.distance_limits[number - 1])
        std_error_text = "–" if math.isnan(std_error) else f"{std_error:.2g}"
        rows.append((str(number), *coordinates, std_error_text, f"{power:.4g}"))
    coordinate_headings = [coordinate.heading for coordinate in array.space.coordinates]
    if finding.distance_limits is not None:
        coordinate_headings.append("95% interval")
    print_table(("Source", *coordinate_headings, "Std. error (°)", "Power"), rows, text_columns=1)

    click.echo(f"\nNoise power: {finding.noise_power:.4g}")
    if estimate.model is not None:
        _print_model(estimate.model, analysis.channel_numbers)
    click.echo(f"Angles: {analysis.convention}")
    if not np.isnan(finding.std_errors_deg).all():
        click.echo("The standard error grows if the model fits poorly, but misses faults that the fit does not show.")


def _distance_cells(distance: float, least: float, most: float) -> list[str]:
    """Return the texts for a distance and its interval, which may lack a limit on either side or on both."""
    if least > 0:
        interval = f"{least:.4g} to {most:.4g}" if most < math.inf else f"over {least:.3g}"
    else:
        interval = f"under {most:.3g}" if most < math.inf else "unknown"
    return [f"{distance:.4g}" if distance < math.inf else "too far", interval]


def _print_model(model: FittedModel, channels: list[int]) -> None:
    """Print the model that the method chose, with a table of what it fitted for each of these `channels`."""
    click.echo("\n".join(model_sentences(model)))
    if columns := sensor_columns(model):
        click.echo()
        rows = list(zip(map(str, channels), *columns.values(), strict=True))
        print_table(("Channel", *columns), rows, text_columns=1)
        click.echo()


def _as_json(analysis: Analysis, finding: Finding) -> dict[str, Any]:
    """Return the dict that `offgrid estimate --json` prints for the sources that were found in a recording.

    The iterations, the objective and the duality gap are left out if the method does not report them.
    """
    estimate, array = finding.estimate, analysis.opened.array
    result: dict[str, Any] = {"method": analysis.spec.name}
    locations = estimate.locations.reshape(-1, array.space.axes)  # An empty estimate also needs P columns.
    for name, values in zip(array.space.variables, locations.T, strict=True):
        result[name] = values.tolist()
    if finding.distances is not None and finding.distance_limits is not None:
        result["distances"] = list(map(_finite_or_none, finding.distances))
        result["distance_limits"] = [list(map(_finite_or_none, limits)) for limits in finding.distance_limits]
    result["powers"] = finding.powers.tolist()
    result["noise_power"] = _finite_or_none(finding.noise_power)
    result["status"] = estimate.status.value
    solver_details = {"iterations": estimate.iterations, "objective": estimate.objective, "gap": estimate.gap}
    for name, value in solver_details.items():
        if value is not None and math.isfinite(value):
            result[name] = value
    result["std_errors_deg"] = [_finite_or_none(error) for error in finding.std_errors_deg]
    result["sensors"] = array.size
    result["snapshots"] = finding.snapshots
    result["convention"] = analysis.convention
    result["warnings"] = list(finding.warnings)
    if estimate.model is not None:
        result |= model_as_json(estimate.model)
    if estimate.message:
        result["message"] = estimate.message
    return result


def _finite_or_none(value: float) -> float | None:
    """Return a number as a float, or None if it is NaN or infinite, which JSON cannot hold."""
    return float(value) if math.isfinite(value) else None


def show_windows(analysis: Analysis, window: str, hop: str | None, out: Path | None, plot: Path | None) -> None:
    """Estimate the sources in a window that slides along a recording, and write a CSV row for each source and window.

    `window` and `hop` are lengths as the user typed them, such as "512" or "0.25s". The rows go to the file `out`, or
    else to standard output, and their `time_s` is the middle of the window. If `plot` is a path, the estimates are
    drawn against time to that file.
    """
    for message in analysis.opened.warnings:
        warn(message)
    click.echo(f"Angles: {analysis.convention}", err=True)
    rate = analysis.opened.recording.rate
    extra_columns = [coordinate.key for coordinate in analysis.opened.array.space.coordinates[1:]]
    track_points = []
    num_warned_windows = 0
    with _line_writer(out) as write_lines:
        for number, (start, length, finding) in enumerate(analysis.windows(window, hop)):
            if finding.warnings:
                num_warned_windows += 1
                if num_warned_windows <= MAX_WARNED_WINDOWS:
                    for message in finding.warnings:
                        warn(f"window {number}: {message}")
            if number == 0:  # The header waits for the first window, so that a refused --window prints none.
                write_lines([",".join([WINDOW_COLUMNS, *extra_columns])])
            middle_sample = start + length / 2
            time = middle_sample / rate if rate else middle_sample
            window_cells = [str(number), str(start), number_cell(time) if rate else ""]
            write_lines(_window_rows(window_cells, finding, len(extra_columns)))
            if plot is not None:
                for power, location in zip(finding.powers, finding.locations, strict=True):
                    track_points.append((time, power, *location))
    if num_warned_windows > MAX_WARNED_WINDOWS:
        warn(f"{num_warned_windows:,} windows in all have warnings. They are in the column `warnings`.")
    if plot is not None:
        _plot_track(analysis, np.array(track_points), plot)


@contextmanager
def _line_writer(path: Path | None) -> Iterator[Callable[[list[str]], object]]:
    """Provide a function that writes lines of text to the file `path`, or to standard output if that is None.

    The file appears only when the `with` block ends without an error.
    """
    try:
        if path is None:
            yield lambda lines: click.echo("\n".join(lines))
        else:
            with write_atomically(path) as file:
                yield lambda lines: file.write(("\n".join(lines) + "\n").encode())
    except BrokenPipeError:  # The reader, such as `head`, has seen enough. That is no fault of the disk.
        raise
    except OSError as error:
        raise _write_error(path or "the output", error) from None


def _window_rows(window_cells: list[str], finding: Finding, num_extra_columns: int) -> list[str]:
    """Return a CSV line for each source that was found in one window of a recording.

    Each line starts with `window_cells`: the window's number, first sample and time. It ends with `num_extra_columns`
    coordinates beyond the first angle, such as the elevation. A window without sources gets one line, in which the
    source's columns are empty.
    """
    status_cells = [finding.estimate.status.value, text_cell(" ".join(finding.warnings))]
    rows = []
    sources = zip(finding.locations, finding.powers, finding.std_errors_deg, strict=True)
    for source, (location, power, std_error) in enumerate(sources):
        source_cells = [str(source), number_cell(location[0]), number_cell(power), number_cell(std_error)]
        extra_cells = [number_cell(value) for value in location[1:]]
        rows.append(window_cells + source_cells + status_cells + extra_cells)
    if not rows:
        rows.append([*window_cells, "", "", "", "", *status_cells] + [""] * num_extra_columns)
    return [",".join(row) for row in rows]


def _plot_spectrum(analysis: Analysis, estimate: Estimate, path: Path) -> None:
    """Write a figure of the method's spectrum to `path`, with the estimated angles marked.

    If the method has no spectrum, the delay-and-sum spectrum is drawn instead. The same is done for `sparse-ml`, whose
    own spectrum is only a spike at each estimate.
    """
    from offgrid_cli.figures.recording import spectrum_picture

    if estimate.spectrum is None or analysis.spec.name == "sparse-ml":
        spectrum = analysis.beamformed()
        method_name, label = "bartlett", "Delay-and-sum spectrum"
    else:
        spectrum = estimate.spectrum
        method_name, label = analysis.spec.name, analysis.spec.title
    grid, coordinates = analysis.opened.grid, analysis.opened.array.space.coordinates
    draw = partial(spectrum_picture, grid, coordinates, spectrum, estimate.locations, method_name, label)
    _save_figure(analysis, draw, path)


def _plot_track(analysis: Analysis, points: Real, path: Path) -> None:
    """Write a figure of the estimated directions against time to `path`.

    `points` has a row for each source in each window: the time, the source's power, and then its coordinates.
    """
    from offgrid_cli.figures.recording import track_picture

    opened = analysis.opened
    time_label = "Time (s)" if opened.recording.rate else "Time (samples)"
    draw = partial(track_picture, opened.grid, opened.array.space.coordinates, points, time_label)
    _save_figure(analysis, draw, path)


def _save_figure(analysis: Analysis, draw: Callable[[str], "Figure"], path: Path) -> None:
    """Call `draw` with a title that names the recording and the method, and write the figure that it returns."""
    from offgrid_cli.figures import style

    title = f"{analysis.opened.recording.path.name}: {analysis.spec.title}"
    file_format = path.suffix.lower().lstrip(".")
    with style.styled([title]):
        content = style.render(draw(title), file_format)
    try:
        path.write_bytes(content)
    except OSError as error:
        raise _write_error(path, error) from None
    click.echo(f"Wrote {path}", err=True)


def _write_error(destination: Path | str, error: OSError) -> RunError:
    """Return the error that tells the user that a result could not be written."""
    return RunError(f"cannot write {destination}: {error.strerror}. Make room, or choose another file.")
