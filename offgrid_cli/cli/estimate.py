"""`offgrid estimate`: find the directions of the sources in one recording."""

from pathlib import Path
from typing import Any

import click

from offgrid_cli.errors import InputError

OUTPUT_FILE = click.Path(dir_okay=False, path_type=Path)


@click.command("estimate")
@click.argument("file", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option("--sources", required=True, metavar="K|auto", help="How many sources; `auto` counts them.")
@click.option(
    "--method",
    metavar="NAME",
    help="Any of `offgrid methods`, or your own file.py:function. Default: sparse-ml; for talkers, try direct-path.",
)
@click.option("--set", "assignments", multiple=True, metavar="OPTION=VALUE", help="An option of the method.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option("--plot", type=OUTPUT_FILE, help="Draw the spectrum, or angle against time, to a .png, .pdf or .svg.")
@click.option(
    "--spacing", type=float, metavar="D", help="Sensor spacing of a uniform line. Default: half a wavelength."
)
@click.option(
    "--positions", metavar="LIST|FILE", help="0,0.5,1.5 on a line; 'x,y;x,y' or a file in a plane or in space."
)
@click.option("--response", metavar="FILE", help="The array's own steering vectors: a table, or your file.py:function.")
@click.option("--frequency", type=float, metavar="HZ", help="The carrier. With this or --band, lengths are metres.")
@click.option("--span", type=float, nargs=2, metavar="LO HI", help="Angles to search, in degrees.")
@click.option("--elevation", is_flag=True, help="Find each source's elevation as well as its azimuth.")
@click.option("--elevation-span", type=float, nargs=2, metavar="LO HI", help="Elevations to search.")
@click.option(
    "--distance-span", type=float, nargs=2, metavar="LO HI", help="Find distances too, between these. HI may be inf."
)
@click.option("--grid", type=int, metavar="N", help="Points across the span. Default: 360, or every 2° in two angles.")
@click.option(
    "--phase",
    type=click.Choice(["minus", "plus"]),
    help="The sign in exp(± j 2π d sin θ). Default: minus. For sound it is plus, except on a line without distances.",
)
@click.option("--covariance", is_flag=True, help="FILE holds a covariance, not snapshots.")
@click.option("--snapshots", type=int, metavar="T", help="How many snapshots the covariance was formed from.")
@click.option(
    "--variable", metavar="NAME", help="What to read from a file of several: x, rec.x; a,b or 'ch*' for a channel each."
)
@click.option("--channels", metavar="1-8", help="The channels to use, counted from 1: 1-8, or 1,2,5-7.")
@click.option(
    "--sensors",
    type=click.Choice(["rows", "columns", "1", "2", "3", "4", "5", "6"]),
    help="The axis of the sensors, if unclear.",
)
@click.option("--raw", metavar="TYPE", help="FILE is bare samples: cf32, cf64, ci16, ci8, cu8, rf32, ci16_be, …")
@click.option("--num-channels", type=int, metavar="M", help="How many channels are interleaved in it.")
@click.option("--capture", type=int, metavar="N", help="The one SigMF capture to read.")
@click.option("--iq", is_flag=True, help="Real channels, or a last axis of two, are I and Q.")
@click.option("--iq-layout", type=click.Choice(["alternating", "blocks"]), help="I1 Q1 I2 Q2, or I1 I2 Q1 Q2.")
@click.option(
    "--calibration", metavar="FILE|LIST", help="Each channel's complex gain, or phase in degrees, to divide by."
)
@click.option(
    "--mean", type=click.Choice(["auto", "keep", "remove"]), help="Whether each channel's mean is subtracted."
)
@click.option("--smooth", type=int, metavar="L", help="Average over sub-arrays of L sensors, or of L × L.")
@click.option("--band", type=float, nargs=2, metavar="LO HI", help="In Hz: of sound, or of I and Q from the carrier.")
@click.option(
    "--speed", type=float, metavar="C", help="Wave speed in m/s. Default: 343 with --band, else that of light."
)
@click.option("--rate", type=float, metavar="HZ", help="The sample rate, if FILE does not say it.")
@click.option(
    "--frame", type=int, metavar="N", help="Samples in an STFT frame. Default: about 10 ms; 16 ms for direct-path."
)
@click.option(
    "--window", metavar="LENGTH", help="Estimate in sliding windows of this many samples, or 0.5s; gives CSV."
)
@click.option("--hop", metavar="LENGTH", help="From one window to the next. Default: half a window.")
@click.option("--out", type=OUTPUT_FILE, help="Write the windows' CSV here, and not to standard output.")
def command(
    file: tuple[Path, ...],
    sources: str,
    method: str | None,
    assignments: tuple[str, ...],
    as_json: bool,
    plot: Path | None,
    smooth: int | None,
    window: str | None,
    hop: str | None,
    out: Path | None,
    **flags: Any,
) -> None:
    """Find the directions of the sources in FILE. If several files are given, each is one channel.

    It reads .npy, .npz, .mat, HDF5, delimited text, WAV and other sound, SigMF, and bare samples.
    """
    from offgrid_cli.analysis.estimation import DEFAULT_METHOD, Analysis
    from offgrid_cli.cli import findings
    from offgrid_cli.study.reading.yaml_reader import read_assignment

    num_sources = _parse_num_sources(sources)
    if not window and (hop or out):
        raise InputError("--hop and --out belong to sliding windows. Add --window LENGTH.")
    if window and as_json:
        raise InputError("sliding windows give CSV, not one JSON object. Leave --json out.")
    findings.check_outputs(file, plot, out)
    given_flags = {name: value for name, value in flags.items() if value is not None}
    given_flags["sources"] = num_sources
    method_options = dict(map(read_assignment, assignments))
    if smooth is not None:
        method_options["smooth"] = smooth
    analysis = Analysis(file, given_flags, method or DEFAULT_METHOD, method_options)
    for note in analysis.notes:
        click.echo(note, err=True)
    if window:
        findings.show_windows(analysis, window, hop, out, plot)
    else:
        findings.show_whole(analysis, as_json, plot)


def _parse_num_sources(text: str) -> int | None:
    """Return the number given to --sources, or None for `auto`, which means that the sources are to be counted."""
    if text.lower() == "auto":
        return None
    if not text.isdecimal():
        raise InputError(f"--sources {text}: give a whole number, or `auto`.")
    return int(text)
