"""Everything that `offgrid plot` writes: the figures, the report and the LaTeX table."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from offgrid_cli.errors import InputError, RunError, suggest
from offgrid_cli.figures import style
from offgrid_cli.figures.answer import as_picture
from offgrid_cli.figures.curves import draw_metric, draw_tradeoff, metrics_of
from offgrid_cli.figures.latex import latex_table
from offgrid_cli.figures.overview import Overview
from offgrid_cli.figures.report import Picture, report_html
from offgrid_cli.figures.scores import as_csv, draw_scores, score_table
from offgrid_cli.figures.spectra import draw_spectra
from offgrid_cli.figures.tabulate import cautions, summary_sheet, timed_summary
from offgrid_cli.figures.traces import draw_traces
from offgrid_cli.figures.view import Drawing, View
from offgrid_cli.folder.files import atomically, inner_folder
from offgrid_cli.scoring.measures import measure_of

TRACES = ("convergence", "duality", "objective")


def _kinds_of(view: View) -> list[str]:
    """Return the name of every kind of figure that can be drawn for this run."""
    return ["map", *metrics_of(view.run), "score", "tradeoff", "spectra", *TRACES]


def publish(
    view: View, formats: Sequence[str], kinds: Sequence[str] = (), score: Mapping[str, Any] | None = None
) -> list[Path]:
    """Draw these kinds of figure, or by default all that the run holds. Returns the files written."""
    run, pictures, written = view.run, [], []
    for name, known in (*((kind, _kinds_of(view)) for kind in kinds), *((kind, style.FORMATS) for kind in formats)):
        if name not in known:
            raise InputError(f"cannot draw `{name}`. {suggest(name, known)}")
    if not (run.folder / "config.yaml").is_file():
        raise InputError(f"{run.folder} lacks config.yaml. Restore it; manifest.json holds the same under `config`.")

    def write(path: Path, content: bytes) -> None:
        try:
            inner_folder(run.folder, *path.parent.relative_to(run.folder).parts)
            with atomically(path, durable=False) as file:
                file.write(content)
        except OSError as error:
            raise RunError(f"cannot write {path}: {error.strerror}. Make room, or copy the run elsewhere.") from None
        written.append(path)

    titles = {method.label: method.title for method in run.manifest.methods}
    values = [str(value) for each in view.values.values() for value in each]
    notes, overview = cautions(run), Overview(run, view.methods, view.fixed)
    config = run.manifest.config
    scored: Iterable[Drawing] = ()
    values += [curve["label"] for curve in config.get("reference", [])]
    is_configured = not kinds and ("score" in config or "reference" in config)
    if (score or is_configured or "score" in kinds) and len(view.rows(run.summary)):
        table = score_table(view, measure := measure_of(score or config.get("score", {})))
        write(run.folder / "figures/score.csv", as_csv(table))
        scored = draw_scores(view, measure, table)
    with style.styled([*titles.values(), *run.swept, *values]):
        for name, caption, figure in chain(scored, _drawings(view, overview, kinds)):
            heading = figure.get_suptitle() or view.describe(view.fixed)
            if not run.finished:
                figure.suptitle(f"{heading}\n{notes[0]}".strip(), color=style.FAILURE_COLOUR)
            elif heading:
                figure.suptitle(heading)
            rendered = {kind: style.render(figure, kind) for kind in dict.fromkeys(("png", *formats))}
            if name != "map":  # the report has that as a table
                pictures.append(Picture(name, caption, rendered["png"], figure.get_figwidth() > 8))
            for kind in dict.fromkeys(formats):
                write(run.folder / "figures" / f"{name}.{kind}", rendered[kind])
    sheet = summary_sheet(view.rows(timed_summary(run)), run, titles, brief=True)
    unfair = [note for method in overview.methods for note in chain(*overview.artefacts(method))]
    write(run.folder / "summary.tex", latex_table(sheet, notes + unfair).encode())
    write(run.folder / "report.html", report_html(view, overview, pictures).encode())
    return written


def _drawings(view: View, overview: Overview, kinds: Sequence[str]) -> Iterator[Drawing]:
    if not len(view.rows(view.run.summary)):
        return
    if not kinds:  # one trial says nothing of a probability
        kinds = (
            _kinds_of(view)[("case" not in view.run.swept) :]
            if view.run.manifest.trials > 1
            else ("rmse", "spectra", *TRACES)
        )
    for kind in dict.fromkeys(kinds):
        if kind == "map":
            yield Drawing("map", "Each method's error at each point, and who wins.", as_picture(overview))
        elif kind in metrics_of(view.run):
            yield from draw_metric(view, kind)
        elif kind in TRACES:
            yield from draw_traces(view, kind)
        elif kind != "score":
            yield from draw_tradeoff(view) if kind == "tradeoff" else draw_spectra(view)
