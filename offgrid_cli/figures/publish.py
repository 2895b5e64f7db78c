"""Everything that `offgrid plot` writes: the figures, the report and the LaTeX table."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from offgrid_cli.errors import InputError, RunError, suggest, warn
from offgrid_cli.figures import style
from offgrid_cli.figures.answer import as_picture
from offgrid_cli.figures.cautions import cautions, unfinished_note
from offgrid_cli.figures.curves.metrics import metrics_of
from offgrid_cli.figures.curves.sweep import draw_metric
from offgrid_cli.figures.curves.tradeoff import draw_tradeoff
from offgrid_cli.figures.latex import latex_table
from offgrid_cli.figures.overview import Overview
from offgrid_cli.figures.report import Picture, report_html
from offgrid_cli.figures.scores import as_csv, draw_scores, score_table
from offgrid_cli.figures.spectra import draw_spectra
from offgrid_cli.figures.tabulate import summary_sheet, timed_summary
from offgrid_cli.figures.traces import draw_traces
from offgrid_cli.figures.view import Drawing, View
from offgrid_cli.folder.files import inner_folder, write_atomically
from offgrid_cli.scoring.measures import Measure, measure_in_config, measure_of

TRACE_KINDS = ("convergence", "duality", "objective")  # the figures of a solver's iterations
WIDE_FIGURE_INCHES = 8  # A figure beyond this has been widened from the usual sizes, and gets more room in the report.


class _Output:
    """Writes files inside a run folder, and lists them in `written`."""

    def __init__(self, run_folder: Path) -> None:
        self._run_folder = run_folder
        self.written: list[Path] = []

    def write(self, name: str, content: bytes) -> None:
        """Write a file at the path `name` within the run folder, creating any subfolder, and add it to `written`."""
        path = self._run_folder / name
        try:
            inner_folder(self._run_folder, *Path(name).parent.parts)
            with write_atomically(path, durable=False) as file:
                file.write(content)
        except OSError as error:
            raise RunError(f"cannot write {path}: {error.strerror}. Make room, or copy the run elsewhere.") from None
        self.written.append(path)


def publish(
    view: View, formats: Sequence[str], kinds: Sequence[str] = (), score: Mapping[str, Any] | None = None
) -> list[Path]:
    """Write a run's figures, its report and its LaTeX table into its folder, and return the paths of those files.

    `formats` are file types, such as "pdf". `kinds` name the figures, such as "rmse"; by default all that the run has
    data for are drawn. `score` has the options of a further error measure to draw, in place of the config's `score`.
    """
    _check_request(view, formats, kinds)
    output = _Output(view.run.folder)
    overview = Overview(view.run, view.methods, view.fixed)

    # These are generators. Each figure is drawn only when its turn comes, inside the `with` block.
    drawings: Iterable[Drawing] = ()
    if len(view.rows(view.run.summary)) > 0:
        drawings = _draw_kinds(view, overview, kinds or _default_kinds(view))
        measure = _measure_to_draw(view, kinds, score)
        if measure is not None:
            table = score_table(view, measure)
            output.write("figures/score.csv", as_csv(table))
            drawings = chain(draw_scores(view, measure, table), drawings)
    with style.styled(_user_texts(view)):
        pictures = _save_figures(view, drawings, formats, output)

    output.write("summary.tex", _latex_summary(view, overview).encode())
    output.write("report.html", report_html(view, overview, pictures).encode())
    return output.written


def _check_request(view: View, formats: Sequence[str], kinds: Sequence[str]) -> None:
    """Raise an InputError for an unknown kind of figure or file format, or if the run folder has lost its config."""
    known_kinds = _all_kinds(view)
    for kind in kinds:
        if kind not in known_kinds:
            raise InputError(f"cannot draw `{kind}`. {suggest(kind, known_kinds)}")
    for file_format in formats:
        if file_format not in style.FORMATS:
            raise InputError(f"cannot draw `{file_format}`. {suggest(file_format, style.FORMATS)}")
    folder = view.run.folder
    if not (folder / "config.yaml").is_file():
        raise InputError(f"{folder} lacks config.yaml. Restore it; manifest.json holds the same under `config`.")


def _all_kinds(view: View) -> list[str]:
    """Return the name of every kind of figure that can be drawn for this run."""
    return ["map", *metrics_of(view.run), "score", "tradeoff", "spectra", *TRACE_KINDS]


def _default_kinds(view: View) -> list[str]:
    """Return the names of the figures, such as "rmse", that are drawn if the user names none."""
    if view.run.manifest.trials <= 1:  # One trial says nothing about a probability.
        return ["rmse", "spectra", *TRACE_KINDS]
    kinds = _all_kinds(view)
    if "case" not in view.run.swept:  # "map" is the table of wins and losses, which is meant for named cases.
        kinds.remove("map")
    return kinds


def _measure_to_draw(view: View, kinds: Sequence[str], score: Mapping[str, Any] | None) -> Measure | None:
    """Return the error measure for the figure called "score", or None if that figure is not wanted.

    `score` has the caller's options for the measure, such as {"measure": "mae"}. Without them, the config's `score` is
    used if `kinds`, the list of wanted figures, has "score". It is also used if `kinds` is empty and the config has a
    `score` or published values (`reference`) to compare with.
    """
    if score:
        return measure_of(score)
    config = view.run.manifest.config
    is_in_config = "score" in config or "reference" in config
    if "score" in kinds or (is_in_config and not kinds):
        measure = measure_in_config(config)
        if measure.measure == "function" and not view.run.finished:
            warn("your own score is not drawn, because `offgrid run` computes it only when the run finishes.")
            return None
        return measure
    return None


def _draw_kinds(view: View, overview: Overview, kinds: Sequence[str]) -> Iterator[Drawing]:
    """Yield the figures that `kinds` names, such as "rmse" or "spectra". A repeated name is drawn only once.

    The name "score" is skipped, because the caller draws that figure from a table of its own.
    """
    for kind in dict.fromkeys(kinds):
        if kind == "map":
            yield Drawing("map", "Each method's error at each point, and who wins.", as_picture(overview))
        elif kind in metrics_of(view.run):
            yield from draw_metric(view, kind)
        elif kind in TRACE_KINDS:
            yield from draw_traces(view, kind)
        elif kind == "tradeoff":
            yield from draw_tradeoff(view)
        elif kind == "spectra":
            yield from draw_spectra(view)


def _user_texts(view: View) -> list[str]:
    """Return the texts from the user's config that figures may show, so that fonts can be chosen for them."""
    manifest = view.run.manifest
    texts = [method.title for method in manifest.methods]
    for key, values in view.values.items():
        texts += [key, *map(str, values)]
    texts += [curve["label"] for curve in manifest.config.get("reference", [])]
    return texts


def _save_figures(view: View, drawings: Iterable[Drawing], formats: Sequence[str], output: _Output) -> list[Picture]:
    """Give each figure its title, and write it to the run folder in each format, such as "pdf".

    Return PNG copies of the figures, to be embedded in the report.
    """
    pictures = []
    for name, caption, figure in drawings:
        _add_title(figure, view)
        png = style.render(figure, "png")  # This comes first, as it fixes the layout for the other formats.
        if name != "map":  # "map" is the table of wins and losses, which the report shows in HTML instead.
            pictures.append(Picture(name, caption, png, figure.get_figwidth() > WIDE_FIGURE_INCHES))
        for file_format in dict.fromkeys(formats):
            content = png if file_format == "png" else style.render(figure, file_format)
            output.write(f"figures/{name}.{file_format}", content)
    return pictures


def _add_title(figure: Figure, view: View) -> None:
    """Give a figure a title that lists the fixed swept values, such as "SNR = 0 dB", unless it has a title already.

    If the run is unfinished, add a line that says so, and make the title red.
    """
    title = figure.get_suptitle() or view.describe(view.fixed)
    if not view.run.finished:
        figure.suptitle(f"{title}\n{unfinished_note(view.run)}".strip(), color=style.FAILURE_COLOUR)
    elif title:
        figure.suptitle(title)


def _latex_summary(view: View, overview: Overview) -> str:
    """Return the summary of the selected methods and swept values as a LaTeX table.

    Any cautions that a reader needs, such as on failed trials, become comments above the table.
    """
    run = view.run
    titles = {method.label: method.title for method in run.manifest.methods}
    sheet = summary_sheet(view.rows(timed_summary(run)), run, titles, brief=True)
    notes = cautions(run)
    for method in overview.methods:
        artefacts = overview.artefacts(method)
        notes += artefacts.conventions + artefacts.grids
    return latex_table(sheet, notes)
